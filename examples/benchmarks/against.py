"""Race the benchmark's rows against an earlier commit, so that a loss shows.

Both builds run today's benchmark, in turn, in processes of their own. Every time that both print is
compared. A peer's time is among those, and shows how steady the machine was.
"""

import re
import site
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

from measure import row, show, table

HERE = Path(__file__).resolve().parent
UNITS = {"s": 1, "ms": 1e-3, "µs": 1e-6}
LOSS = 1.1


def build(commit, folder):
    """A Python that has the commit installed, and borrows every other package from this one."""
    venv.create(folder)
    paths = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    python, source = Path(paths["scripts"], "python"), f"git+{HERE.parents[1].as_uri()}@{commit}"
    install = sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-deps"
    subprocess.run([*install, source], check=True)
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return python


def times_in(markdown):
    """The seconds in each cell that begins with a time, by its table, its row and its column."""
    found = {}
    for section in markdown.split("\n### ")[1:]:
        title, *lines = section.splitlines()
        header, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("| "))
        labels = [cells[0] for cells in rows]
        for cells in rows:
            label = cells[0] if labels.count(cells[0]) == 1 else ", ".join(cells[:2])
            for place, cell in enumerate(cells):
                if time := re.match(r"([\d.]+(?:e[+-]\d+)?) (s|ms|µs)\b", cell):
                    found[title, label, place, header[place]] = float(time[1]) * UNITS[time[2]]
    return found


def compare(section, commit, earlier, now):
    """Print the best time of each build over its runs, and return the number of losses."""
    table(f"`{section}` beside {commit}", "Table", "Row", "Column", commit, "Now", "Ratio")
    losses = 0
    for cell in now[0]:
        old, new = (min((r[cell] for r in runs if cell in r), default=0) for runs in (earlier, now))
        lost = 0 < LOSS * old < new
        ratio = f"{new / old:.2f}" + " **slower**" * lost if old else ""
        title, label, _, column = cell
        row(title, label, column, show(old) if old else "did not run", show(new), ratio)
        losses += lost
    return losses


def run(commit, sections, options, repeats):
    def timed(python, section):
        command = python, HERE / "run.py", section, *options
        # An earlier commit may lack what a later row needs. Its rows up to there still count.
        ended = subprocess.run(command, stdout=subprocess.PIPE, check=python == sys.executable)
        return times_in(ended.stdout.decode())

    with tempfile.TemporaryDirectory() as folder:
        builds, losses = (build(commit, folder), sys.executable), 0
        for section in sections:
            runs = [[timed(python, section) for python in builds] for _ in range(repeats)]
            losses += compare(section, commit, *zip(*runs, strict=True))
    print(f"\nTimes over {LOSS - 1:.0%} longer than at {commit}: {losses}")

"""Run the experiment and write its results to a folder."""

import errno
import os
import tempfile
from pathlib import Path

from ssmd_jax._core import checks
from ssmd_jax._core.extras import import_extra
from ssmd_jax.paper import _figures, _tables
from ssmd_jax.paper._experiment import COMPACT, NUM_RUNS, STRONGLY_CONVEX, run_experiment

_FIGURES = {
    "utility.png": lambda _: _figures.utility_figure(),
    "strongly_convex.png": lambda runs: _figures.gap_figure(STRONGLY_CONVEX, runs),
    "compact.png": lambda runs: _figures.gap_figure(COMPACT, runs),
}
_TABLES = {
    "curves.csv": _tables.curve_rows,
    "final_gaps.csv": _tables.final_rows,
    "tuning.csv": _tables.tuning_rows,
}


def _make_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for name in (*_FIGURES, *_TABLES):
            if (folder / name).exists():
                (folder / name).open("ab").close()
    except OSError as error:
        cause = os.strerror(errno.ENOTDIR) if error.errno == errno.EEXIST else error.strerror
        blocked = Path(error.filename or folder)
        where = blocked if blocked.name in (*_FIGURES, *_TABLES) else folder
        raise type(error)(
            f"Cannot write the results to {where}: {cause}. Choose another folder."
        ) from error


def reproduce(
    out: str | os.PathLike[str], *, num_seeds: int = 100, seed: int = 0, progress: bool = False
) -> str:
    """Rerun Section 5 of the paper, and return a table of the final gaps. It needs matplotlib.

    Args:
        out: A folder, created if need be. It receives utility.png, strongly_convex.png,
            compact.png, curves.csv, final_gaps.csv and tuning.csv, in place of any old ones.
        num_seeds: The runs of each method on each test. Tuning uses a seventh as many others.
        seed: The source of all the noise.
        progress: Show a progress bar.
    """
    checks.whole("num_seeds", num_seeds, 1)
    checks.whole("seed", seed, 0)
    import_extra("matplotlib", "plot")
    tqdm = import_extra("tqdm.auto", "progress").tqdm if progress else None
    folder = Path(out)
    _make_writable(folder)

    pending = run_experiment(int(num_seeds), int(seed))
    runs = list(pending if tqdm is None else tqdm(pending, total=NUM_RUNS, unit="sweep"))
    for name, rows in _TABLES.items():
        _tables.write_csv(folder / name, rows(runs))
    for name, draw in _FIGURES.items():
        draw(runs).savefig(folder / name)
    return _tables.text_table(runs, num_seeds)

"""Memory, growth with the rows, and the first fit. Each figure comes from a new process."""

import ctypes
import json
import math
import pickle
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measured_fit(model, X, y):
    """Its seconds, and how far it raises the resident memory. That needs Linux and glibc."""
    linux = platform.libc_ver()[0] == "glibc"
    if linux:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = resident("VmRSS") if linux else math.nan
    start = time.perf_counter()
    model.fit(X, y)
    return time.perf_counter() - start, resident("VmHWM") - before if linux else math.nan


def resident(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def child(path, peer):
    """Print what the imports and the first fit cost in this process."""
    start = time.perf_counter()
    import optax  # noqa: F401

    imported = time.perf_counter() - start
    from sklearn.svm import LinearSVC

    from ssmd_jax.estimators import SSMDClassifier

    with open(path, "rb") as file:
        X, y, l2 = pickle.load(file)
    model = LinearSVC(loss="hinge", max_iter=1) if peer else SSMDClassifier(l2, random_state=0)
    (fitted, added), (_, later) = (measured_fit(model, X, y) for _ in range(2))
    print(json.dumps({"import": imported, "fit": fitted, "added": added, "later": later}))


def in_new_process(X, y, l2, peer=False):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.pickle"
        with open(path, "wb") as file:
            pickle.dump((X, y, l2), file, protocol=5)  # This protocol loads arrays in place.
        command = [sys.executable, "-W", "ignore", __file__, path, "peer" * peer]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def size_of(X):
    parts = (X.data, X.indices, X.indptr) if hasattr(X, "nnz") else (X,)
    return sum(part.nbytes for part in parts)


def run(shrink):
    # Importing these above would put optax in the child before its import is timed.
    import problems
    from epochs import epoch_seconds
    from measure import row, show, table, verdict

    table("The first fit in a new process", "Data", "Fit", "`import optax`", "Ratio", "Target")
    heart = problems.public("heart_scale")
    runs = [
        in_new_process(*(heart or problems.dense(270, 13)), 1e-2) for _ in range(1 + 4 // shrink)
    ]
    fit, imported = (statistics.median(r[part] for r in runs) for part in ("fit", "import"))
    name = "heart_scale" if heart else "Dense 270 × 13"
    row(name, show(fit), show(imported), *verdict(fit / imported, at_most=1.5))
    if shrink > 1:
        return

    columns = "Input", "`LinearSVC`", "First fit", "Target", "Later fit", "Target"
    table("Peak memory, the input included, as a multiple of the input", "Data", *columns)
    for name, X, y in problems.large(shrink):
        theirs, ours = (in_new_process(X, y, 1e-4, peer) for peer in (True, False))
        size = size_of(X)
        first, later = (verdict(1 + ours[part] / size, at_most=3) for part in ("added", "later"))
        row(name, f"{size / 1e6:.0f} MB", verdict(1 + theirs["added"] / size)[0], *first, *later)

    table("Ten times the rows", "Data", "Epoch", "Target", "Peak of a later fit", "Target")
    for make, rows, features in ((problems.dense, 200_000, 54), (problems.text, 100_000, 50_000)):
        epochs, peaks = [], []
        for X, y in (make(count, features) for count in (rows, 10 * rows)):
            epochs.append(epoch_seconds(X, y)[1])
            peaks.append(size_of(X) + in_new_process(X, y, 1e-4)["later"])
        growth = (verdict(large / small, at_most=12) for small, large in (epochs, peaks))
        name = f"{make.__name__.title()}, {features:,} features, from {rows:,} rows"
        row(name, *next(growth), *next(growth))


if __name__ == "__main__":
    child(*sys.argv[1:])

"""Memory, growth with the rows, and the first fit. Each figure comes from a new process."""

import json
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STATUS = Path("/proc/self/status")


def resident(field):
    line = next(line for line in STATUS.read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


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
    before = resident("VmRSS") if STATUS.exists() else 0
    start = time.perf_counter()
    model.fit(X, y)
    fitted = time.perf_counter() - start
    added = resident("VmHWM") - before if STATUS.exists() else float("nan")
    print(json.dumps({"import": imported, "fit": fitted, "added": added}))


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

    columns = "Input", "`LinearSVC` adds", "A first fit adds", "Input and fit / input", "Target"
    table("Peak memory above the imports", "Data", *columns)
    for name, X, y in problems.large(shrink):
        theirs, ours = (in_new_process(X, y, 1e-4, peer)["added"] for peer in (True, False))
        sizes = (f"{size / 1e6:.0f} MB" for size in (size_of(X), theirs, ours))
        row(name, *sizes, *verdict(1 + ours / size_of(X), at_most=3))

    table("Ten times the rows", "Data", "Epoch", "Target", "Memory of input and fit", "Target")
    for make, rows, features in ((problems.dense, 200_000, 54), (problems.text, 100_000, 50_000)):
        epochs, peaks = [], []
        for X, y in (make(count, features) for count in (rows, 10 * rows)):
            epochs.append(epoch_seconds(X, y)[1])
            peaks.append(size_of(X) + in_new_process(X, y, 1e-4)["added"])
        growth = (verdict(large / small, at_most=12) for small, large in (epochs, peaks))
        name = f"{make.__name__.title()}, {features:,} features, from {rows:,} rows"
        row(name, *next(growth), *next(growth))


if __name__ == "__main__":
    child(*sys.argv[1:])

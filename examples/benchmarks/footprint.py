"""Memory, growth with the rows, and the first fit. Each figure comes from a new process."""

import ctypes
import json
import math
import pickle
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import problems
from measure import row, show, table
from sklearn.svm import LinearSVC

from ssmd_jax.estimators import SSMDClassifier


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
    """Print what the first fit and the second cost in this process."""
    with open(path, "rb") as file:
        X, y, l2 = pickle.load(file)
    model = LinearSVC(loss="hinge", max_iter=1) if peer else SSMDClassifier(l2, random_state=0)
    (first, added), (second, _) = (measured_fit(model, X, y) for _ in range(2))
    print(json.dumps({"first": first, "second": second, "peak": size_of(X) + added}))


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
    columns = (
        "Input",
        "First fit",
        "Second fit",
        "Peak memory / input",
        "`LinearSVC`'s peak / input",
    )
    table("In a new process", "Data", *columns)
    for name, X, y in problems.large(shrink) if shrink == 1 else [next(problems.large(shrink))]:
        ours, size = in_new_process(X, y, 1e-4 * shrink), size_of(X)
        theirs = in_new_process(X, y, 1e-4, peer=True) if shrink == 1 else {"peak": math.nan}
        peaks = (f"{found['peak'] / size:.2f}×" for found in (ours, theirs))
        row(name, f"{size / 1e6:.0f} MB", show(ours["first"]), show(ours["second"]), *peaks)
    if shrink > 1:
        return

    table("Growth at ten times the rows", "Data", "Time", "Peak memory")
    for make, rows, features in ((problems.dense, 200_000, 54), (problems.text, 100_000, 50_000)):
        small, large = (in_new_process(*make(n, features), 1e-4) for n in (rows, 10 * rows))
        name = f"{make.__name__.title()}, {features:,} features, from {rows:,} rows"
        row(name, *(f"{large[part] / small[part]:.1f}×" for part in ("second", "peak")))


if __name__ == "__main__":
    child(*sys.argv[1:])

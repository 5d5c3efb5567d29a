"""One fit with an intercept, in float32: outside `jit`, under it, and on the XLA backend."""

import jax
import numpy as np
import problems
from jax.experimental.sparse import BCSR
from measure import race, row, show, table
from sklearn.feature_extraction.text import HashingVectorizer

from ssmd_jax import svm

KEY = jax.random.key(0)


def compare(name, solver, X, y, l2):
    X = X.astype(np.float32)
    data = jax.device_put((BCSR.from_scipy_sparse(X) if hasattr(X, "nnz") else X, y))

    def jitted(backend):
        compiled = jax.jit(lambda X, y: solver(X, y, l2=l2, key=KEY, backend=backend))
        return lambda: compiled(*data)

    calls = jitted("auto"), jitted("xla")
    outside, inside = race(lambda: solver(X, y, l2=l2, key=KEY), calls[0])
    (xla,) = race(calls[1], rounds=3)
    assert all(call().converged.all() for call in calls)
    cells = ((show(t.first), f"{t.warm / outside.warm:.2f}×") for t in (inside, xla))
    row(name, show(outside.warm), *(cell for pair in cells for cell in pair))


def empty_columns(texts, y):
    hashed = HashingVectorizer(n_features=2**20).transform(texts).sorted_indices()
    used = hashed[:, np.unique(hashed.indices)]
    columns = "2²⁰ columns", f"The {used.shape[1]:,} in use", "Time with empty columns / without"
    table(f"{len(y):,} hashed texts", "Penalty", *columns)
    for name, penalty in (("L2", {"l2": 1e-4}), ("L1", {"l2": 0.0, "l1": 1e-4})):
        fits = (lambda X=X, p=penalty: svm.fit(X, y, key=KEY, **p) for X in (hashed, used))
        wide, narrow = race(*fits)
        row(name, show(wide.warm), show(narrow.warm), f"{wide.warm / narrow.warm:.2f}×")


def run(shrink):
    columns = "First call under `jit`", "Warm time / outside", "XLA, first call"
    table("One fit", "Data", "Outside `jit`", *columns, "XLA, warm time / outside")
    for name, X, y, l2 in problems.real(shrink):
        compare(name, svm.fit, X, y, l2)
        if name == "a9a":
            compare("a9a, dense", svm.fit, X.toarray(), y, l2)
    name, X, y = problems.generated(problems.dense, 200_000, 54, shrink)
    compare(name, svm.fit, X, y, 1e-4 * shrink)
    if shrink == 1:
        name, X, y = problems.generated(problems.dense, 100_000, 200, shrink)
        compare(f"{name}, a path of 32", svm.fit_path, X, y, np.logspace(-5, -2, 32))
        if data := problems.banking_texts():
            empty_columns(*(part[::2] for part in data))

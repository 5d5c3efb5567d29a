"""Many small fits as one `jit(vmap(fit))`, beside loops over scikit-learn's solvers.

Every solver has an intercept and runs at its defaults. Ours proves each fit to 1e-3.
"""

import subprocess
import sys
import warnings
from typing import NamedTuple

import jax
import joblib
import numpy as np
import problems
from footprint import resident
from jax.experimental.sparse import BCSR
from measure import brief, race, row, seconds, show, table, times
from sklearn import datasets
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import scale
from sklearn.svm import SVC, LinearSVC

from ssmd_jax import svm

KEY = jax.random.key(0)


class Job(NamedTuple):
    """An array that has one more axis than usual holds one for each fit."""

    name: str
    l2: float
    X: np.ndarray
    y: np.ndarray
    counts: np.ndarray | None = None  # how often each row is drawn

    @property
    def size(self):
        return len(self.y if self.counts is None else self.counts)

    def ours(self, **options):
        def one(X, y, counts):
            return svm.fit(X, y, l2=self.l2, sample_weight=counts, key=KEY, **options)

        axes = 0 if self.X.ndim == 3 else None, 0 if self.y.ndim == 2 else None, 0
        compiled, data = jax.jit(jax.vmap(one, axes)), (self.X, self.y, self.counts)
        if hasattr(self.X, "nnz"):
            data = BCSR.from_scipy_sparse(self.X), *data[1:]
        data = jax.block_until_ready(jax.device_put(data))
        return lambda: compiled(*data)

    def loop(self, solver, fits):
        """SVC gets the Gram matrix where the fits share X."""
        warnings.simplefilter("ignore")  # A worker process does not inherit the filter.
        C, precomputed = 1 / (self.l2 * self.y.shape[-1]), solver is SVC and self.X.ndim == 2
        if solver is SVC:
            model = SVC(C=C, kernel="precomputed" if precomputed else "linear")
        else:
            model = LinearSVC(C=C, loss="hinge")
        shared = (self.X @ self.X.T).astype(float) if precomputed else self.X
        shared = shared.toarray() if precomputed and hasattr(shared, "nnz") else shared
        for k in fits:
            X, y = (
                shared[k] if self.X.ndim == 3 else shared,
                self.y[k] if self.y.ndim == 2 else self.y,
            )
            model.fit(X, y, None if self.counts is None else self.counts[k])


def permuted(name, X, y, fits):
    return Job(name, 5e-3, X, np.random.default_rng(0).permuted(np.tile(y, (fits, 1)), axis=1))


def searchlights(fits):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((fits, 100, 33), np.float32), np.arange(100) % 2 == 0
    X[:, y, :3] += 0.5
    return Job("Searchlights, 100 × 33", 1e-2, X, np.tile(y, (fits, 1)))


def few_shot(fits):
    (X, digits), rng = datasets.load_digits(return_X_y=True), np.random.default_rng(0)
    pairs = [rng.choice(10, 2, replace=False) for _ in range(fits)]
    rows = [[rng.choice(np.flatnonzero(digits == d), 25, False) for d in pair] for pair in pairs]
    X = np.float32(X / 16)[np.reshape(rows, (fits, 50))]
    return Job("Few-shot digits, 50 × 64", 1e-2, X, np.tile(np.arange(50) < 25, (fits, 1)))


def bootstraps(fits):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    counts = np.random.default_rng(0).multinomial(len(y), np.full(len(y), 1 / len(y)), fits)
    return Job(
        "Bootstraps of breast cancer, 569 × 30",
        1e-2,
        np.float32(scale(X)),
        y == 1,
        np.float32(counts),
    )


def jobs(fits):
    X = np.random.default_rng(0).standard_normal((200, 2000), np.float32)
    yield permuted("Permuted labels, 200 × 2,000", X, np.arange(200) < 100, fits)
    if data := problems.banking_texts():
        texts, y = (part[::66][:150] for part in data)
        X = TfidfVectorizer(ngram_range=(1, 2), dtype=np.float32).fit_transform(texts)
        yield permuted(f"Permuted labels, 150 texts × {X.shape[1]:,}", X, y > 0, fits)
        X = TfidfVectorizer(analyzer="char", ngram_range=(2, 5), dtype=np.float32).fit_transform(
            texts
        )
        yield permuted(f"100 permutations, 150 texts × {X.shape[1]:,}", X, y > 0, min(fits, 100))
    yield from (searchlights(fits), few_shot(fits), bootstraps(fits))


def compare(job, pool):
    ours, every = job.ours(), range(job.size)
    loops = [lambda solver=solver: job.loop(solver, every) for solver in (LinearSVC, SVC)]
    mine, *peers = race(ours, *loops, rounds=3, budget=8)
    assert ours().converged.all()
    best = LinearSVC if peers[0].warm < peers[1].warm else SVC
    halves = [joblib.delayed(job.loop)(best, every[k::2]) for k in range(2)]
    (spread,) = race(lambda: pool(halves), rounds=3)
    ratios = (times(peer.warm / mine.warm) for peer in (*peers, spread))
    row(
        job.name,
        brief(job.l2),
        show(mine.warm / job.size),
        show(max(mine.first - mine.warm, 0)),
        *ratios,
    )


def on_xla(job):
    (xla,) = race(job.ours(backend="xla"), rounds=2)
    row(job.name, show(xla.first), show(xla.warm / job.size))


def at_scale(fits):
    """The warm time, and the peak memory over that of the input and the result."""
    searchlights(10).ours()()
    before, job = resident("VmRSS"), searchlights(1)
    draw = jax.jit(
        lambda key: jax.random.normal(key, (100, 33)) + 0.5 * np.outer(job.y[0], np.arange(33) < 3)
    )
    X = jax.jit(lambda keys: jax.lax.map(draw, keys))(jax.random.split(KEY, fits))
    ours = job._replace(X=X, y=np.tile(job.y, (fits, 1))).ours()
    fit = ours()
    assert fit.converged.all()
    held = X.nbytes + 100 * fits + sum(leaf.nbytes for leaf in jax.tree.leaves(fit))
    peak = resident("VmHWM") - before
    print(seconds(ours), peak / held)


def run(shrink):
    fits = 500 // shrink
    columns = "λ", "Ours, for one fit", "The first call adds", "`LinearSVC`", "`SVC`"
    table(f"{fits} fits under `jit` and `vmap`", "Job", *columns, "The faster on two workers")
    with joblib.Parallel(2, backend="loky" if shrink == 1 else "threading") as pool:
        for job in jobs(fits):
            compare(job, pool)
    if shrink == 1:
        table("100 fits on the XLA backend", "Job", "First call", "Warm, for one fit")
        for job in jobs(100):
            on_xla(job)
    if shrink == 1 and sys.platform == "linux":
        table("Searchlights at scale", "Fits", "Time", "Peak memory / input and result")
        for fits in (10_000, 100_000):
            command = [sys.executable, __file__, str(fits)]
            time, memory = map(float, subprocess.check_output(command).split())
            row(f"{fits:,}", show(time), f"{memory:.2f}×")


if __name__ == "__main__":
    at_scale(int(sys.argv[1]))

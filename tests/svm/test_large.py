"""Data that is too wide, too sparse or too large to be held as one dense array."""

import tracemalloc

import jax
import numpy as np
from scipy import sparse

from ssmd_jax import svm
from ssmd_jax.estimators import SSMDClassifier
from ssmd_jax.svm import _layout
from tests.helpers import count_compilations
from tests.svm.problems import assert_certified, noisy, optimum, uneven_text, value

KEY = jax.random.key(0)


def test_uneven_sparse_rows_along_a_path_and_in_folds():
    X, y = uneven_text()
    l2, weights = [1e-3, 1e-1], np.random.default_rng(0).integers(0, 3, len(y))
    path = svm.fit_path(X, y, l2=l2, key=KEY, sample_weight=weights)
    for i in range(2):
        assert_certified(jax.tree.map(lambda a, i=i: np.asarray(a)[i], path), X, y, l2[i], weights)
    with count_compilations() as compilations:
        fold = svm.fit_path(X[20:], y[20:], l2=[1e-2, 1.0], key=KEY, fit_intercept=False)
    assert not compilations
    best = optimum(X[20:], y[20:], 1e-2, fit_intercept=False)
    assert value(X[20:], y[20:], np.asarray(fold.coef)[0], 0, 1e-2) <= best * 1.001


def test_sparse_storage_follows_the_nonzeros(x64):
    """Padding every row to the longest would take 16 GB here, and densifying 160 GB."""
    rows, features, longest = 20_000, 10**6, 10**5
    columns = np.r_[np.arange(longest), np.arange(rows - 1) * 50]
    starts = np.r_[0, longest + np.arange(rows)]
    X = sparse.csr_array((np.ones(len(columns)), columns, starts), (rows, features))
    with _layout.host_rows(X, None) as (held, _):
        assert sum(leaf.nbytes for leaf in jax.tree.leaves(held)) < 3 * 12 * X.nnz


def test_a_memory_mapped_file_is_never_loaded_whole(tmp_path):
    X, y = noisy(9000, 120)
    np.save(tmp_path / "rows.npy", X)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    svm.fit(mapped, y, l2=1e-2, key=KEY)  # Compiling allocates too.
    tracemalloc.start()
    fit = svm.fit(mapped, y, l2=1e-2, key=KEY)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 3
    dual = np.asarray(fit.dual, float)
    lower = dual.mean() - np.sum((dual * y @ X / len(y)) ** 2) / 2e-2
    assert abs(dual @ y) < 1e-3
    assert value(X, y, fit.coef, fit.intercept, 1e-2) <= 1.001 * lower


def test_the_copy_of_the_rows_is_freed_with_the_fit():
    X, y = noisy(9000, 120)
    model = SSMDClassifier(1e-2, finish=False, tol=0.5).fit(X, y)

    def traced():
        tracemalloc.start()
        model.fit(X, y)
        memory = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return memory

    # Now and then a thread of XLA still holds the copy, which then lives until JAX's next call.
    kept, peak = min(traced() for _ in range(8))
    assert kept < X.nbytes / 4 < X.nbytes < peak < 1.5 * X.nbytes


def test_hashed_features_have_the_optimum_of_the_few_columns_in_use():
    """This many features put the steps in float32."""
    X, y = uneven_text()
    wide = sparse.csr_array((X.data, X.indices * 64, X.indptr), (len(y), 64 * X.shape[1]))
    assert wide.shape[1] >= 2**16
    fit = svm.fit(wide, y, l2=1e-1, key=KEY, tol=1e-2, finish=False)
    assert fit.converged
    assert value(wide, y, np.asarray(fit.coef), fit.intercept, 1e-1) <= 1.01 * optimum(X, y, 1e-1)


def test_few_rows_of_many_raw_intensities_reach_the_hard_margin():
    rng = np.random.default_rng(0)
    X, y = np.exp(rng.normal(6, 1.5, 1100) + rng.normal(size=(40, 1100)) / 2), np.tile([-1, 1], 20)
    model = SSMDClassifier(random_state=0, max_iter=150).fit(X, y)
    # Scaling X by s and λ by s² is the same problem, and a larger λ scales a hard margin's optimum.
    best = 1e-10 * optimum(X / 1e3, y, 1.0)
    assert model.converged_ and best * (1 - 1e-6) <= model.objective_ <= best * (1 + 1.1e-3)


def test_text_with_a_few_raw_numeric_columns_is_certified():
    X, y = uneven_text()
    raw = np.random.default_rng(0).lognormal([3, 9, 7.6], [1, 1, 0.01], (len(y), 3))
    X = sparse.hstack([X, raw]).tocsr()
    model = SSMDClassifier(random_state=0, max_iter=150).fit(X, y)
    assert model.converged_
    assert value(X, y, model.coef_[0], model.intercept_[0], 1e-4) <= 1.002 * optimum(X, y, 1e-4)

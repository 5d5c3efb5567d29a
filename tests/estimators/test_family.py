"""Every loss and penalty, and what all the estimators do alike."""

import os
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.feature_selection import RFE

from ssmd_jax import losses
from ssmd_jax.estimators import SSMDClassifier, SSMDClassifierCV, SSMDRegressor, SSMDRegressorCV
from tests.estimators.reference import (
    LOSSES,
    PENALTIES,
    assert_inside,
    case,
    measured,
    optimum,
    reached,
)
from tests.helpers import count_compilations, run_python
from tests.svm.problems import noisy


def assert_certified(model, X, y, weights=None):
    best = optimum(model, X, y, weights)
    assert model.converged_ and model.dual_gap_ <= model.tol * model.objective_
    assert model.objective_ == pytest.approx(reached(model, X, y, weights), rel=1e-9)
    assert model.objective_ - model.dual_gap_ - 1e-7 <= best <= model.objective_ + 1e-7
    assert_inside(model)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_fit_agrees_with_a_solver(loss, penalty):
    model, X, y = case(loss, 0.1, rows=100, **PENALTIES[penalty])
    weights = np.arange(100.0) % 3
    assert_certified(model.fit(X, y, weights), X, y, weights)
    assert model.backend_ == "native"
    if penalty == "l1":
        assert 1 <= np.count_nonzero(model.coef_) < 6


def test_a_loss_given_as_an_object_on_xla():
    named, X, y = case("quantile", 0.1, rows=100)
    model = SSMDRegressor(0.1, loss=losses.Quantile(0.8), backend="xla").fit(X, y)
    assert model.backend_ == "xla"
    assert_certified(model.set_params(**named.get_params()), X, y)


@given(st.sampled_from(LOSSES), st.integers(0, 2**16), st.sampled_from([1e15, -1e150]))
def test_a_row_of_weight_zero_is_as_if_it_were_not_there(loss, seed, placeholder):
    model, X, y = case(loss, 0.1, rows=40)
    kept = np.random.default_rng(seed).random(40) < 0.8
    without = clone(model).fit(X[kept], y[kept])
    X[~kept] = placeholder
    y = y if y.dtype == int else np.where(kept, y, placeholder)
    assert model.fit(X, y, kept).converged_
    np.testing.assert_allclose(model.coef_, without.coef_, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("loss", LOSSES)
def test_features_below_the_range_of_float32_get_a_true_gap(loss, dtype):
    """Features times 1e-39 and alpha times 1e-78 are the same problem."""
    model, X, y = case(loss, 1e-2, rows=60)
    tiny = (X * 1e-39).astype(dtype)
    best = optimum(model, tiny.astype(float) * 1e39, y)
    model.set_params(alpha=1e-80).fit(tiny, y)
    assert model.converged_
    assert model.objective_ - model.dual_gap_ - 1e-7 <= best <= model.objective_ + 1e-7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", LOSSES[3:])
@pytest.mark.parametrize("slope", [0, 2])
def test_a_fit_that_interpolates_its_data_ends(loss, slope):
    X, _ = measured(50)
    y = slope * X[:, 0] + 7
    model = SSMDRegressor(1e-16, loss=loss, epsilon=float(loss == "huber")).fit(X, y)
    assert model.n_iter_ < model.max_iter
    np.testing.assert_allclose(model.predict(X), y, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_iter": 2}, r"after max_iter=2 epochs.*Raise max_iter"),
        ({"max_iter": 2, "finish": False}, "Set finish=True"),
        ({"tol": 0}, r"after \d+ epochs.*rounding errors.*Raise tol"),
    ],
)
def test_a_missed_tolerance_warns_with_the_gap_and_a_remedy(options, words):
    with pytest.warns(ConvergenceWarning, match=r"gap is [\d.]+.*" + words) as caught:
        model = SSMDClassifier(random_state=0, **options).fit(*noisy())
    assert [warning.filename for warning in caught] == [__file__]
    assert not model.converged_
    assert model.dual_gap_ > model.tol * model.objective_


@pytest.mark.parametrize("loss", ["hinge", "quantile"])
def test_a_sparsified_model_predicts_trains_on_and_comes_back(loss):
    model, X, y = case(loss, 0.1, l1_ratio=1.0, warm_start=True)
    coef, predicted = model.fit(X, y).coef_, model.predict(X)
    assert model.sparsify().sparsify().coef_.nnz == np.count_nonzero(coef) < 6
    for rows in (X, sparse.csr_array(X), sparse.coo_matrix(X)):
        np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(rows), predicted)
    np.testing.assert_array_equal(model.densify().densify().coef_, coef, strict=True)
    assert model.sparsify().fit(X, y).converged_
    assert reached(model.sparsify().partial_fit(X, y), X, y) < 1.02 * optimum(model, X, y)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (SSMDClassifier(), [1, 1], "one class"),
        (SSMDClassifier(), [0.5, 1], "use SSMDRegressor"),
        (SSMDClassifier(0), [0, 1], "alpha must be positive.*needs a penalty"),
        (SSMDRegressorCV([0.0]), [0, 1], "alphas must be positive"),
        (SSMDClassifier(batch_size="big"), [0, 1], "batch_size"),
        (SSMDClassifier(fit_intercept="no"), [0, 1], "True or False"),
        (SSMDClassifier(class_weight={"1": 2}), [0, 1], "the classes are"),
        (SSMDClassifier(l1_ratio=1.5), [0, 1], "l1_ratio must be from 0 to 1, got 1.5"),
        (SSMDClassifier(backend="gpu"), [0, 1], "backend must be"),
        (SSMDClassifier(bounds=(1, 0)), [0, 1], "crossed"),
        (SSMDClassifierCV(bounds=([0, 0], 1)), [0, 1], "one for each of the 1 features"),
        (SSMDClassifier(loss="log"), [0, 1], "loss must be one of"),
        (SSMDClassifier(loss="huber"), [0, 1], "is for regression. Use SSMDRegressor"),
        (SSMDRegressor(loss="hinge"), [0, 1], "is for classes. Use SSMDClassifier"),
        (SSMDRegressorCV(loss=losses.Logistic()), [0, 1], "is for classes"),
        (SSMDRegressor(loss="quantile", quantile=1), [0, 1], "quantile must be between 0 and 1"),
        (SSMDRegressor(loss="huber"), [0, 1], "epsilon must be positive"),
        (SSMDRegressor(epsilon=-1), [0, 1], "epsilon must be zero or more"),
        (SSMDRegressor(), np.array([0, np.inf]), "y contains infinity"),
        (SSMDRegressor(), np.array([0, None]), "y must be finite|y contains NaN"),
        (SSMDRegressor(), ["a", "b"], "y must hold numbers"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_model(model, y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(np.array([[0.0], [1.0]]), y)
    with pytest.raises(NotFittedError):
        model.predict([[0]])


def test_a_refused_fit_leaves_the_last_model_whole():
    X, y = noisy()
    model = SSMDClassifier().fit(X, y)
    before = model.decision_function(X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X[:, :3] * np.nan, y)
    with pytest.raises(ValueError, match=r"2 features.*expecting 6"):
        model.predict([[1, 2]])
    np.testing.assert_array_equal(model.decision_function(X), before)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize(
    ("part", "value"), [("indices", 10**9), ("indices", -1), ("indptr", 10**9)]
)
def test_a_broken_sparse_matrix_is_refused_everywhere(form, part, value):
    X, y = noisy(40)
    model, broken = SSMDClassifier(0.1).fit(X, y), form(X)
    getattr(broken, part)[3] = value
    for call in (model.fit, model.partial_fit, model.score, SSMDRegressorCV().fit):
        with pytest.raises(ValueError, match="broken"):
            call(broken, y)


def test_a_jax_sparse_matrix_gives_the_same_model():
    X, y = noisy(40)
    X = X.astype(np.float32)
    model = SSMDClassifier(0.1, random_state=0).fit(BCOO.fromdense(X), y)
    expected = clone(model).fit(sparse.csr_array(X), y).decision_function(X)
    np.testing.assert_allclose(model.decision_function(BCOO.fromdense(X)), expected)


@pytest.mark.parametrize("form", ["dense", "csr", "mapped"])
def test_the_rows_are_not_copied(form, tmp_path):
    X, y = noisy(20_000, 100)
    X = X.astype(np.float32)
    np.save(tmp_path / "rows.npy", X)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    rows = sparse.csr_array(X) if form == "csr" else {"dense": X, "mapped": mapped}[form]
    tracemalloc.start()
    try:
        SSMDClassifier(1e-1, tol=0.1, random_state=0).fit(rows, y).partial_fit(rows, y)
        assert tracemalloc.get_traced_memory()[1] < X.nbytes / 2
    finally:
        tracemalloc.stop()


def test_a_long_series_of_widths_compiles_nothing():
    X, y = noisy(200, 150)
    with count_compilations() as compiled:
        selector = RFE(SSMDClassifier(1e-2, random_state=0), n_features_to_select=10).fit(X, y)
    assert not compiled
    assert selector.support_.sum() == 10 and selector.score(X, y) > 0.6


_FORKED = """
import multiprocessing
import jax
import numpy as np
from ssmd_jax.estimators import SSMDClassifier, SSMDClassifierCV, SSMDRegressor

X = np.random.default_rng(0).normal(size=(60, 3))
y = X.argmax(axis=1)

def work():
    models = [SSMDClassifier(0.1, loss="log_loss", l1_ratio=0.5), SSMDRegressor(0.1, bounds=(0, 1))]
    models = [model.set_params(random_state=0).fit(X, y).partial_fit(X, y) for model in models]
    models.append(SSMDClassifierCV([0.1, 1], cv=2, random_state=0).fit(X, y))
    return [model.coef_.tolist() for model in models]

expected = work()
jax.config.update("jax_num_cpu_devices", 2)  # It raises if JAX has been started.
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work).get(timeout=120) == expected)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_fits_do_not_start_jax_and_so_work_after_a_fork():
    assert run_python("-c", _FORKED) == "True\n"

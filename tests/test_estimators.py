import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from ssmd_jax.estimators import SSMDClassifier, SSMDClassifierCV
from tests.helpers import count_compilations
from tests.svm.problems import noisy, optimum, uneven_text, value

_TO_TOL = (
    "It wants equal scores to 1e-7. A gap of tol·P bounds ‖w − w*‖ only by √(2·tol·P/λ), and the "
    "best intercept of a hinge loss may be a whole interval. See the test of weights at tol."
)


def expected_failures(_):
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": _TO_TOL for kind in ("dense", "sparse")
    }


@parametrize_with_checks([SSMDClassifier()], expected_failed_checks=expected_failures)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def reached(model, X, y, weights=None):
    return value(X, y, model.coef_[0], model.intercept_[0], model.alpha, weights)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_weights_equal_repeated_rows_at_tol(form):
    X, y = noisy(100)
    counts = np.random.default_rng(0).integers(0, 4, 100)
    weighted = SSMDClassifier(0.1, random_state=0).fit(form(X), y, counts)
    repeated = SSMDClassifier(0.1, random_state=0).fit(form(X.repeat(counts, 0)), y.repeat(counts))
    gaps = np.array([weighted.dual_gap_, repeated.dual_gap_])
    assert abs(weighted.objective_ - repeated.objective_) <= gaps.max()
    assert np.linalg.norm(weighted.coef_ - repeated.coef_) <= np.sqrt(2 * gaps / 0.1).sum()


def test_class_weights_multiply_the_sample_weights():
    X, y = noisy()
    weights = np.linspace(1, 2, 200)
    model = SSMDClassifier(class_weight={1: 5.0}, random_state=0).fit(X, y, weights)
    weights *= np.where(y == 1, 5, 1)
    assert reached(model, X, y, weights) <= optimum(X, y, 1e-4, weights) * 1.001


def test_balanced_classes_count_the_sample_weights():
    model = SSMDClassifier(1.0, fit_intercept=False, class_weight="balanced", tol=1e-8)
    model.fit([[1], [1], [9]], [1, -1, -1], sample_weight=[3, 1, 0])
    np.testing.assert_allclose(model.coef_, 0, atol=1e-3)


def test_a_class_with_no_weight_is_never_predicted():
    X, y = load_iris(return_X_y=True)
    model = SSMDClassifier(random_state=0).fit(X, y, sample_weight=y != 1)
    assert model.class_objectives_[1] == model.class_dual_gaps_[1] == 0
    assert set(model.predict(X)) == {0, 2}


def test_a_warm_start_goes_on_to_the_optimum():
    model = SSMDClassifier(4.0, warm_start=True, tol=1e-8).fit([[-1], [1]], [-1, 1])
    model.coef_[:] = 5
    model.fit([[-1], [1]], [-1, 1])
    np.testing.assert_allclose([model.coef_[0, 0], model.objective_], [0.25, 0.875], atol=1e-4)
    with pytest.raises(ValueError, match="classes of the last fit"):
        model.fit([[-1], [1]], ["a", "b"])


def test_a_missed_tolerance_warns_with_the_gap_and_a_remedy():
    with pytest.warns(ConvergenceWarning, match=r"gap is [\d.]+ .*Raise max_iter") as caught:
        model = SSMDClassifier(max_iter=2, random_state=0).fit(*noisy())
    assert caught[0].filename == __file__
    assert not model.converged_
    assert model.dual_gap_ > 1e-3 * model.objective_


def test_frames_string_labels_pipelines_and_pickles():
    iris = load_iris(as_frame=True)
    names = pd.Series(iris.target_names[iris.target])
    pipeline = make_pipeline(StandardScaler(), SSMDClassifier(random_state=0))
    search = GridSearchCV(pipeline, {"ssmdclassifier__alpha": [1e-3, 1e-2]}, cv=3)
    pipeline.fit(iris.data, names)
    with count_compilations() as compilations:
        search.fit(iris.data, names)
    assert not compilations
    assert (pickle.loads(pickle.dumps(search)).predict(iris.data) == names).mean() > 0.9
    calibrated = CalibratedClassifierCV(SSMDClassifier(1e-2, random_state=0)).fit(iris.data, names)
    assert (calibrated.predict_proba(iris.data).argmax(1) == iris.target).mean() > 0.9


def test_progress_goes_to_stderr(capsys):
    SSMDClassifier(verbose=1).fit(*noisy())
    printed = capsys.readouterr()
    assert "target 1.0e-03" in printed.err
    assert not printed.out


@pytest.mark.parametrize("size", [1, 50, 500])
def test_a_stream_approaches_the_optimum_and_claims_nothing(size):
    X, y = noisy(1500)
    X = X * np.logspace(-1, 3, 6) + 50
    model = SSMDClassifier(1e-2, random_state=0)
    for start in list(range(0, 1500, size)) * (1 if size == 1 else 4):
        model.partial_fit(X[start : start + size], y[start : start + size], classes=[-1, 1])
    assert reached(model, X, y) < 1.05 * optimum(X, y, 1e-2)
    assert not hasattr(model, "dual_gap_")


def test_a_sparse_stream_takes_dense_chunks_too():
    X, y = uneven_text(400, 300)
    model = SSMDClassifier(0.1, random_state=0)
    for chunk in (X, X.toarray()) * 15:
        model.partial_fit(chunk, y, classes=[-1, 1])
    assert reached(model, X, y) < 1.03 * optimum(X, y, 0.1)


def test_a_stream_goes_on_from_a_fit_a_pickle_and_a_bad_chunk():
    X, y = noisy(400)
    model = SSMDClassifier(1e-2, random_state=0).fit(X, y)
    best = model.objective_
    copy = pickle.loads(pickle.dumps(model.partial_fit(X[:20], y[:20])))
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X[:3] * np.nan, y[:3])
    with pytest.raises(ValueError, match="not in classes"):
        model.partial_fit(X[:1], [7])
    np.testing.assert_array_equal(model.partial_fit(X, y).coef_, copy.partial_fit(X, y).coef_)
    assert reached(model, X, y) < 1.02 * best
    assert not hasattr(model, "objective_")


def test_what_a_pickle_holds_is_pinned():
    """Stored estimators must keep working, so a change here needs a migration."""
    model = SSMDClassifier().fit(*noisy())
    state = model.__getstate__()
    assert sorted(state.keys() - model.get_params().keys()) == [
        *("_stream", "_trained_on", "class_dual_gaps_", "class_objectives_", "classes_", "coef_"),
        *("converged_", "dual_gap_", "intercept_", "n_features_in_", "n_iter_", "objective_"),
    ]
    model.partial_fit(*noisy())
    assert list(model._stream) == [
        *("rows", "weight", "centre", "spread", "steps", "averaged"),
        *("coef", "intercept", "average_coef", "average_intercept", "sparse"),
    ]
    assert b"jax." not in pickle.dumps(model).replace(b"ssmd_jax.estimators", b"")


@pytest.mark.parametrize(
    ("data", "alphas"), [(noisy(), [1e-3, 1.0, 100.0]), (load_iris(return_X_y=True), [1e-3, 10.0])]
)
def test_cross_validation_agrees_with_a_grid_search(data, alphas):
    options = {"tol": 1e-8, "fit_intercept": False, "class_weight": "balanced", "random_state": 0}
    model = SSMDClassifierCV(alphas, cv=3, scoring="f1_macro", **options).fit(*data)
    search = GridSearchCV(SSMDClassifier(**options), {"alpha": alphas}, cv=3, scoring="f1_macro")
    scores = search.fit(*data).cv_results_["mean_test_score"]
    np.testing.assert_allclose(model.scores_.mean(0), scores)
    assert scores[alphas.index(model.alpha_)] == scores.max()
    np.testing.assert_array_equal(
        model.coef_, SSMDClassifier(model.alpha_, **options).fit(*data).coef_
    )


@pytest.mark.parametrize(
    ("options", "X", "y", "message"),
    [
        ({}, [[np.nan], [1]], [0, 1], "NaN"),
        ({}, [[0], [1]], [1, 1], "one class"),
        ({}, np.zeros((0, 1)), [], "0 sample"),
        ({"alpha": 0}, [[0], [1]], [0, 1], "alpha must be positive"),
        ({"batch_size": "big"}, [[0], [1]], [0, 1], "batch_size"),
        ({"fit_intercept": "no"}, [[0], [1]], [0, 1], "True or False"),
        ({"class_weight": {"1": 2}}, [[0], [1]], [0, 1], "the classes are"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_model(options, X, y, message):
    model = SSMDClassifier(**options)
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict([[0]])


def test_a_refused_fit_leaves_the_last_model_whole():
    X, y = noisy()
    model = SSMDClassifier().fit(X, y)
    before = model.decision_function(X)
    with pytest.raises(ValueError, match="one class"):
        model.fit(X[:, :3], 0 * y)
    np.testing.assert_array_equal(model.decision_function(X), before)


def test_a_fold_with_one_class_is_named():
    X, y = noisy()
    folds = [(np.flatnonzero(y > 0), np.flatnonzero(y < 0))]
    with pytest.raises(ValueError, match="training fold"):
        SSMDClassifierCV([0.1], cv=folds).fit(X, y)


def test_a_wrong_width_is_refused():
    with pytest.raises(ValueError, match=r"2 features.*expecting 6"):
        SSMDClassifier().fit(*noisy()).predict([[1, 2]])

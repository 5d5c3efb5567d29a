"""The choice of alpha, against `GridSearchCV`."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.datasets import load_iris
from sklearn.metrics import accuracy_score, make_scorer, roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ssmd_jax.estimators import SSMDClassifier, SSMDClassifierCV, SSMDRegressor, SSMDRegressorCV
from tests.estimators.reference import measured
from tests.svm.problems import noisy

X, y = noisy()
WEIGHTS, GROUPS = 1.0 + np.arange(200) % 5, np.arange(200) // 20
ALPHAS, EXACT = [1e-2, 10.0], {"loss": "squared_hinge", "tol": 1e-10, "random_state": 0}
BALANCED = {"fit_intercept": False, "class_weight": "balanced"}


@pytest.mark.parametrize(
    ("data", "scoring", "options"),
    [
        ((X, y), "f1_macro", BALANCED),
        (load_iris(return_X_y=True), "neg_log_loss", {"loss": "log_loss", **BALANCED}),
        (measured(), None, {"loss": "huber", "epsilon": 1.0, "l1_ratio": 0.5, "bounds": (0, None)}),
    ],
)
@pytest.mark.filterwarnings("ignore:The best alpha")
def test_cross_validation_agrees_with_a_grid_search(data, scoring, options):
    kinds = (SSMDClassifier, SSMDClassifierCV) if scoring else (SSMDRegressor, SSMDRegressorCV)
    options, alphas = {"tol": 1e-9, "random_state": 0, **options}, [1e-3, 1.0, 0.1]
    model = kinds[1](alphas, cv=3, scoring=scoring, **options).fit(*data)
    search = GridSearchCV(kinds[0](**options), {"alpha": alphas}, cv=3, scoring=scoring).fit(*data)
    scores = search.cv_results_["mean_test_score"]
    np.testing.assert_allclose(model.scores_.mean(0), scores, atol=1e-3)
    assert scores[alphas.index(model.alpha_)] == scores.max()
    np.testing.assert_array_equal(model.coef_, kinds[0](model.alpha_, **options).fit(*data).coef_)


def test_a_tie_goes_to_the_largest_alpha():
    with pytest.warns(UserWarning, match="3, is the largest.*Add larger"):
        assert SSMDClassifierCV([0.1, 3.0, 1.0], scoring=lambda *_, **__: 1).fit(X, y).alpha_ == 3


def test_only_a_best_alpha_at_an_end_of_the_grid_gets_a_warning():
    with pytest.warns(UserWarning, match="1, is the smallest.*Add smaller"):
        SSMDRegressorCV([100.0, 1.0, 10.0], cv=2).fit(*measured())
    middle = SSMDClassifierCV([0.1, 1, 3], scoring=lambda model, *_: -abs(model.alpha - 1))
    assert middle.fit(X, y).alpha_ == 1


def test_the_scorer_sees_a_whole_model_with_the_alpha_being_tried():
    def scorer(model, X, y):
        assert model.loss == "squared_hinge" and model.converged_ and model.n_features_in_ == 6
        return -model.alpha + 0 * model.score(X, y)

    frame = pd.DataFrame(X, columns=list("abcdef"))
    model = SSMDClassifierCV(ALPHAS, cv=2, scoring=scorer, **EXACT).fit(frame, y)
    assert model.scores_.tolist() == [[-1e-2, -10]] * 2
    assert model.score(frame, y) == -1e-2


@pytest.mark.parametrize(
    "scoring", [lambda model, X, y: model.score(X, y), make_scorer(lambda y, p: np.mean(y == p))]
)
def test_a_scorer_that_takes_no_weights_goes_without_them(scoring):
    with pytest.warns(UserWarning, match="does not support sample_weight") as caught:
        model = SSMDClassifierCV(ALPHAS, cv=KFold(2), scoring=scoring, **EXACT).fit(X, y, WEIGHTS)
    assert [warning.filename for warning in caught] == [__file__]
    trained = SSMDClassifier(ALPHAS[0], **EXACT).fit(X[100:], y[100:], WEIGHTS[100:])
    assert model.scores_[0, 0] == trained.score(X[:100], y[:100])


def test_score_uses_the_scoring():
    model = SSMDClassifierCV(ALPHAS, scoring="roc_auc").fit(X, y)
    expected = roc_auc_score(y, model.decision_function(X), sample_weight=WEIGHTS)
    assert model.score(X, y, WEIGHTS) == expected
    assert model.set_params(scoring=None).score(X, y) == accuracy_score(y, model.predict(X))


@pytest.mark.parametrize("ask", [{}, {"groups": True}])
def test_groups_and_weights_are_routed_through_a_pipeline(ask):
    direct = SSMDClassifierCV(ALPHAS, cv=GroupKFold(3), **EXACT).fit(X, y, WEIGHTS, GROUPS)
    with config_context(enable_metadata_routing=True):
        model = SSMDClassifierCV(ALPHAS, cv=GroupKFold(3), **EXACT)
        model.set_fit_request(sample_weight=True, **ask)
        pipeline = make_pipeline(FunctionTransformer(), model)
        pipeline.fit(X, y, groups=GROUPS, sample_weight=WEIGHTS)
        assert pipeline.score(X, y) == direct.score(X, y)
    np.testing.assert_array_equal(model.scores_, direct.scores_)


@pytest.mark.parametrize("request_", [True, False, "worth"])
def test_a_scorer_gets_the_weights_that_it_requests(request_):
    given = {"sample_weight": WEIGHTS} | ({"worth": WEIGHTS**3} if request_ == "worth" else {})
    with config_context(enable_metadata_routing=True):
        scoring = make_scorer(accuracy_score).set_score_request(sample_weight=request_)
        model = SSMDClassifierCV(ALPHAS, cv=3, scoring=scoring, **EXACT).fit(X, y, **given)
        plain = SSMDClassifier(**EXACT).set_fit_request(sample_weight=True)
        search = GridSearchCV(plain, {"alpha": ALPHAS}, cv=3, scoring=scoring).fit(X, y, **given)
    np.testing.assert_allclose(model.scores_.mean(0), search.cv_results_["mean_test_score"])


def test_held_out_rows_of_weight_zero_are_not_scored():
    X, y = measured()
    X[:70], y[:70] = 1e200, 1e200
    model = SSMDRegressorCV(ALPHAS, cv=4).fit(X, y, np.arange(200) >= 70)
    assert np.isnan(model.scores_[0]).all() and (model.scores_[1:, 0] > 0.6).all()
    assert model.alpha_ == 1e-2


def test_a_generator_of_folds_serves_once():
    model = SSMDClassifierCV(ALPHAS, cv=KFold(2).split(X)).fit(X, y)
    with pytest.raises(ValueError, match="generator is spent"):
        model.fit(X, y)
    assert model.scores_.shape == (2, 2)


@pytest.mark.parametrize(
    ("options", "metadata", "message"),
    [
        ({"cv": [(np.flatnonzero(y > 0), np.flatnonzero(y < 0))]}, {}, "training fold"),
        ({"scoring": ["f1", "accuracy"]}, {}, "one scorer"),
        ({"scoring": lambda *_: np.nan}, {}, "Every score is NaN"),
        ({}, {"group": GROUPS}, "enable_metadata_routing"),
    ],
)
def test_a_search_that_cannot_work_is_refused(options, metadata, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SSMDClassifierCV([0.1], **options).fit(X, y, **metadata)

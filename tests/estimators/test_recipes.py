"""What the manual says to those who come from scikit-learn, on three classes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from sklearn.svm import LinearSVC

from ssmd_jax.estimators import SSMDClassifier, SSMDClassifierCV

X, Y = load_iris(return_X_y=True)


@pytest.mark.parametrize(("classes", "loss"), [(2, "log_loss"), (3, "multinomial")])
def test_logistic_regression(classes, loss):
    y = np.minimum(Y, classes - 1)
    theirs = LogisticRegression(C=2, tol=1e-10, max_iter=10_000).fit(X, y)
    ours = SSMDClassifier(1 / (2 * len(y)), loss=loss, tol=1e-9).fit(X, y)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-3)


def test_linear_svc_weighs_a_class_only_in_its_own_problem():
    factors = {0: 1, 1: 5, 2: 0.5}
    theirs = LinearSVC(class_weight=factors, fit_intercept=False, tol=1e-10).fit(X, Y)
    for label, factor in factors.items():
        weights = np.where(label == Y, factor, 1.0)
        ours = SSMDClassifier(
            1 / weights.sum(), loss="squared_hinge", fit_intercept=False, tol=1e-9
        )
        assert_allclose(ours.fit(X, label == Y, weights).coef_[0], theirs.coef_[label], atol=1e-3)


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_score_of_probabilities_takes_a_fold_that_lacks_a_class():
    rows, y, options = X[:102], Y[:102], {"loss": "multinomial", "tol": 1e-8}
    search = SSMDClassifierCV([0.01, 1.0], scoring="neg_log_loss", **options).fit(rows, y)
    for scores, (train, test) in zip(search.scores_, StratifiedKFold().split(rows, y), strict=True):
        alone = SSMDClassifier(0.01, **options).fit(rows[train], y[train])
        expected = log_loss(y[test], alone.predict_proba(rows[test]), labels=[0, 1, 2])
        assert scores[0] == pytest.approx(-expected, rel=1e-2)

"""The classifiers with the joint losses."""

import pickle

import numpy as np
import pytest
from scipy.special import softmax

from ssmd_jax.estimators import SSMDClassifier, SSMDClassifierCV
from tests.svm.problems import JOINT, blobs, joint_model, joint_optimum

pytestmark = pytest.mark.usefixtures("native")
X, Y = blobs()


@pytest.mark.parametrize("loss", JOINT)
@pytest.mark.parametrize("classes", [2, 4])
def test_a_classifier_reaches_the_joint_optimum_and_starts_from_it(loss, classes):
    y, names = Y % classes, np.array(list("abcd"))
    options = {"loss": loss, "class_weight": {"a": 3}, "warm_start": True, "tol": 1e-6}
    model = SSMDClassifier(1e-2, **options).fit(X, names[y])
    best = joint_optimum(X, y, 1e-2, 1 + 2.0 * (y == 0), loss=JOINT[loss])
    assert (
        model.converged_ and model.objective_ - model.dual_gap_ <= best <= model.objective_ + 1e-9
    )
    assert model.coef_.shape == (1 if classes == 2 else 4, 5) and model.score(X, names[y]) > 0.65
    assert model.set_params(max_iter=1, tol=2.0).fit(X, names[y]).objective_ < best * (1 + 1e-5)
    assert (pickle.loads(pickle.dumps(model)).predict(X) == model.predict(X)).all()


@pytest.mark.parametrize("classes", [2, 4])
def test_multinomial_probabilities_are_the_softmax_of_the_optimum(classes):
    model = SSMDClassifier(1e-2, loss="multinomial", tol=1e-9).fit(X, Y % classes)
    coef, intercept = joint_model(X, Y % classes, 1e-2, loss=JOINT["multinomial"])
    expected = softmax(X @ coef.T + intercept, axis=1)
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-4)


def test_cross_validation_copes_with_a_fold_that_lacks_a_class():
    folds = [(np.flatnonzero(Y != 1), np.arange(90)), (np.arange(45), np.arange(45, 90))]
    model = SSMDClassifierCV([1e-2, 1e2], cv=folds, loss="crammer_singer").fit(X, Y)
    assert model.alpha_ == 1e-2 and model.converged_ and model.scores_[0, 0] <= np.mean(Y != 1)


def test_what_a_joint_loss_lacks_is_refused():
    with pytest.raises(ValueError, match="an L1 term"):
        SSMDClassifier(loss="multinomial", l1_ratio=0.5).fit(X, Y)
    model = SSMDClassifier(loss="crammer_singer")
    assert not hasattr(model, "predict_proba") and not hasattr(model, "partial_fit")


@pytest.mark.parametrize("loss", ["hinge", "log_loss", *JOINT])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_class_of_no_weight_is_never_predicted(loss, fit_intercept):
    model = SSMDClassifier(1e-2, loss=loss, fit_intercept=fit_intercept).fit(X, Y, Y > 0)
    assert model.converged_ and model.predict(np.r_[X, -X, 100 * X]).min() == 1
    if loss not in JOINT:
        for _ in range(30):
            model.partial_fit(X[Y == 0], Y[Y == 0])
        assert model.predict(X).min() == 0

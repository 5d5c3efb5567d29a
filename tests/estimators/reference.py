"""An estimator's objective in NumPy, and its optimum by Clarabel."""

import numpy as np
from scipy import sparse

from ssmd_jax.estimators import SSMDClassifier, SSMDRegressor
from ssmd_jax.svm import REGRESSION_LOSSES, TWO_CLASS_LOSSES
from tests.helpers import solve
from tests.svm.problems import noisy

LOSSES = TWO_CLASS_LOSSES + REGRESSION_LOSSES
PENALTIES = {
    "l2": {},
    "l1": {"l1_ratio": 1.0},
    "bounded net": {"l1_ratio": 0.5, "bounds": (-0.1, [0.3, 0.3, 0.0, np.inf, 0.3, 0.3])},
}


def measured(rows=200, features=6, seed=0):
    """Targets that depend on the first two features only."""
    X, _ = noisy(rows, features, seed)
    return X, 2 * X[:, 0] - X[:, 1] + 5 + np.random.default_rng(seed + 1).normal(size=rows)


def case(loss, alpha, rows=200, **options):
    """An estimator with that loss, and data for it in which only two features matter."""
    X, y = measured(rows)
    options = {"loss": loss, "random_state": 0, **options}
    if loss in TWO_CLASS_LOSSES:
        return SSMDClassifier(alpha, **options), X, np.where(y > 5.5, 1, -1)
    number = {"quantile": 0.8} if loss == "quantile" else {"epsilon": 0.5}
    return SSMDRegressor(alpha, **number, **options), X, y


def reached(model, X, y, weights=None):
    coef = np.ravel(model.coef_.toarray() if sparse.issparse(model.coef_) else model.coef_)
    scores, epsilon = X @ coef + model.intercept_[0], getattr(model, "epsilon", 0)
    error, quantile = y - scores, getattr(model, "quantile", 0)
    outside, inside = np.maximum(abs(error) - epsilon, 0), np.minimum(abs(error), epsilon)
    losses = {
        "hinge": np.maximum(1 - y * scores, 0),
        "squared_hinge": np.maximum(1 - y * scores, 0) ** 2,
        "log_loss": np.logaddexp(0, -y * scores),
        "epsilon_insensitive": outside,
        "squared_epsilon_insensitive": outside**2,
        "quantile": np.maximum(quantile * error, (quantile - 1) * error),
        "huber": inside**2 / 2 + epsilon * outside,
    }
    penalty = model.l1_ratio * abs(coef).sum() + (1 - model.l1_ratio) / 2 * coef @ coef
    return model.alpha * penalty + np.average(losses[model.loss], weights=weights)


def optimum(model, X, y, weights=None):
    import cvxpy as cp

    w, b = cp.Variable(X.shape[1]), cp.Variable()
    error, margin = y - (X @ w + b), cp.multiply(y, X @ w + b)
    losses = {
        "hinge": lambda: cp.pos(1 - margin),
        "squared_hinge": lambda: cp.square(cp.pos(1 - margin)),
        "log_loss": lambda: cp.logistic(-margin),
        "epsilon_insensitive": lambda: cp.pos(cp.abs(error) - model.epsilon),
        "squared_epsilon_insensitive": lambda: cp.square(cp.pos(cp.abs(error) - model.epsilon)),
        "quantile": lambda: cp.maximum(model.quantile * error, (model.quantile - 1) * error),
        "huber": lambda: cp.huber(error, model.epsilon) / 2,
    }
    weights = np.ones(len(y)) if weights is None else weights
    penalty = model.l1_ratio * cp.norm1(w) + (1 - model.l1_ratio) / 2 * cp.sum_squares(w)
    box = (
        [] if model.bounds is None else [w >= model.bounds[0], w <= np.minimum(model.bounds[1], 99)]
    )
    return solve(model.alpha * penalty + weights / weights.sum() @ losses[model.loss](), box)


def assert_inside(model):
    lower, upper = model.bounds or (-np.inf, np.inf)
    assert (lower <= model.coef_).all() and (model.coef_ <= upper).all()

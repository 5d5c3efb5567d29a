"""Generated SVM problems, and their objective and optimum by independent means."""

from fractions import Fraction

import numpy as np
from scipy import sparse

from tests.helpers import solve


def noisy(rows=200, features=6, seed=0, noise=0.7):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features))
    scores = X @ rng.normal(size=features) / features**0.5 + 0.3 + noise * rng.normal(size=rows)
    return X, np.where(scores > 0, 1, -1)


def uneven_text(rows=700, features=3000, seed=0):
    """Sparse rows with a few entries each, apart from empty ones and one that is nearly full."""
    rng = np.random.default_rng(seed)
    lengths = rng.geometric(0.1, rows) - 1
    lengths[rows // 2] = features - 5
    popularity = 1 / (np.arange(features) + 3.0)
    columns = [rng.choice(features, n, False, popularity / popularity.sum()) for n in lengths]
    values = rng.exponential(size=lengths.sum())
    X = sparse.csr_array(
        (values, np.concatenate(columns), np.r_[0, lengths.cumsum()]), (rows, features)
    )
    X.sort_indices()
    return X, np.where(X @ rng.normal(size=features) + rng.normal(size=rows) > 0.5, 1, -1)


def value(X, y, coef, intercept, l2, weights=None):
    """The objective in NumPy's float64."""
    coef = np.asarray(coef, float)
    hinge = np.maximum(1 - y * (X @ coef + float(intercept)), 0)
    return l2 / 2 * coef @ coef + np.average(hinge, weights=weights)


def optimum(X, y, l2, weights=None, fit_intercept=True):
    import cvxpy as cp

    weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    w, b = cp.Variable(X.shape[1]), cp.Variable() if fit_intercept else 0
    hinge = cp.pos(1 - cp.multiply(y, X @ w + b))
    return solve(l2 / 2 * cp.sum_squares(w) + weights / weights.sum() @ hinge, [])


def exact_gap(X, y, weights, l2, fit_intercept, coef, intercept, dual):
    """The objective and the dual objective in rational arithmetic, with no rounding at all."""
    exact = np.vectorize(lambda number: Fraction(float(number)), otypes=[object])
    X, coef, dual, y, c = (exact(np.asarray(a)) for a in (X, coef, dual, y, weights))
    l2, c = Fraction(float(l2)), c / c.sum()
    hinge = np.maximum(1 - y * (X @ coef + Fraction(float(intercept))), 0)
    assert all(0 <= beta <= 1 for beta in dual)
    mass = c * dual
    if fit_intercept:
        totals = {side: mass[y == side].sum() for side in (1, -1)}
        mass = mass * [min(totals.values()) / totals[side] if totals[side] else 0 for side in y]
    pull = (mass * y) @ X
    return l2 / 2 * (coef @ coef) + c @ hinge, mass.sum() - pull @ pull / (2 * l2)


def assert_certified(fit, X, y, l2, weights=None, fit_intercept=True, tol=1e-3, best=None):
    """The fit met `tol`, reports its true objective, and is no worse than it claims."""
    reached = value(X, y, fit.coef, fit.intercept, l2, weights)
    best = optimum(X, y, l2, weights, fit_intercept) if best is None else best
    assert fit.converged
    assert float(fit.dual_gap) <= tol * float(fit.objective)
    np.testing.assert_allclose(float(fit.objective), reached, rtol=1e-6)
    assert -1e-7 * best <= reached - best <= float(fit.dual_gap) + 1e-7 * best

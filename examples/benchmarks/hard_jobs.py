"""Applied problems that are hard for a subgradient method, each with an independent optimum."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import sets


class Job(NamedTuple):
    """`reference` returns the optimum, or infinity. `options` are further arguments of `solve`."""

    function: Callable
    start: np.ndarray
    reference: Callable
    options: dict


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")


def boxed(job, radius):
    """The same job with a proof asked for, in a box that its solution does not reach."""
    return job._replace(options={"constraint": sets.Box(-radius, radius), "exact": True})


def trend_filter(size=1000, strength=50):
    y, x = np.random.default_rng(0).normal(0, 0.012, size).cumsum(), cp.Variable(size)
    line = np.polyval(np.polyfit(np.arange(size), y, 1), np.arange(size))
    return Job(
        lambda x: ((x - y) ** 2).sum() / 2 + strength * jnp.abs(jnp.diff(x, 2)).sum(),
        line,
        lambda: least(cp.sum_squares(x - y) / 2 + strength * cp.norm1(cp.diff(x, 2))),
        {},
    )


def contradiction():
    x = cp.Variable(2)
    return Job(
        lambda x: x @ x,
        np.zeros(2),
        lambda: least(cp.sum_squares(x), cp.sum(x) <= 100, cp.sum(x) >= 101),
        {"inequalities": lambda x, key: jnp.stack([x.sum() - 100, 101 - x.sum()])},
    )


def chebyshev_fit(size):
    """The least largest error, with features of which neighbours are strongly correlated."""
    rng, x = np.random.default_rng(0), cp.Variable(size)
    A = rng.normal(size=(3 * size, size)).cumsum(axis=1) / np.sqrt(np.arange(1, size + 1))
    b = A @ rng.normal(size=size) + rng.uniform(-1, 1, len(A))
    return Job(
        lambda x: jnp.abs(jnp.asarray(A) @ x - b).max(),
        np.zeros(size),
        lambda: least(cp.norm_inf(A @ x - b)),
        {},
    )


def greatest_entropy(size=100):
    rng, x = np.random.default_rng(0), cp.Variable(size)
    A = rng.normal(size=(10, size))
    b = A @ rng.dirichlet(np.full(size, 0.05))
    return Job(
        lambda p: jax.scipy.special.xlogy(p, p).sum(),
        np.full(size, 1 / size),
        lambda: least(-cp.sum(cp.entr(x)), cp.sum(x) == 1, A @ x == b),
        {"constraint": sets.Intersection(sets.Simplex(), sets.Affine(A, b)), "exact": True},
    )


def optimal_design(size=200):
    V, x = np.random.default_rng(0).normal(size=(size, 10)), cp.Variable(size, nonneg=True)
    return Job(
        lambda p: -jnp.linalg.slogdet((V.T * p) @ V)[1],
        np.full(size, 1 / size),
        lambda: least(-cp.log_det(V.T @ cp.diag(x) @ V), cp.sum(x) == 1),
        {"constraint": sets.Simplex(), "exact": True},
    )


def sector_caps(size=50):
    """The least mean absolute deviation of a portfolio with at most a quarter in each sector."""
    rng, x = np.random.default_rng(0), cp.Variable(size, nonneg=True)
    R = (rng.normal(size=(500, size)) + rng.normal(size=(500, 1))) * np.linspace(0.01, 0.03, size)
    sectors = np.kron(np.eye(5), np.ones(size // 5))
    caps = sets.Intersection(sets.Simplex(), sets.Polyhedron(sectors, 0.25))
    return Job(
        lambda w: jnp.abs(jnp.asarray(R) @ w).mean(),
        np.full(size, 1 / size),
        lambda: least(cp.mean(cp.abs(R @ x)), cp.sum(x) == 1, sectors @ x <= 0.25),
        {"constraint": caps, "exact": True},
    )


def transport(size=30):
    rng, X = np.random.default_rng(0), cp.Variable((size, size), nonneg=True)
    cost, (supply, demand) = rng.uniform(size=X.shape), rng.dirichlet(np.full(size, 5), 2)
    sums = cp.sum(X, axis=1) == supply, cp.sum(X, axis=0) == demand
    return Job(
        lambda X: (cost * X).sum(),
        np.outer(supply, demand),
        lambda: least(cp.sum(cp.multiply(cost, X)), *sums),
        {"constraint": sets.Transport(supply, demand), "exact": True},
    )


def bounded_least_squares(size=200):
    """Smooth, with correlated features and about a third of the weights on a bound."""
    rng, x = np.random.default_rng(0), cp.Variable(size)
    A = rng.normal(size=(5 * size, size)).cumsum(axis=1) / np.sqrt(np.arange(1, size + 1))
    b = A @ rng.normal(size=size) + rng.normal(size=len(A))
    return Job(
        lambda x: ((jnp.asarray(A) @ x - b) ** 2).mean(),
        np.zeros(size),
        lambda: least(cp.sum_squares(A @ x - b) / len(b), cp.abs(x) <= 1),
        {"constraint": sets.Box(-1.0, 1.0)},
    )


def linear_program(size=40):
    rng, x = np.random.default_rng(0), cp.Variable(size)
    A, b = rng.normal(size=(100, size)), rng.uniform(1, 2, 100)
    cost = -rng.uniform(size=100) @ A
    return Job(
        lambda x: cost @ x,
        np.zeros(size),
        lambda: least(cost @ x, A @ x <= b),
        {"inequalities": lambda x, key: jnp.asarray(A) @ x - b},
    )


def isotonic_regression(size=200):
    """The order is given as inequalities, of which most are active."""
    y = np.linspace(0, 2, size) + np.random.default_rng(0).normal(0, 0.3, size)
    x = cp.Variable(size)
    return Job(
        lambda x: ((x - y) ** 2).sum(),
        np.zeros(size),
        lambda: least(cp.sum_squares(x - y), cp.diff(x) >= 0),
        {"inequalities": lambda x, key: -jnp.diff(x)},
    )


def kelly_portfolio(size=50):
    growth = np.exp(np.random.default_rng(0).normal(0.001, 0.05, (500, size)))
    x = cp.Variable(size, nonneg=True)
    return Job(
        lambda w: -jnp.log(jnp.asarray(growth) @ w).mean(),
        np.full(size, 1 / size),
        lambda: (
            cp.Problem(cp.Minimize(-cp.sum(cp.log(growth @ x))), [cp.sum(x) == 1]).solve(
                "SCS", eps=1e-9
            )
            / len(growth)
        ),
        {"constraint": sets.Simplex(), "exact": True},
    )


JOBS = {
    "Contradictory inequalities": contradiction,
    "Trend filter": trend_filter,
    "Chebyshev fit": lambda: chebyshev_fit(250),
    "Chebyshev fit in a box": lambda: boxed(chebyshev_fit(250), 100.0),
    "Greatest entropy": greatest_entropy,
    "D-optimal design": optimal_design,
    "Sector caps": sector_caps,
    "Transport": transport,
    "Least squares in a box": bounded_least_squares,
    "Linear program": linear_program,
    "Isotonic regression": isotonic_regression,
    "Kelly's portfolio": kelly_portfolio,
}
UNSOLVED = "Contradictory inequalities", "Trend filter"
"""The first has no solution, and the second needs float64."""

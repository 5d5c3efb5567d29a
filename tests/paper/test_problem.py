"""The utility problem against sampling, quadrature and an independent run's optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssmd_jax.paper import UtilityProblem
from tests.helpers import quick_jit

POINTS = np.stack(
    [np.zeros(100), np.eye(100)[0] / 2, np.linspace(0, 0.015, 100), np.r_[[10.0] * 10, [0] * 90]]
)
objectives = quick_jit(jax.vmap(UtilityProblem.objective, (None, 0)))


def test_the_closed_form_agrees_with_monte_carlo(strict):
    problem, keys = (
        UtilityProblem(4, strong_convexity=0.5),
        jax.random.split(jax.random.key(0), 40_000),
    )
    losses = np.asarray(
        quick_jit(jax.vmap(jax.vmap(problem.loss, (0, None)), (None, 0)))(POINTS, keys), float
    )
    error = np.abs(losses.mean(0) - np.asarray(objectives(problem, POINTS)))
    assert (error <= 4 * losses.std(0) / len(keys) ** 0.5 + 1e-6).all()


def test_the_closed_form_agrees_with_quadrature_over_the_tangents(x64):
    touches, normal = np.linspace(0.05, 0.95, 10)[:, None], np.linspace(-9, 9, 400_001)
    for x, value in zip(POINTS, objectives(UtilityProblem(4), POINTS), strict=True):
        t = np.linspace(0.01, 1, 100) @ x + np.linalg.norm(x) * normal
        utility = np.max(1 + (touches - 0.5) ** 2 + 2 * (touches - 0.5) * (t - touches), axis=0)
        assert value == pytest.approx(np.average(utility, weights=np.exp(-(normal**2) / 2)), 1e-8)


@pytest.mark.parametrize(("strong_convexity", "optimum"), [(0.0, 1.00634336), (100.0, 1.30784574)])
def test_the_optimum_is_that_of_an_independent_run(strong_convexity, optimum):
    for test in (1, 2, 3, 4):
        found = UtilityProblem(test, strong_convexity=strong_convexity).optimum()
        assert found == pytest.approx(optimum, abs=1e-8)


def test_the_gradient_at_the_origin_is_the_first_slope_times_the_means():
    problem = UtilityProblem(1)
    gradient = quick_jit(jax.grad(problem.objective))(problem.start)
    np.testing.assert_allclose(gradient, -0.9 * np.linspace(0.01, 1, 100), rtol=1e-6)


@pytest.mark.parametrize(
    ("test", "total", "entry"), [(1, 10, 0), (2, 100, 0), (3, 10, 1), (4, 100, 10)]
)
def test_the_instances_are_those_of_table_1(test, total, entry):
    problem = UtilityProblem(test)
    assert problem.start.tolist() == [entry] * 10 + [0] * 90
    assert (problem.constraint.total, problem.constraint.upper) == (total, 10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: UtilityProblem(0), "1, 2, 3 or 4.* got 0"),
        (lambda: UtilityProblem("1"), "1, 2, 3 or 4.* got '1'"),
        (lambda: UtilityProblem(1, strong_convexity=-1), "strong_convexity .* got -1"),
        (lambda: UtilityProblem(1).objective(jnp.zeros((100, 100))), "use jax.vmap"),
    ],
)
def test_a_bad_value_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()

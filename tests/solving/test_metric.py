"""The metric in a box and with many params, starts where many kinks meet, and sets that iterate."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmd_jax as sj
from ssmd_jax import mirrors, sets
from tests import helpers
from tests.solving.quick import quick_jit

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


@quick_jit
def chebyshev_fit(A, b, radius, start):
    options = {"key": KEY, "constraint": sets.Box(-radius, radius)}
    return sj.solve(lambda x, key: jnp.abs(A @ x - b).max(), start, **options)


@pytest.mark.parametrize("radius", [np.inf, 1e3, 2.0])
def test_a_fit_by_monomials_is_as_close_in_a_box_and_a_restart_does_not_warn(radius):
    t, x = np.linspace(0, 1, 40), cp.Variable(6)
    A, b = np.vander(t, 6), np.abs(t - 0.4)
    optimum = helpers.solve(cp.norm_inf(A @ x - b), [cp.abs(x) <= min(radius, 1e3)])
    first = chebyshev_fit(A, b, radius, jnp.zeros(6))
    for solution in (first, chebyshev_fit(A, b, radius, first.params)):
        assert solution.value == pytest.approx(optimum, rel=1e-3) and not solution.in_doubt


def test_too_many_params_for_a_full_metric_still_have_their_stiff_directions_fitted():
    rng = np.random.default_rng(0)
    factors, target = 30 * rng.normal(size=(5, 4000)), rng.normal(size=4000)

    def loss(x, key):
        return ((factors @ (x - target)) ** 2).sum() + ((x - target) ** 2).sum() + 1

    assert sj.solve(loss, jnp.zeros(4000), key=KEY).value == pytest.approx(1, rel=1e-3)


@quick_jit
def denoised(y, strength):
    def loss(x, key):
        return ((x - y) ** 2).sum() / 2 + strength * jnp.abs(jnp.diff(x)).sum()

    options = {"mirror": mirrors.Euclidean(), "max_steps": 12_000}
    return sj.solve(loss, jnp.full(len(y), y.mean()), key=KEY, **options)


def test_from_where_all_kinks_meet_it_goes_on_or_warns():
    y, x = np.repeat([0.0, 1.0], 50), cp.Variable(100)
    for strength in (10.0, 30.0):  # The start is optimal for the second.
        optimum = helpers.solve(cp.sum_squares(x - y) / 2 + strength * cp.norm1(cp.diff(x)), [])
        assert denoised(y, strength).value == pytest.approx(optimum, rel=1e-3)
    assert not denoised(y, 30.0).in_doubt


def test_a_trend_filter_that_cannot_leave_its_start_warns():
    t = np.linspace(-1, 1, 300)
    y = 10 * (t**2 - (t**2).mean())

    def loss(x, key):
        return ((x - y) ** 2).sum() / 2 + 5000 * jnp.abs(jnp.diff(x, 2)).sum()

    options = {"key": KEY, "mirror": mirrors.Euclidean(), "max_steps": 11_000}
    assert loss(y / 2, KEY) < 0.7 * loss(0 * y, KEY)
    with pytest.warns(RuntimeWarning, match="stalled.*still drift"):
        sj.solve(loss, jnp.zeros(300), **options)


def test_a_product_of_a_transport_set_and_an_intersection_is_certified():
    rng, X, p = np.random.default_rng(0), cp.Variable((4, 3), nonneg=True), cp.Variable(8)
    cost, supply, demand = rng.uniform(size=(4, 3)), np.full(4, 0.75), np.ones(3)
    A, b = rng.normal(size=(2, 8)), np.array([0.3, -0.2])
    limits = [cp.sum(X, axis=1) == supply, cp.sum(X, axis=0) == demand, cp.sum(p) == 1, A @ p == b]
    optimum = helpers.solve(cp.sum(cp.multiply(cost, X)) - cp.sum(cp.entr(p)), limits)
    parts = sets.Transport(supply, demand), sets.Intersection(sets.Simplex(), sets.Affine(A, b))

    def loss(params, key):
        return (cost * params[0]).sum() + jax.scipy.special.xlogy(params[1], params[1]).sum()

    start, options = (jnp.zeros((4, 3)), jnp.eye(8)[0]), {"constraint": sets.Product(parts)}
    solution = quick_jit(lambda key: sj.solve(loss, start, key=key, exact=True, **options))(KEY)
    assert solution.converged and solution.value == pytest.approx(optimum, rel=1e-3)
    assert solution.value - solution.gap <= optimum

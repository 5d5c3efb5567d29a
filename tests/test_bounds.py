"""The theorems, with every constant derived from the problem."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ssmd_jax as sj
from ssmd_jax import averaging, bounds, mirrors, sets, stepsizes
from tests.helpers import apply, quick_jit

KEY, N = jax.random.key(0), 4
BALL = sets.L2Ball(1.0)
CENTRE = np.array([0.5, 0, 0, 0], np.float32)


def signs(key):
    """Noise with entries ±1: its 2-norm is √N and its max is 1."""
    return jax.random.rademacher(key, (N,), float)


def quadratic(x):
    """1-strongly convex, with gradients of at most 1.5 on the ball."""
    return ((x - CENTRE) ** 2).sum(axis=-1) / 2


def paths(objective, start, optimizer, noise, steps=2000, seeds=200):
    """The iterates and the averages after each step, with the seeds on axis 1."""

    def run(errors):
        def step(carry, error):
            x, state = carry
            gradient = jax.grad(objective)(x) + error
            updates, state = optimizer.update(gradient, state, x)
            x = optax.apply_updates(x, updates)
            return (x, state), (x, sj.averaged_params(state))

        return jax.lax.scan(step, (start, optimizer.init(start)), errors)[1]

    errors = np.random.default_rng(0).choice([-noise, noise], (seeds if noise else 1, steps, N))
    return jax.device_get(quick_jit(jax.vmap(run, out_axes=1))(errors))


def slope(values):
    k = np.arange(1, len(values) + 1)
    return np.polyfit(np.log(k[200:]), np.log(values[200:]), 1)[0]


@pytest.mark.parametrize(
    ("rule", "noise", "mirror"),
    [
        (stepsizes.tseng, 1.0, None),
        (stepsizes.nesterov, 1.0, None),
        (stepsizes.tseng, 0.0, None),
        (stepsizes.nesterov, 1.0, mirrors.Quadratic(np.array([1, 0.5, 0.5, 0.8]))),
    ],
)
def test_theorem_1_holds_at_every_step_and_its_rate_is_tight(rule, noise, mirror):
    start = -2 * CENTRE
    optimizer = sj.ssmd(rule(1.0), constraint=sets.L1Ball(1.0) if mirror else BALL, mirror=mirror)
    iterates, averages = paths(quadratic, start, optimizer, noise, seeds=100)
    guarantee = bounds.strongly_convex(
        1.0, gradient_bound=1.5, noise=2 * noise, mirror=mirror, like=start
    )
    k, gaps = np.arange(1, 2001), np.asarray(quadratic(averages).mean(1))
    assert (gaps <= guarantee.gap(k)).all()
    assert (2 * gaps <= guarantee.average_squared_distance(k)).all()
    assert (2 * quadratic(iterates).mean(1) <= guarantee.iterate_squared_distance(k)).all()
    if noise:
        assert slope(gaps) == pytest.approx(-1, abs=0.1)
        assert gaps[-1] > guarantee.gap(2000) / 20


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("mirror", [mirrors.Euclidean(), mirrors.Entropy(0.1)])
def test_theorem_3_holds_at_every_step(mirror, noise):
    target, start = np.array([[0.4, 0.3, 0.2, 0.1], [0, 0, 0, 1]], np.float32)
    size = float(mirror.dual_norm(jnp.ones(N)))
    guarantee = bounds.compact(
        sets.Simplex(), start, gradient_bound=size, noise=noise * size, mirror=mirror
    )
    rule = stepsizes.inverse_sqrt(guarantee.scale)
    optimizer = sj.ssmd(rule, constraint=sets.Simplex(), mirror=mirror)
    _, averages = paths(lambda x: jnp.abs(x - target).sum(), start, optimizer, noise, 1000, 20)
    assert (np.abs(averages - target).sum(-1).mean(1) <= guarantee.gap(np.arange(1, 1001))).all()


def test_the_rate_of_theorem_3_is_tight_for_a_linear_loss_at_a_bound():
    """Noise keeps the iterates a stepsize away from the bound, always on the same side."""
    optimizer = sj.ssmd(stepsizes.inverse_sqrt(0.3), constraint=sets.Box(0.0, 1.0))
    _, averages = paths(lambda x: x.sum() / 2, jnp.zeros(N), optimizer, 1.0)
    assert slope(np.asarray(averages.sum(-1).mean(1))) == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize("rule", [stepsizes.tseng(1.0), stepsizes.inverse_sqrt(0.5)])
def test_every_seed_approaches_the_solution(rule):
    """Theorems 2 and 4."""
    iterates, averages = paths(quadratic, -CENTRE, sj.ssmd(rule, constraint=BALL), 1.0, 30_000, 30)
    worst = np.asarray(quadratic(averages).max(1))
    assert worst[-1] < worst[2999] / 3 < worst[299] / 9
    assert quadratic(iterates).min(0).max() < 1e-3


def test_the_printed_optimum_of_corollary_2_is_too_small():
    """f = |x − 1| on [−1, 1] from −1 has the gap 2 at k = 0; the paper's formula gives 1.5."""
    guarantee = bounds.compact(sets.Box(-1.0, 1.0), 0.0, gradient_bound=1.0)
    assert guarantee.gap(0) == pytest.approx(2 * 1.5)


def test_the_best_iterate_can_be_worse_than_the_average():
    x, state = apply(sj.ssmd(2.0), jnp.array(1.0), [1.0])  # f = |x|
    assert abs(sj.averaged_params(state)) == 0 < abs(x) == 1


def test_best_scale_minimises_the_bound_and_steps_for_inverts_it():
    options = {"gradient_bound": 3.0, "noise": 4.0}
    best = bounds.best_scale(BALL, CENTRE, **options)
    assert best == pytest.approx(2**0.5 / 5)
    low, middle, high = (
        bounds.compact(BALL, CENTRE, scale=best * f, **options) for f in (0.9, 1, 1.1)
    )
    assert middle.gap(9) < min(low.gap(9), high.gap(9))
    for guarantee in (middle, bounds.strongly_convex(0.7, **options)):
        steps = guarantee.steps_for(0.013)
        assert guarantee.gap(steps) <= 0.013 < guarantee.gap(steps - 1)


def test_cases_that_the_theorems_do_not_cover_are_refused():
    with pytest.raises(ValueError, match="positive smoothing"):
        bounds.compact(sets.Simplex(), CENTRE, gradient_bound=1, mirror=mirrors.Entropy())
    with pytest.raises(ValueError, match="bounded set"):
        bounds.compact(sets.NonNegative(), CENTRE, gradient_bound=1)
    for mirror in (mirrors.Entropy(0.1), mirrors.Quadratic(2.0)):
        with pytest.raises(ValueError, match="Theorem 1 needs"):
            bounds.strongly_convex(1, gradient_bound=1, mirror=mirror, like=CENTRE)


def tracked(mu):
    rule = stepsizes.tseng(1.0)
    tracker = bounds.track_lower_bound(averaging.inverse_stepsize(rule), strong_convexity=mu)
    return optax.chain(tracker, sj.ssmd(rule, constraint=BALL))


def kinked(x, key, noise):
    """Its minimum is at x = 0.25·e₁, where it is 1/32 + 1/16."""
    return quadratic(x) + jnp.abs(x).sum() / 4 + noise * signs(key) @ x


@pytest.mark.parametrize("mu", [0.0, 1.0])
def test_the_lower_bound_is_valid_and_closes_in(mu):
    def bound(steps):
        result = sj.minimize(
            kinked, jnp.full(N, -0.5), tracked(mu), key=KEY, num_steps=steps, args=(0,)
        )
        return bounds.lower_bound(result.state, BALL)

    values = [float(quick_jit(bound, static_argnums=0)(steps)) for steps in (0, 2, 2000)]
    assert -np.inf == values[0] < values[1] < 3 / 32 - 2e-3 < values[2] <= 3 / 32


def test_the_noisy_lower_bound_comes_with_an_interval():
    options = {"key": KEY, "num_seeds": 50, "num_steps": 2000, "args": (1,)}
    state = quick_jit(lambda x: sj.sweep(kinked, x, tracked(1.0), **options).state)(0 * CENTRE)
    interval = bounds.lower_bound_interval(state, BALL)
    values = np.asarray(quick_jit(jax.vmap(lambda one: bounds.lower_bound(one, BALL)))(state))
    assert 3 / 32 - 0.01 < interval.lower <= 3 / 32 < values.max()
    assert interval.upper - interval.mean == pytest.approx(
        2.0096 * values.std(ddof=1) / 50**0.5, 1e-3
    )
    with pytest.raises(ValueError, match="lower_bound_interval"):
        bounds.lower_bound(state, BALL)


def test_a_lower_bound_without_curvature_needs_a_bounded_set():
    with pytest.raises(ValueError, match="unbounded"):
        bounds.lower_bound(tracked(0.0).init(CENTRE), sets.NonNegative())
    with pytest.raises(ValueError, match="value=loss"):
        apply(tracked(0.0), CENTRE, [CENTRE])

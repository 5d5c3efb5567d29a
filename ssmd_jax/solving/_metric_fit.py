"""Fitting the metric: each stage whitens a little more of how the gradients vary.

That variation is the curvature of a smooth loss, the kinks of a nonsmooth one and the noise of a
random one, and it changes with the units of the params just as a metric should.
"""

import math

import jax
import jax.numpy as jnp

from ssmd_jax import mirrors
from ssmd_jax._core.floats import matmul
from ssmd_jax.solving._flat_problem import either, flat
from ssmd_jax.solving._geometry_choice import GeometryChoice, Metric
from ssmd_jax.solving._stage import Anchor, StepsizeRun

_FLOOR = 0.01
"""Added to variances whose mean is 1. It limits what one stage can change."""
_NOISY_PROBES = 256
_NEGLIGIBLE = 1e-6  # An entry this far below the largest may be rounding, and sets no scale.
_LEAST_LOG = -4  # A small gradient entry lengthens its first steps by a factor of at most e⁴.
_NOISY_STEPS = 20  # Variances from about this few steps are mostly noise, and change little.
_LEAST_FACTOR = 1e-8  # of the largest, so that the metric's squares stay in float32's range


def first_metric(geometry: GeometryChoice, x: jax.Array, gradients: jax.Array) -> Metric:
    """A metric that evens out the gross differences among the entries of a few gradients."""
    euclidean = Metric.euclidean(x)
    if geometry.mirror is not None:
        return euclidean
    gradients = jax.vmap(geometry.tangent, (None, 0))(euclidean, gradients)
    sizes = geometry.pooled(jnp.sqrt(jnp.nanmean(gradients**2, axis=0)))
    informative = (sizes > _NEGLIGIBLE * sizes.max()) & jnp.isfinite(sizes)
    logs = jnp.log(sizes) - jnp.log(sizes).mean(where=informative)
    # An entry may be small by chance, and a factor of e either way is within the noise.
    factor = jnp.exp(-jnp.where(informative, logs - logs.clip(-1, 1), 0).clip(_LEAST_LOG, None))
    if not geometry.full:
        return Metric(factor, 1 / factor)
    # The derivative of the step moves only along the affine set, and so will every later factor.
    constraint, unravel = geometry.problem.constraint, geometry.problem.unravel
    mirror = mirrors.Quadratic(unravel(factor**-2), diagonal=True)
    moves = jax.jacfwd(lambda u: flat(mirror.step(unravel(x), unravel(u), constraint)))(0 * x)
    return Metric(moves / factor[None], jnp.diag(1 / factor))


def _refit_full(
    geometry: GeometryChoice,
    metric: Metric,
    anchor: Anchor,
    run: StepsizeRun,
    prices: jax.Array,
    key: jax.Array,
) -> tuple[Metric, jax.Array]:
    """Fit to gradients around the run's average, since its path spans too few directions."""
    problem, size, dtype = geometry.problem, anchor.point.size, anchor.point.dtype
    turn_key, draws_key = jax.random.split(key)
    radius = jnp.linalg.norm(matmul(metric.inverse, run.average - anchor.point))
    turn, _ = jnp.linalg.qr(jax.random.normal(turn_key, (size, size), dtype))
    moves = radius * matmul(turn, metric.factor.T)
    repeats = max(_NOISY_PROBES // (2 * size), 1) if problem.stochastic else 1
    points = run.average[None] + jnp.concatenate([moves, -moves] * repeats)

    def whitened_gradient(probe: tuple[jax.Array, jax.Array]) -> jax.Array:
        x, draw = probe
        sample, multipliers = problem.draw(draws_key, draw), anchor.multipliers
        if prices.size:  # The inequalities' kinks. Without them a linear program has no curvature.
            multipliers = jnp.where(problem.evaluate(x, sample)[1] > 0, prices, 0)
        gradient = problem.lagrangian(x, multipliers, sample)[1]
        return metric.whiten((gradient + jax.grad(problem.penalty_at)(x)) / anchor.unit)

    probes = points, jnp.arange(len(points))
    gradients = jax.lax.map(whitened_gradient, probes, batch_size=math.gcd(len(points), 8))
    finite = jnp.isfinite(gradients).all(axis=1, keepdims=True)
    centred = jnp.where(finite, gradients - gradients.mean(0, keepdims=True, where=finite), 0)
    centred /= jnp.abs(centred).max()
    variances, axes = jnp.linalg.eigh(matmul(centred.T, centred))
    floor = _FLOOR + (size / len(points) if problem.stochastic else 0)
    change = (jnp.maximum(variances, 0) / variances.mean() + floor) ** -0.25
    factor = matmul(metric.factor, matmul(axes * change[None], axes.T))
    inverse = matmul(matmul(axes / change[None], axes.T), metric.inverse)
    return Metric(factor, inverse), variances.sum() / (variances * change**2).sum()


def _refit_diagonal(
    geometry: GeometryChoice, metric: Metric, run: StepsizeRun, length: jax.Array
) -> tuple[Metric, jax.Array]:
    means, squares = run.moments
    variances = jnp.maximum(squares - means**2, 0)
    gradients = geometry.pooled(variances[0] * metric.factor**2)
    if geometry.problem.stochastic:
        change = (gradients / gradients.mean() + _FLOOR + _NOISY_STEPS / length) ** -0.25
    else:
        # Without noise a gradient varies only as far as the point does, so their ratio counts.
        points = geometry.pooled(variances[1] * metric.inverse**2)
        ratio = (points / points.mean() + _FLOOR) / (gradients / gradients.mean() + _FLOOR)
        change = jnp.where(points > 0, ratio, 1) ** 0.25
    factor = metric.factor * change
    factor = jnp.maximum(factor, _LEAST_FACTOR * factor.max())
    return Metric(factor, 1 / factor), gradients.sum() / (gradients * change**2).sum()


def refit(
    geometry: GeometryChoice,
    metric: Metric,
    anchor: Anchor,
    run: StepsizeRun,
    *,
    prices: jax.Array,
    length: jax.Array,
    key: jax.Array,
) -> tuple[Metric, jax.Array]:
    """The next metric, and the factor on the stepsize that keeps the steps as stable as before."""
    unchanged = metric, jnp.ones_like(anchor.unit)
    if geometry.mirror is not None:
        return unchanged
    if geometry.full:
        new, growth = _refit_full(geometry, metric, anchor, run, prices, key)
    else:
        new, growth = _refit_diagonal(geometry, metric, run, length.astype(anchor.unit.dtype))
    unit = jnp.abs(new.factor).max()
    fitted = Metric(new.factor / unit, new.inverse * unit), growth * unit**2
    return either(jnp.isfinite(flat(fitted)).all(), fitted, unchanged)

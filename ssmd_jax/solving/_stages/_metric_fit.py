"""Fitting the metric: each stage whitens a little more of how the gradients vary.

That variation is the curvature of a smooth loss, the kinks of a nonsmooth one and the noise of a
random one, and it changes with the units of the params just as a metric should.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax.solving._flat_problem import either
from ssmd_jax.solving._interior import nudged, scattered
from ssmd_jax.solving._stages._geometry import Factor, Geometry, Metric
from ssmd_jax.solving._stages._stage import Anchor, StepsizeRun

_FLOOR = 0.01
"""Added to variances whose mean is 1. It limits what one stage can change."""
_STIFFENING = 3  # A direction of mean variance gains this many times its stiffness in one stage.
_MOST_GROWTH = 5  # of the steps, since the probes may have missed a direction
_MOST_REACH = 1 / 3  # of the params' length, for a probe. Or a level direction softens without end.
_MOSTLY = 0.5  # An entry counts as held by the set if it is so in this share of the steps.
_FAINT = 0.01  # of how the mean entry's gradient varies. A smaller gradient gets longer steps.
_MOST_WIDENING = 10  # in one stage, since the gradient may grow faster than the steps
_NOISY_PROBES = 256
_LEAST_PROBED = 0.3  # of a noisy run's mean square. Less variance than this is topped up.
_PROBES_AT_ONCE = 8
_NEGLIGIBLE = 1e-6  # An entry this far below the largest may be rounding, and sets no scale.
_LEAST_LOG = -4  # A small gradient entry lengthens its first steps by a factor of at most e⁴.
_NOISY_STEPS = 20  # Variances from about this few steps are mostly noise, and change little.
_LEAST_SCALE = 1e-8  # of the largest, so that the metric's squares stay in float32's range
_LEAST_SHRINK = 30  # in roundings. A stiffer axis would be lost in the rounding of the others.


def first_scale(geometry: Geometry, gradients: jax.Array) -> jax.Array:
    """One that evens out the gross differences among the entries of a few gradients."""
    ones = jnp.ones_like(gradients[0])
    if geometry.mirror is not None:
        return ones
    squares = jax.vmap(geometry.problem.tangent, (None, 0))(ones, gradients) ** 2
    sizes = geometry.pooled(jnp.sqrt(jnp.nanmean(squares, axis=0)))
    informative = (sizes > _NEGLIGIBLE * sizes.max()) & jnp.isfinite(sizes)
    logs = jnp.log(sizes) - jnp.log(sizes).mean(where=informative)
    # An entry may be small by chance, and a factor of e either way is within the noise.
    return jnp.exp(-jnp.where(informative, logs - logs.clip(-1, 1), 0).clip(_LEAST_LOG, None))


def _diagonal_change(
    geometry: Geometry, scale: jax.Array, run: StepsizeRun, length: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The factors on the scale that the run's path suggests, and that on the stepsize."""
    gradients = geometry.pooled(run.variances[0] * scale**2)
    if geometry.problem.stochastic:
        change = (gradients / gradients.mean() + _FLOOR + _NOISY_STEPS / length) ** -0.25
    else:
        # Without noise a gradient varies only as far as the point does, so their ratio counts.
        points = geometry.pooled(run.variances[1] / scale**2)
        ratio = (points / points.mean() + _FLOOR) / (gradients / gradients.mean() + _FLOOR)
        change = jnp.where(points > 0, ratio, 1) ** 0.25
    change = jnp.maximum(change, _LEAST_SCALE * (scale * change).max() / scale)
    return change, gradients.sum() / (gradients * change**2).sum()


def _directions(count: int, like: jax.Array, seed: jax.Array) -> jax.Array:
    """Rows of the cosine transform, with scattered signs. Those of one sweep are orthonormal."""
    size = like.size
    sweep, frequency = np.divmod(np.arange(count), size)
    rows, columns = (jnp.asarray(k + 0.5, like.dtype) for k in (frequency, np.arange(size)))
    angles = jnp.outer(rows, columns) * (np.pi / size)
    signs = jnp.sign(scattered(sweep[-1] + 1, like, seed))[sweep]
    return jnp.cos(angles) * signs * (2 / size) ** 0.5


def _probed(
    geometry: Geometry,
    metric: Metric,
    factor: Factor,
    anchor: Anchor,
    *,
    centre: jax.Array,
    radius: jax.Array,
    prices: jax.Array,
    seen: jax.Array,
    seed: jax.Array,
    key: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Whitened gradients around `centre`, less their mean. A path spans too few directions.

    Also a factor on the scale of each entry. The loss may barely feel an entry in small units, and
    whitening would take more stages to reach it than a stall does.

    Args:
        seen: The mean square of each entry of a run's gradients, over the anchor's unit.
    """
    problem, half = geometry.problem, _PROBES_AT_ONCE // 2
    count = max(geometry.rank, _NOISY_PROBES // 2 * problem.stochastic)
    directions = _directions(math.ceil(count / half) * half, centre, seed)
    moves = radius * jax.vmap(factor.move)(directions)

    def gradient_at(move: jax.Array, draw: jax.Array) -> jax.Array:
        x = nudged(geometry.nearest(metric.scale, centre + move, 0.0), anchor.interior)
        sample, multipliers = problem.draw(key, draw), anchor.multipliers
        if prices.size:  # The inequalities' kinks. Without them a linear program has no curvature.
            multipliers = jnp.where(problem.lagrangian(x, prices, sample)[2] > 0, prices, 0)
        return problem.lagrangian(x, multipliers, sample)[1] + jax.grad(problem.penalty_at)(x)

    probes = jnp.concatenate([moves, -moves]), jnp.arange(2 * len(moves))
    gradients = jax.lax.map(lambda probe: gradient_at(*probe), probes, batch_size=_PROBES_AT_ONCE)
    finite = jnp.isfinite(gradients).all(axis=1, keepdims=True)
    centred = jnp.where(finite, gradients - gradients.mean(0, keepdims=True, where=finite), 0)
    felt = jnp.where(finite, jnp.abs(gradients), 0).max(0)
    if problem.noisy:  # The probes may miss a rare event, and an entry's steps must not outgrow it.
        missed = jnp.fmax(_LEAST_PROBED * seen - ((centred / anchor.unit) ** 2).mean(0), 0)
        spread = anchor.unit * jnp.sqrt(centre.size * missed)
        centred += jnp.tile(directions, (2, 1)) * spread[None]
        felt = jnp.fmax(felt, anchor.unit * jnp.sqrt(seen))
    felt *= metric.scale
    widening = _FAINT * (jnp.abs(centred).max(0) * metric.scale).mean() / felt
    widening = jnp.where(felt > 0, widening.clip(1, _MOST_WIDENING), 1)
    return jax.vmap(factor.whiten)(centred / jnp.abs(centred).max()), widening


def _stiffened(
    metric: Metric,
    whitened: jax.Array,
    normals: jax.Array,
    held: jax.Array,
    change: jax.Array,
    room: jax.Array,
) -> tuple[Metric, jax.Array]:
    """H plus the gradients' outer products, on its stiffest axes. Also the stepsize's factor.

    An entry that the set holds leaves the axes, so that its gradient does not push the others.
    `change` is for the diagonal part, and `room` is the params over a probe, entry by entry.
    """
    rank, size = metric.axes.shape
    floor = float(rank < size)  # The identity, where the axes do not span all of H.
    whitened *= jnp.sqrt(_STIFFENING * rank / (whitened**2).sum())
    added = jnp.concatenate([whitened, _STIFFENING**0.5 * normals])
    added = jax.vmap(lambda row: metric.shrunk(row, -1))(added)
    rows = jnp.concatenate([metric.axes * jnp.sqrt(metric.shrink**-2 - floor)[:, None], added])
    diagonal = jnp.where(held | (rank == size), floor + (rows**2).sum(0), change**-2)
    rows = jnp.where(held[None], 0, rows / jnp.sqrt(diagonal)[None])
    _, values, axes = jnp.linalg.svd(jnp.nan_to_num(rows, posinf=0, neginf=0), full_matrices=False)
    values = jnp.sqrt(floor + values[:rank] ** 2)
    softest = values[jnp.clip(size - held.sum(), 1, rank) - 1]
    softest = jnp.maximum(softest, _LEAST_SHRINK * float(jnp.finfo(values.dtype).eps) * values[0])
    least = 1 / (_MOST_REACH * jnp.linalg.norm(room * jnp.sqrt(diagonal)))
    softest = jnp.where(values[0] > 0, jnp.clip(least, softest, values[0]), 1)
    change = 1 / (jnp.sqrt(diagonal) * jnp.where(held, 1, softest))
    new = Metric(metric.scale * change, axes[:rank], softest / jnp.maximum(values, softest))
    after = jax.vmap(new.shrunk)(added[: len(whitened)] * change[None])
    return new, jnp.minimum(_STIFFENING * rank / (after**2).sum(), _MOST_GROWTH)


def refit(
    geometry: Geometry,
    metric: Metric,
    factor: Factor,
    anchor: Anchor,
    run: StepsizeRun,
    length: jax.Array,
    key: jax.Array,
    *,
    centre: jax.Array,
    peak: jax.Array,
    prices: jax.Array,
    too_long: jax.Array,
) -> tuple[Metric, jax.Array]:
    """The next metric, and the factor on the stepsize that keeps the steps as stable as before.

    If even the shortest steps were `too_long`, none grows, or the grid might never catch up.
    """
    unchanged = metric, jnp.ones_like(anchor.unit)
    if geometry.mirror is not None:
        return unchanged
    change, growth = _diagonal_change(geometry, metric.scale, run, length.astype(centre.dtype))
    new = metric._replace(scale=metric.scale * change)
    if geometry.rank:
        radius = jnp.linalg.norm(metric.shrunk(run.move / metric.scale, -1))
        room = jnp.maximum(peak, jnp.abs(centre)) / (radius * metric.scale)
        where = {"centre": centre, "radius": radius, "prices": prices, "seed": length, "key": key}
        seen = (
            run.variances[0]
            + (geometry.problem.tangent(metric.scale, run.gradient) / anchor.unit) ** 2
        )
        whitened, widening = _probed(geometry, metric, factor, anchor, seen=seen, **where)
        new, growth = _stiffened(metric, whitened, factor.normals, run.held > _MOSTLY, change, room)
        new = new._replace(scale=new.scale * widening)
        growth = jnp.where(too_long, jnp.minimum(growth, 1), growth)
    unit = new.scale.max()
    scale, growth = jnp.maximum(new.scale / unit, _LEAST_SCALE**1.5), growth * unit**2
    usable = jnp.isfinite(growth) & (growth > 0)
    return either(usable, (new._replace(scale=scale), growth), unchanged)

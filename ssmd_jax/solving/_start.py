"""The search before its first stage: the projected start, and units for metric and steps."""

import functools

import jax
import jax.numpy as jnp

from ssmd_jax.solving._bundle import Bundle
from ssmd_jax.solving._ending import Evidence, RestartSearch
from ssmd_jax.solving._flat_problem import FlatProblem, Sample, tamed
from ssmd_jax.solving._geometry import Geometry, Metric
from ssmd_jax.solving._interior import interior_of, landmarks_around
from ssmd_jax.solving._metric_fit import first_scale
from ssmd_jax.solving._solution import DIVERGED, RUNNING
from ssmd_jax.solving._stage import Anchor
from ssmd_jax.solving._stepsize_grid import NUM_STEPSIZES, StepsizeGrid

_POLYAK_DIVISOR = 30  # of Polyak's stepsize for an optimum of 0. Only the units need be right.
_FIRST_NUDGE = 1e-3  # of the way to the interior, if the start's own gradient can set no units


def _projected(problem: FlatProblem, params: jax.Array) -> tuple[jax.Array, ...]:
    """The projections of the params and of 0, and an interior point.

    The second pass has its landmarks about the first one's projection.
    """

    def project(_: jax.Array, points: jax.Array) -> jax.Array:
        around = tamed(landmarks_around(points[0], jnp.ones_like(params), 0, pairs=1))
        return jax.vmap(problem.project)(jnp.concatenate([points[:1], 0 * params[None], around]))

    points = jax.lax.fori_loop(0, 2, project, jnp.tile(params, (4, 1)))
    return points[0], points[1], interior_of(points[2:])


def first_search(
    geometry: Geometry, params: jax.Array, key: jax.Array, *, num_levels: int, proving: bool
) -> RestartSearch:
    problem, zeros = geometry.problem, jnp.zeros(num_levels, params.dtype)
    x, origin, interior = _projected(problem, params)
    near = x + _FIRST_NUDGE * (interior - x)
    lagrangian = functools.partial(problem.lagrangian, multipliers=zeros)
    on_all_rows = functools.partial(lagrangian, sample=Sample(key, problem.args))
    if problem.stochastic:
        points = jnp.stack([x, origin] if proving else [x])
        values, (gradient, *_), levels = jax.vmap(on_all_rows)(points)
        at = jnp.where(jnp.isfinite(gradient).all() & gradient.any(), x, near)
        draws = jnp.arange(NUM_STEPSIZES)
        gradients = jax.vmap(lambda k: lagrangian(at, sample=problem.draw(key, k))[1])(draws)
        other = jnp.nanmean(gradients, axis=0)
    else:
        values, gradients, levels = jax.vmap(on_all_rows)(jnp.stack([x, near, interior, origin]))
        gradient, other, far, _ = gradients
    # A clip can make a loss flat far from 0, where every test of a gradient would pass.
    witness = values[-1] + problem.penalty_at(origin)
    usable = jnp.isfinite(witness + origin.sum()) & (levels[-1] <= 0).all()
    value, levels = values[0], levels[0]
    gradient = jnp.where(jnp.isfinite(gradient).all() & gradient.any(), gradient, other)
    if not problem.stochastic:
        far *= jnp.abs(gradient).max() / jnp.abs(far).max()
        gradients = jnp.stack([gradient, jnp.where(jnp.isfinite(far), far, gradient)])
    value += problem.penalty_at(x) + 0 * x.sum()
    if problem.penalty is not None:
        gradient += jnp.nan_to_num(jax.grad(problem.penalty_at)(x))
    unit = jnp.abs(gradient).max()
    unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
    scale = first_scale(geometry, gradients / unit)
    guess = jnp.abs(value) / unit / ((scale * gradient / unit) ** 2).sum()
    guess = jnp.where(jnp.isfinite(guess) & (guess > 0), guess, 1) / unit / _POLYAK_DIVISOR
    return RestartSearch(
        anchor=Anchor(x, zeros, levels, unit, interior),
        value=value,
        first_value=value,
        witness=jnp.where(usable & proving, witness, jnp.inf),
        gradient=gradient,
        starts=jnp.tile(x, (NUM_STEPSIZES, 1)),
        metric=Metric.diagonal(scale, geometry.rank),
        grid=StepsizeGrid(guess, jnp.array(False)),
        prices=zeros,
        bundle=Bundle.empty(x) if proving else None,
        evidence=Evidence.none(x),
        num_steps=jnp.int32(0),
        status=jnp.where(jnp.isfinite(value + levels.sum()), RUNNING, jnp.int32(DIVERGED)),
    )

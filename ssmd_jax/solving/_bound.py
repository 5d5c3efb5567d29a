"""The lower bound on the optimum that a weighted mean of cuts gives.

It is proven if something limits how far the mean's slope can lead: a bounded set, curvature, or
the cuts themselves. Otherwise it is only an estimate, which holds within a ball about the best
point. Each operation lowers it by its likely rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import penalties, sets
from ssmd_jax._core.control import in_any_problem
from ssmd_jax._core.floats import matmul, safe_divide
from ssmd_jax.solving._cuts import Cuts, Linear
from ssmd_jax.solving._flat_problem import FlatProblem, flat, product, rounding, tamed
from ssmd_jax.solving._search import FEW_PARAMS, Search
from ssmd_jax.solving._weights import best_weights, tilts

_ITERATIVE_REACH = 4  # in widths of the set. From farther away, an iteration is slow and rough.
_FEW_CUTS = 512  # Weighing so many costs no more than the steps that made them.
_GROUPS = 24
_SLOPE_ROUNDINGS = 2  # of the steepest slope near the optimum, by which any slope may be off


class Bound(NamedTuple):
    """Two lower bounds on the optimum, and the means by the weights that gave them."""

    proven: jax.Array
    estimate: jax.Array
    gradient: jax.Array
    multipliers: jax.Array


class Effort(NamedTuple):
    """How hard to look for the weights.

    Attributes:
        target: The gap that would end the run.
        enough: A gap so wide that its exact size does not matter.
        radii: The semi-axes of the ball.
        thorough: Whether to weigh each cut, however many there are.
    """

    target: jax.Array
    enough: jax.Array
    radii: jax.Array
    thorough: jax.Array


def _is_confined(problem: FlatProblem) -> bool:
    """Whether the set or some curvature limits what any slope can gain."""
    curved = isinstance(problem.penalty, penalties.ElasticNet)
    return curved or problem.enclosure is not None or problem.strong_convexity is not None


def _can_surround(problem: FlatProblem, cuts: Cuts) -> bool:
    """Whether the cuts alone may confine the optimum. Only a box has normals with no error."""
    return problem.exact and problem.is_box and problem.size < min(len(cuts.points), FEW_PARAMS + 1)


def can_prove(problem: FlatProblem, cuts: Cuts) -> bool:
    return (problem.exact and _is_confined(problem)) or _can_surround(problem, cuts)


def _vertex(problem: FlatProblem, direction: jax.Array) -> jax.Array:
    assert problem.enclosure is not None
    return flat(problem.enclosure.linear_minimizer(problem.unravel(tamed(direction))))


def _least(problem: FlatProblem, slope: jax.Array, centre: jax.Array, size: jax.Array) -> jax.Array:
    """A lower bound on <slope, δ> + μ/2·‖δ‖² + the penalty, for moves δ within the set.

    Let z minimise it with a curvature κ > 0 in place of μ. Then (μ − κ)·(z − centre) is a
    subgradient at z, and the enclosure or the curvature limits what following that can gain.
    `size` has the size of the terms in each entry of `slope`, for their rounding.
    """
    enclosure, penalty, mu = problem.enclosure, problem.penalty, problem.strong_convexity
    span = jnp.abs(centre).max()
    if enclosure is not None:
        z = _vertex(problem, slope)
        if enclosure is problem.constraint and mu is None and penalty is None:
            move = z - centre
            return (slope * move - rounding(size * (jnp.abs(move) + jnp.abs(z)))).sum()
        span = jnp.fmax(span, jnp.nan_to_num(jnp.abs(z - centre).max(), posinf=0))
    mu = jnp.zeros_like(span) if mu is None else mu
    slight = size.max() / jnp.where(span > 0, span, 1)
    if enclosure is None or enclosure is problem.constraint:
        curvature = jnp.where(mu > 0, mu, rounding(slight))
    else:
        curvature = jnp.maximum(mu, slight / _ITERATIVE_REACH)
    curvature = jnp.where(curvature > 0, curvature, 1)
    far, inexact = problem.unravel(tamed(centre - slope / curvature)), 0 * span
    if penalty is None:
        point, report = sets.project_and_report(problem.constraint, far)
        z, inexact = jnp.where(report.converged, flat(point), jnp.nan), report.residual
    else:
        z = flat(penalty.prox(far, 1 / curvature, problem.constraint))
    move, extra = z - centre, problem.penalty_at(z)
    curve, terms = mu / 2 * (move * move).sum(), (size * (jnp.abs(move) + jnp.abs(z))).sum()
    value = (slope * move).sum() + curve + extra - rounding(terms, curve, extra)
    value -= inexact * jnp.linalg.norm(size) * jnp.linalg.norm(z)

    return value - _further_gain(
        problem, z, (mu - curvature) * move, curvature * rounding(centre, z) + rounding(size)
    )


def _further_gain(
    problem: FlatProblem, z: jax.Array, slope: jax.Array, error: jax.Array
) -> jax.Array:
    """What following a subgradient at `z` can gain. Its `error` covers a step lost in rounding."""
    mu = jnp.zeros_like(z[0]) if problem.strong_convexity is None else problem.strong_convexity
    if isinstance(problem.penalty, penalties.ElasticNet):
        mu += jnp.asarray(flat(problem.penalty.l2).min(), mu.dtype)
    most = jnp.abs(slope) + error
    gain = jnp.where(mu > 0, (most * (most / (2 * mu))).sum(), jnp.inf)
    if problem.enclosure is not None:
        up, down = (
            jnp.where(s == 0, 0, s * (z - _vertex(problem, s)))
            for s in (slope + error, slope - error)
        )
        gain = jnp.fmin(gain, jnp.maximum(up, down).sum())
    return jnp.maximum(gain, 0)


def _groups(depths: jax.Array, newest: jax.Array) -> jax.Array:
    """Weights in rows: on each of the latest cuts alone, and on ever longer spans of them."""
    ages = ((newest - jnp.arange(len(depths), dtype=newest.dtype)) % len(depths))[None]
    spans = np.geomspace(_GROUPS, len(depths), _GROUPS + 1, dtype=int)[1:, None].tolist()
    members = jnp.concatenate([ages == jnp.arange(_GROUPS)[:, None], ages < jnp.array(spans)])
    shares = jnp.where(members, 1 / (1 + depths[None]), 0)
    return safe_divide(shares, shares.sum(1, keepdims=True))


def _weighed(
    rows: jax.Array, depths: jax.Array, errors: jax.Array | None, newest: jax.Array, effort: Effort
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The weights and their `tilts`. Many cuts are merged into groups, unless it is thorough."""
    hopeless = effort.enough / effort.target

    def of_all() -> tuple[jax.Array, jax.Array, jax.Array]:
        weights = best_weights(rows, depths, hopeless)
        return weights, *tilts(rows, weights, None if errors is None else product(weights, errors))

    def of_groups() -> tuple[jax.Array, jax.Array, jax.Array]:
        groups = _groups(depths, newest)
        means, depth = matmul(groups, rows), matmul(groups, jnp.nan_to_num(depths, posinf=0))
        weights = best_weights(means, jnp.where(groups.any(1), depth, jnp.inf), hopeless)
        return matmul(weights, groups), *tilts(means, weights, None)

    if len(rows) <= _FEW_CUTS:
        return of_all()
    return jax.lax.cond(in_any_problem(effort.thorough), of_all, of_groups)


def lower_bound(
    problem: FlatProblem,
    search: Search,
    parts: tuple[Linear, Linear],
    usable: jax.Array,
    newest: jax.Array,
    effort: Effort,
) -> Bound:
    """The bound from the `usable` cuts, whose `parts` are about the best point."""
    (tangent, rest), (centre, value, _), cuts = parts, search.best, search.cuts
    scale = effort.radii / effort.target
    if problem.strong_convexity is not None:
        scale /= jnp.sqrt(1 + problem.strong_convexity * effort.radii * scale)
    rows = (tangent.slopes + rest.slopes) * scale[None]
    depths = (value - tangent.heights - rest.heights) / effort.target
    usable &= jnp.isfinite(depths + (rows**2).sum(1))

    def cleared(values: jax.Array) -> jax.Array:
        return jnp.where(usable[:, None], values.reshape(len(usable), -1), 0)

    rows, depths, errors = cleared(rows), jnp.where(usable, jnp.maximum(depths, 0), jnp.inf), None
    if _can_surround(problem, cuts):
        sizes = (
            search.steepest[None],
            tangent.slopes,
            rest.slopes,
            cuts.rough[:, None] * cuts.points,
        )
        errors = cleared(_SLOPE_ROUNDINGS * rounding(*sizes) * scale[None])
    weights, tilt, free_tilt = _weighed(rows, depths, errors, newest, effort)

    def mean(values: jax.Array) -> jax.Array:
        return product(weights, cleared(values))

    depth, gradient = mean(depths)[0], mean(tangent.slopes)
    fall = jnp.where(tilt < 1, tilt * (2 * depth + 1) / (1 - tilt), jnp.inf)
    estimate = value - effort.target * (depth + jnp.fmin(fall, jnp.linalg.norm(mean(rows))))
    gap = jnp.where(
        free_tilt < 1, effort.target * depth * (1 + free_tilt) / (1 - free_tilt), jnp.inf
    )
    proven = value - gap - rounding(value, gap)
    if _is_confined(problem):
        below = mean(value - tangent.heights)[0]
        least = _least(problem, gradient, centre, mean(jnp.abs(tangent.slopes)))
        proven = jnp.fmax(proven, value - below - rounding(value, below) + least)
    proven, estimate = (jnp.where(usable.any(), bound, -jnp.inf) for bound in (proven, estimate))
    return Bound(proven, jnp.fmax(estimate, proven), gradient, mean(cuts.multipliers))

"""The sizes that the cuts show: of the slopes, of the params, and of the value's rounding."""

import jax
import jax.numpy as jnp

from ssmd_jax._core.floats import safe_divide
from ssmd_jax.solving._flat_problem import FlatProblem, norm, rounding
from ssmd_jax.solving._search import Plan, Search

COARSE = 1e-3
"""No gap or rounding below this share of the value is in doubt, whatever `tol` is."""
RESOLVED = 4
"""A gap cannot close to fewer resolutions."""
ZERO_GAP = 1000
"""So many roundings of the whole fall in value count as a closed gap, if the value is 0."""
_ZERO, _LARGEST_ZERO = 1e-6, 0.01  # The first is always 0 after a long fall, the second never.


def zero_gap(search: Search) -> jax.Array:
    """If the value is 0 but for rounding, the gap that then counts as closed. Otherwise 0."""
    value, eps = search.best.value, float(jnp.finfo(search.first_value.dtype).eps)
    fall = jnp.abs(search.first_value - value)
    lost = jnp.maximum(jnp.minimum(eps**1.5 * fall, _ZERO), RESOLVED * search.resolution)
    gap = ZERO_GAP * (eps * jnp.where(fall > 0, fall, 1) + search.resolution)
    is_zero = jnp.abs(value) <= jnp.minimum(lost, _LARGEST_ZERO)
    return jnp.where(is_zero, jnp.minimum(gap, _LARGEST_ZERO), 0)


def measured(problem: FlatProblem, search: Search, before: jax.Array, plan: Plan) -> Search:
    """The search with its sizes brought up to date. `before` is the last round's value.

    By convexity, a cut from where the value is k times too high shows 1/k of its slope.
    """
    (x, value, _), (points, (heights, slopes), _, multipliers, _) = search.best, search.cuts
    floor = (plan.goal.atol + zero_gap(search)) / COARSE
    size, earlier, moves = jnp.abs(value) + floor, jnp.abs(before) + floor, x[None] - points
    excess = jnp.abs(heights + problem.penalty_at(x) - value) + jnp.abs((slopes * moves).sum(1))
    excess = jnp.where(excess < jnp.inf, excess, jnp.inf)
    shares = jnp.where(excess > size, size / excess, 1)[:, None]
    # A cut from outside the inequalities overstates their multipliers, and so its slope.
    usual, own = ((m * plan.sizes[None]).sum(1) for m in (search.multipliers[None], multipliers))
    shares *= jnp.where((own > usual) & (usual > 0), usual / own, 1)[:, None]
    slopes = jnp.abs(slopes) + jnp.abs(problem.penalty_slope(x))[None]
    slopes = jnp.where(shares > 0, shares * slopes, 0)

    steepest = jnp.fmax(search.steepest * jnp.fmin(size / earlier, 1), slopes.max(0))
    felt = jnp.maximum(safe_divide(slopes, slopes.max(0, keepdims=True)).sum(1).max(), 1)
    lengths = jnp.maximum(jnp.abs(x), safe_divide(size / felt, steepest))
    lengths = jnp.where(lengths > 0, lengths, jnp.where(lengths.any(), lengths.max(), 1))
    # A slope may be infinite on an edge, but there the entry is 0 and has no rounding.
    rounded = problem.rounded_size(x)[None] + jnp.fmin(jnp.abs(points) - jnp.abs(x)[None], 0)
    terms = norm((slopes * rounded).max(0)) + (slopes * rounded)[excess.argmin()].sum()
    resolution = jnp.maximum(rounding(terms) / 2, rounding(search.multipliers * plan.sizes).sum())
    return search._replace(steepest=steepest, lengths=lengths, resolution=resolution)

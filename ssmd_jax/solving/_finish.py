"""From the best point to the one returned: with the penalty's zeros, and in the params' dtypes."""

import functools

import jax
import jax.numpy as jnp

from ssmd_jax import penalties, sets
from ssmd_jax._core import control, floats
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.solving._flat_problem import FlatProblem, accepts, flat, rounding, tamed
from ssmd_jax.solving._search import Goal, Search
from ssmd_jax.solving._solution import CERTIFIED, STALLED, Solution, Status

_LONGEST_STEP = 64  # over the step at which the penalty alone would zero every entry
_ZEROS_COST = 0.1  # the share of tol that a sparser point may lose

_THRESHOLDS, _STEP_RATIO = 16, 4  # The trial steps span nine decades, more than float32 resolves.
_MOST_ALTERNATIONS = 200
_LOST = 16  # roundings of the value, by which any projection may change it


def _zeroed(problem: FlatProblem, x: jax.Array, zeros: jax.Array) -> jax.Array:
    """A point of the set near `x` with these zeros, by alternating projections. NaN if none is."""
    start = jnp.where(zeros, 0, x)
    if problem.constraint is None:
        return start
    near = 2 * rounding(jnp.abs(x).max())

    def alternate(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = problem.project(point)
        return jnp.where(zeros, 0, point), jnp.where(zeros, jnp.abs(point), 0).max()

    point, miss, _ = control.iterate(alternate, start, near, _MOST_ALTERNATIONS)
    return jnp.where(miss <= near, point, jnp.nan)


def _if_feasible(
    problem: FlatProblem, points: jax.Array, cost: jax.Array, key: jax.Array
) -> jax.Array:
    """The points that the loss cannot tell from their projections, and NaN for the others.

    A miss that is mere rounding beside the largest param may be all of a small one.
    """
    if problem.constraint is None:
        return points
    pairs = jnp.stack([points, jax.vmap(problem.project)(tamed(points))], axis=1)
    changes = jax.vmap(lambda pair: problem.judge(pair, key, jnp.int32(1)).changes[1:])(pairs)
    return jnp.where(jnp.abs(changes) <= cost, points, jnp.nan)


def _sparser(problem: FlatProblem, penalty: penalties.Penalty, search: Search) -> jax.Array:
    """Points with the zeros of ever longer proximal steps along the mean gradient.

    An average is rarely sparse. But where the solution is zero the gradient is too weak for the
    penalty, so a long step ends at zero, and elsewhere the two cancel.
    """
    x, unravel = search.best.point, problem.unravel
    in_metric = getattr(penalty, "prox_in_metric", None)
    scale = jnp.ones_like(x) if in_metric is None else search.lengths / search.lengths.max()

    def zeros(constraint: sets.ConvexSet | None, gradient: jax.Array, step: Number) -> jax.Array:
        moved = unravel(x - step * scale**2 * gradient)
        if in_metric is None:
            return flat(penalty.prox(moved, step, constraint)) == 0
        return flat(in_metric(moved, step, unravel(scale**-2), constraint)) == 0

    constraint = problem.constraint if accepts(lambda: zeros(problem.constraint, x, 1.0)) else None
    # The mean gradient may be noisy or lack the set's share, so the sizes alone get a chance too.
    gradients = [search.gradient, jnp.zeros_like(x)]
    strength = jnp.abs(flat(jax.grad(penalty.value)(unravel(jnp.ones_like(x)))) * scale).max()
    longest = _LONGEST_STEP * floats.safe_divide(jnp.abs(x / scale).max(), strength)
    steps = longest / _STEP_RATIO ** jnp.arange(_THRESHOLDS, dtype=x.dtype)
    grid = jax.vmap(jax.vmap(functools.partial(zeros, constraint), (None, 0)), (0, None))
    patterns = grid(jnp.stack(gradients), steps).reshape(-1, x.size)
    return jax.vmap(functools.partial(_zeroed, problem, x))(patterns)


def finish(
    problem: FlatProblem,
    penalty: penalties.Penalty | None,
    goal: Goal,
    search: Search,
    like: PyTree,
    key: jax.Array,
) -> Solution:
    x, value, levels = search.best
    narrow = any(floats.float_dtype(leaf) != x.dtype for leaf in jax.tree.leaves(like))
    if narrow or penalty is not None:
        points, cost = x[None], _ZEROS_COST * goal.allowance(value)
        if penalty is not None:
            sparser = _sparser(problem, penalty, search)
            sparser = _if_feasible(problem, sparser, cost + _LOST * rounding(value), key)
            points = jnp.concatenate([points, sparser])
        if narrow:
            rounded = jax.vmap(lambda z: floats.cast_like(problem.unravel(z), like))(points)
            points = jax.lax.optimization_barrier(rounded)  # Or XLA may drop the two casts.
            points = jax.vmap(flat)(jax.tree.map(lambda leaf: leaf.astype(x.dtype), points))
        judged = problem.judge(points, key, search.num_steps // 5 + 1)
        merit = judged.merits(search.prices, jnp.zeros_like(levels))
        affordable = merit <= merit[0] + cost
        affordable &= (judged.levels <= jnp.maximum(judged.levels[:1], 0)).all(-1)
        affordable &= jnp.isfinite(merit)
        best = jnp.where(affordable, (points == 0).sum(-1), -1).argmax()
        x, value, levels = points[best], judged.values[best], judged.levels[best]
    gap, violation = (
        search.gap(value) if problem.exact else jnp.full_like(value, jnp.inf),
        jnp.max(levels, initial=0),
    )
    certified = (gap <= goal.allowance(value)) & (violation == 0) & jnp.isfinite(gap)
    status = jnp.where(search.status == CERTIFIED, STALLED, search.status)
    doubt = jnp.where(certified, 0, search.doubt)
    return Solution(
        floats.cast_like(problem.unravel(x), like),
        value,
        gap,
        violation,
        search.multipliers,
        search.num_steps,
        Status(jnp.where(certified, CERTIFIED, status), doubt),
        certified,
    )

"""The finishing pass: solve for the dual variables of the rows near the margin.

It is the proximal-point method on the dual. Around an `anchor` for β, each row gets

    β_i = clip(anchor_i + sharpness·(1 − margin_i), 0, 1),

the slope of a hinge with a rounded corner. Newton's method on that smooth problem involves only the
rows with 0 < β_i < 1. Once it is solved, β becomes the anchor and the corner is made sharper.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ssmd_jax.svm._mirror import Moments
from ssmd_jax.svm._newton import newton_move, promised_gain
from ssmd_jax.svm._problem import Array, Model, Problem
from ssmd_jax.svm._rows import Rows

# The sharpness is kept in units of the objective, which is the scale of β on separable data.
_FIRST_SHARPNESS = 10.0, 30.0
_GROWTH = 3.0
_LAST_SHARPNESS = 1e8
_SOLVED = 0.05
_STALE = 4.0
_SEARCH_STEPS = 60


class Finish(NamedTuple):
    model: Model
    dual: Array
    anchor: Array
    level: Array  # the sharpness over the objective
    sharpness: Array


def start_finish(rows: Rows, model: Model, objective: jax.Array) -> Finish:
    anchor = jnp.broadcast_to(
        jnp.minimum(objective, 0.5)[:, None], (len(objective), rows.shape.capacity)
    )
    # A sharp corner saves steps, as long as it still holds several rows for each feature.
    rows_per_feature = rows.total(rows.count.astype(float)) / rows.shape.width
    level = jnp.full_like(objective, jnp.clip(rows_per_feature / 5, *_FIRST_SHARPNESS))
    return Finish(model, anchor, anchor, level, level * objective)


def _line_search(
    rows: Rows, weights: Any, raw: Any, rates: Any, sharpness: Any, terms: Any, start: Any
) -> jax.Array:
    """The t where the smooth objective is least, when t adds t·rates to the margins.

    Its slope, offset + t·curvature − Σ c·rates·clip(raw − t·sharpness·rates, 0, 1), rises and is
    piecewise linear. Newton's method finds the root, inside a bracket that every step narrows.
    """
    offset, curvature, precision = terms
    size = rows.sum(weights * jnp.abs(rates) * jnp.clip(raw, 0, 1)) + jnp.abs(offset)

    def narrow(state: Any) -> Any:
        t, low, high, _, steps = state
        dual = raw - (t * sharpness)[:, None] * rates
        slope = offset + t * curvature - rows.sum(weights * rates * jnp.clip(dual, 0, 1))
        free = (dual > 0) & (dual < 1)
        bend = curvature + sharpness * rows.sum(jnp.where(free, weights * rates**2, 0))
        low, high = jnp.where(slope < 0, t, low), jnp.where(slope > 0, t, high)
        newton = t - slope / bend
        outward = t - jnp.sign(slope) * (1 + 3 * jnp.abs(t))
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward)
        moved = jnp.where((low < newton) & (newton < high), newton, fallback)
        done = ~(jnp.abs(slope) > precision * size) | (newton == t) | (moved == t)
        return jnp.where(done, t, moved), low, high, done, steps + 1

    far = jnp.full_like(start, jnp.inf)
    state = start, -far, far, far < 0, 0
    return lax.while_loop(lambda s: ~s[3].all() & (s[4] < _SEARCH_STEPS), narrow, state)[0]


def _rounding_cost(
    rows: Rows, problem: Problem, model: Model, margins: jax.Array, dual: jax.Array
) -> jax.Array:
    """The gap that would be left if the smooth problem were solved."""
    weights = jnp.abs(problem.signed)
    hinge = rows.sum(weights * jnp.maximum(1 - margins, 0))
    # The certificate trades the hinge for a larger penalty, if stretching w clears every margin.
    least = jnp.clip(rows.min(jnp.where(weights > 0, margins, 1)), 0, 1)
    stretching = problem.l2 / 2 * (model.coef**2).sum(-1) * (1 / least**2 - 1)
    return jnp.fmin(hinge, stretching) - rows.sum(weights * dual * (1 - margins))


def finishing_step(
    rows: Rows,
    problem: Problem,
    moments: Moments,
    finish: Finish,
    seen: tuple[jax.Array, jax.Array],
    active: jax.Array,
    first: jax.Array,
    goal: tuple[jax.Array, jax.Array],
) -> Finish:
    """One Newton step in the `active` lanes. The `first` call only sets up β.

    Args:
        seen: The margins of `finish.model` and Σ c·β·y·x, from its certificate.
        goal: The least objective so far, and the relative gap to reach.
    """
    objective, tol = goal
    (margins, pull), model, l2 = seen, finish.model, problem.l2
    weights, labels = jnp.abs(problem.signed), jnp.sign(problem.signed)
    moving, sharpness = (active & ~first)[:, None], finish.sharpness
    descent = jnp.where(moving, pull - l2[:, None] * model.coef, 0)
    free = moving & (finish.dual > 0) & (finish.dual < 1)
    stiffness = jnp.where(free, weights * sharpness[:, None], 0)

    def solve(lane: Any) -> Any:
        return newton_move(rows, moments, problem.fit_intercept, *lane)

    move, shift = lax.map(solve, (l2, stiffness, descent))
    scores = rows.products(jnp.where(first, model.coef, move), None)[0]
    rates = jnp.where(first, 0, labels * (scores + shift[:, None]))
    margins = jnp.where(first, labels * (scores + model.intercept[:, None]), margins)

    raw = finish.anchor + sharpness[:, None] * (1 - margins)
    terms = l2 * (model.coef * move).sum(-1), l2 * (move**2).sum(-1), 1e-6
    length = _line_search(rows, weights, raw, rates, sharpness, terms, jnp.ones_like(l2))
    margins += length[:, None] * rates

    # What the rounded corners cost in the gap, against what Newton's method still promised.
    dual = jnp.clip(finish.anchor + sharpness[:, None] * (1 - margins), 0, 1)
    model = Model(model.coef + length[:, None] * move, model.intercept + length * shift)
    rounding = _rounding_cost(rows, problem, model, margins, dual)
    scale = rows.sum(weights * dual)
    gain = promised_gain(rows, l2, descent, move, length)
    solved = gain <= _SOLVED * jnp.minimum(rounding, 0.1 * scale)
    renew = moving[:, 0] & solved & (rounding > tol * objective / 2) & (scale > 0)
    anchor = jnp.where(renew[:, None], dual, finish.anchor)
    level = jnp.where(renew, jnp.minimum(finish.level * _GROWTH, _LAST_SHARPNESS), finish.level)
    sharpness = jnp.where(renew, level * scale, sharpness)

    # On separable data the objective falls by orders of magnitude, and the scale of β with it.
    stale = moving[:, 0] & (sharpness > _STALE * level * objective) & (objective > 0)
    fall = jnp.where(stale, level * objective / sharpness, 1)
    anchor, sharpness = anchor * fall[:, None], sharpness * fall

    # The best intercept balances the classes, which makes β feasible.
    raw = anchor + sharpness[:, None] * (1 - margins)
    rates, zero = problem.fit_intercept * labels, jnp.zeros_like(l2)
    lift = _line_search(rows, weights, raw, rates, sharpness, (zero, zero, 1e-14), zero)
    dual = jnp.clip(raw - (lift * sharpness)[:, None] * rates, 0, 1)
    return Finish(model._replace(intercept=model.intercept + lift), dual, anchor, level, sharpness)

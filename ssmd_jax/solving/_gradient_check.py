"""Testing gradients against values of the loss alone.

From a point where a gradient was taken, a short move toward a landmark cannot lower a convex loss
by more than that gradient predicts. Every visit is tested so in two directions. A wrong gradient
can pass, if a kink lies within the move. So once one has failed, the others count only if four
shorter moves change the loss by just what they predict.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core.control import in_any_problem
from ssmd_jax.solving._cuts import rounding
from ssmd_jax.solving._flat_problem import FlatProblem, unless_ended

LOSS_ROUNDINGS = 16
"""A loss may lose digits inside, so its values may be off by this many roundings."""
_LONG_MOVES = 2
_LONG_CHANGE = 30  # The change in the loss that a long move aims at, in least faults that count.
_SHORT_CHANGE = 100  # The same for a short move, in roundings.
_SHORTEST_LONG = 10  # times √eps of the way, so that curvature outweighs a loss's lost digits
_MISMATCH = 0.05  # the share of a change that curvature may explain


class Visits(NamedTuple):
    """Points with the Lagrangian and its gradient, at these multipliers. Axis 1 is the stepsize."""

    points: jax.Array
    values: jax.Array
    gradients: jax.Array
    multipliers: jax.Array


class Verdict(NamedTuple):
    """For each visit, whether the values contradict its gradient, and whether they confirm it.

    Attributes:
        suspect: Whether some gradient of this loss has failed, other than one of zeros. Without
            that, only gradients of zeros are confirmed.
    """

    failed: jax.Array
    confirmed: jax.Array
    suspect: jax.Array


def verdict_on(
    problem: FlatProblem,
    visits: Visits,
    landmarks: jax.Array,
    suspect: jax.Array,
    *,
    steps: jax.Array,
    key: jax.Array,
    negligible: jax.Array,
    wanted: jax.Array | bool,
) -> Verdict:
    """The verdict on all visits.

    Args:
        steps: The step of each row of visits. With `key` it gives the sample that they saw.
        negligible: A fault in the loss's value that does not count.
        suspect: Whether there is already a reason to take the short moves too.
        wanted: If false, nothing is tested.
    """
    points, values, gradients, multipliers = visits
    error = rounding(values, jnp.abs(gradients * points).sum(-1))
    fault, nonzero = negligible + LOSS_ROUNDINGS * error, gradients.any(-1)
    eps = float(jnp.finfo(values.dtype).eps)

    def values_in_row(row: tuple[jax.Array, ...]) -> jax.Array:
        def value(run: jax.Array, x: jax.Array, multipliers: jax.Array) -> jax.Array:
            return problem.lagrangian_value(x, multipliers, problem.draw(key, row[0], run))

        return jax.vmap(value)(jnp.arange(values.shape[1]), *row[1:])

    def unfinished(index: jax.Array, verdict: Verdict) -> jax.Array:
        return wanted & (index < jnp.where(verdict.suspect, len(landmarks), _LONG_MOVES))

    def move(state: tuple[jax.Array, Verdict]) -> tuple[jax.Array, Verdict]:
        index, old = state
        way, long = landmarks[index][None, None] - points, index < _LONG_MOVES
        size = jnp.linalg.norm(gradients * way / fault[..., None], axis=-1) * fault
        aim = jnp.where(long, _LONG_CHANGE * fault, _SHORT_CHANGE * error + fault / _LONG_CHANGE)
        least = jnp.where(long | ~nonzero, _SHORTEST_LONG * eps**0.5, _SHORT_CHANGE * eps)
        share = jnp.clip(jnp.where(size > 0, aim / size, 0), least.astype(size.dtype), 0.5)
        probes = points + share[..., None] * way
        change = jax.lax.map(values_in_row, (steps[: len(values)], probes, multipliers)) - values
        slack, allowed = change - (gradients * (probes - points)).sum(-1), _MISMATCH * share * size
        failed = old.failed | (slack < -allowed - fault)
        afresh = (index == 0) | (index == _LONG_MOVES)
        confirmed = (old.confirmed | afresh) & (jnp.abs(slack) <= allowed) & ~failed
        new = Verdict(failed, confirmed, old.suspect | (failed & nonzero).any())
        return index + 1, unless_ended(unfinished(*state), new, old)

    none = jnp.zeros_like(nonzero)
    start = jnp.zeros((), jnp.int32), Verdict(none, none, suspect)
    return jax.lax.while_loop(lambda state: in_any_problem(unfinished(*state)), move, start)[1]

"""Testing gradients against values of the loss alone.

From the point of a cut, a short move toward a landmark cannot lower a convex loss by more than the
cut predicts. Each cut is tested so in two directions. A wrong gradient can pass, if a kink lies
within the move. So once one has failed, the others count only if four shorter moves change the
loss by just what they predict.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core.control import in_any_problem
from ssmd_jax.solving._cuts import Cuts
from ssmd_jax.solving._flat_problem import FlatProblem, Sample, rounding

LOSS_ROUNDINGS = 16
"""A loss may lose digits inside, so its values may be off by this many roundings."""
_LONG_MOVES = 2
_LONG_CHANGE = 30  # The change in the loss that a long move aims at, in least faults that count.
_SHORT_CHANGE = 100  # The same for a short move, in roundings.
_SHORTEST_LONG = 10  # times √eps of the way, so that curvature outweighs a loss's lost digits
_MISMATCH = 0.05  # the share of a change that curvature may explain


class Verdict(NamedTuple):
    """For each cut, whether values of the loss contradict it, and whether they confirm it."""

    tested: jax.Array
    failed: jax.Array
    confirmed: jax.Array


def verdict_on(
    problem: FlatProblem,
    cuts: Cuts,
    landmarks: jax.Array,
    sample: Sample,
    *,
    newest: jax.Array,
    count: jax.Array,
    negligible: jax.Array,
) -> Verdict:
    """Test `count` cuts, from the one that is numbered `newest` back to the very first ones.

    Args:
        negligible: For each cut, a fault in the loss's value that does not count.
    """
    eps, long = float(jnp.finfo(landmarks.dtype).eps), np.arange(len(landmarks)) < _LONG_MOVES
    values_at = jax.vmap(problem.lagrangian_value, (0, None, None))

    def test(state: tuple[jax.Array, Verdict]) -> tuple[jax.Array, Verdict]:
        age, verdict = state
        slot = (cuts.slot(newest) - age) % len(cuts.points)
        point, (value, gradient), _, multipliers, _ = jax.tree.map(lambda v: v[slot], cuts)
        error = rounding(value, jnp.abs(gradient * point).sum())
        fault, ways = negligible[slot] + LOSS_ROUNDINGS * error, landmarks - point[None]
        sizes = jnp.linalg.norm(gradient[None] * ways / fault, axis=1) * fault
        aims = jnp.where(long, _LONG_CHANGE * fault, _SHORT_CHANGE * error + fault / _LONG_CHANGE)
        least = jnp.where(long | ~gradient.any(), _SHORTEST_LONG * eps**0.5, _SHORT_CHANGE * eps)
        shares = jnp.clip(jnp.where(sizes > 0, aims / sizes, 0), least.astype(sizes.dtype), 0.5)
        probes = point[None] + shares[:, None] * ways
        changes = values_at(probes, multipliers, sample) - value
        slacks = changes - (gradient[None] * (probes - point[None])).sum(1)
        allowed, wanted = _MISMATCH * shares * sizes, age < count
        failed = (slacks < -allowed - fault).any()
        confirmed = ((jnp.abs(slacks) <= allowed) | long).all() & ~failed
        new = Verdict(wanted, wanted & failed, wanted & confirmed)
        return age + 1, jax.tree.map(lambda old, flag: old.at[slot].set(flag), verdict, new)

    none = jnp.zeros(len(cuts.points), bool)
    start = jnp.int32(0), Verdict(none, none, none)
    return jax.lax.while_loop(lambda state: in_any_problem(state[0] < count), test, start)[1]

"""A start at which many pieces of a max tie, as those of a worst case do at params of 0.

A step mends one piece. A run with fewer steps than there are pieces leaves the value as it was,
however long its steps are, so the value says nothing about the stepsize, the metric or the optimum.
"""

import jax
import jax.numpy as jnp

from ssmd_jax.solving._cuts import rounding
from ssmd_jax.solving._gradient_check import Visits

_SOME_WAY, _FAR = 0.01, 0.25  # of the way to a landmark


def judge_ties(
    visits: Visits, moves: jax.Array, *, reach: jax.Array, unbeaten: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether the search is on such a plateau, and for each run whether its steps are too long.

    Args:
        moves: From the anchor to each run's average.
        reach: The size of each entry of the move to a landmark.
        unbeaten: Whether neither this stage nor an earlier one has gained on the start.
    """
    slopes, path = jnp.ptp(visits.gradients, axis=0), jnp.ptp(visits.points, axis=0)
    level = jnp.ptp(visits.values, axis=0) <= rounding(visits.values[0], (slopes * path).sum(-1))
    many_pieces = visits.gradients.any(-1).all(0) & slopes.any(-1)
    travel = jnp.abs(moves).max(axis=1) / reach.max()
    return unbeaten & (level & many_pieces & (travel > _SOME_WAY)).any(), unbeaten & (travel > _FAR)

"""`solve`: a convex problem in, a solution out, with no stepsize to choose."""

from ssmd_jax.solving._api import solve
from ssmd_jax.solving._solution import Solution, Status
from ssmd_jax.solving._stages import NUM_STEPSIZES

__all__ = ["Solution", "solve"]

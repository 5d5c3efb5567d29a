"""`solve`: restarted stages of the method, with several stepsizes side by side."""

from ssmd_jax.solving._api import solve
from ssmd_jax.solving._solution import Solution, Status
from ssmd_jax.solving._stepsize_grid import NUM_STEPSIZES

__all__ = ["Solution", "solve"]

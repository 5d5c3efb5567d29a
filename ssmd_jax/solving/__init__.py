"""`solve`: restarted stages of the method, with several stepsizes side by side."""

from ssmd_jax.solving._api import solve
from ssmd_jax.solving._ladder import NUM_STEPSIZES
from ssmd_jax.solving._solution import Solution, Status

__all__ = ["Solution", "solve"]

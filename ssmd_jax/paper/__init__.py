"""The experiment of the paper's Section 5: its problem, and one call that reruns it."""

from ssmd_jax.paper._problem import UtilityProblem
from ssmd_jax.paper._reproduce import reproduce

__all__ = ["UtilityProblem", "reproduce"]

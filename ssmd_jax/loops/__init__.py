"""Compiled loops over steps and seeds, and ways to read their results."""

from ssmd_jax.loops._checkpoints import minimize_resumable
from ssmd_jax.loops._minimize import minimize, sweep
from ssmd_jax.loops._scan import LoopState, Result, Snapshot
from ssmd_jax.loops._summary import Bands, plot_convergence, summarize
from ssmd_jax.solving import Solution, solve

__all__ = [
    "Bands",
    "LoopState",
    "Result",
    "Snapshot",
    "Solution",
    "minimize",
    "minimize_resumable",
    "plot_convergence",
    "solve",
    "summarize",
    "sweep",
]

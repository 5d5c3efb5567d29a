"""The optax transformations, and the named tuples that are their states."""

from ssmd_jax.transforms._average import AverageState, average_iterates, averaged_params
from ssmd_jax.transforms._baselines import AcSaState, DualAveragingState, ac_sa, dual_averaging
from ssmd_jax.transforms._ssmd import ssmd
from ssmd_jax.transforms._steps import (
    MirrorState,
    ProximalState,
    mirror_step,
    project,
    proximal_step,
)
from ssmd_jax.transforms._stepsize import StepsizeState, scale_by_stepsize

__all__ = [
    "AcSaState",
    "AverageState",
    "DualAveragingState",
    "MirrorState",
    "ProximalState",
    "StepsizeState",
    "ac_sa",
    "average_iterates",
    "averaged_params",
    "dual_averaging",
    "mirror_step",
    "project",
    "proximal_step",
    "scale_by_stepsize",
    "ssmd",
]

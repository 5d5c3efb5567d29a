"""Linear support vector machines in pure JAX, with a proof of how close each is to the optimum."""

from ssmd_jax.svm._api import duality_gap, fit, fit_path, objective
from ssmd_jax.svm._launch import Fit

__all__ = ["Fit", "duality_gap", "fit", "fit_path", "objective"]

"""Any function of a key, run over a grid of settings and over seeds."""

from ssmd_jax.studies._api import study
from ssmd_jax.studies._statistics import Difference, Table
from ssmd_jax.studies._study import Study

__all__ = ["Difference", "Study", "Table", "study"]

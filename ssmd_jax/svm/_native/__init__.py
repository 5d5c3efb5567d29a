"""The native backend: C++ loops over the rows, driven by NumPy on threads."""

from ssmd_jax.svm._native._extension import REMEDY, instruction_set, why_missing
from ssmd_jax.svm._native._run import run, take_chunk

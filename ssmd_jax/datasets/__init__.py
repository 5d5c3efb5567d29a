"""Data files. Needs the `sklearn` extra."""

from ssmd_jax.datasets._libsvm import load_libsvm

__all__ = ["load_libsvm"]

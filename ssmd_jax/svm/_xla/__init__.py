"""The XLA backend: the solver in plain JAX, for any device, mesh or loss."""

from ssmd_jax.svm._xla._devices import mappable
from ssmd_jax.svm._xla._run import run, take_chunk

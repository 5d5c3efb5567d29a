"""Arrays on their way to NumPy and back. NumPy has no random keys, so it gets their bits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils


def is_key(leaf: jax.Array | np.ndarray) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def bits_of(leaf: jax.Array) -> jax.Array:
    """The data of a random key, or any other array as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def from_bits(bits: jax.Array | np.ndarray, like: jax.Array) -> jax.Array | np.ndarray:
    """The inverse of `bits_of`."""
    if not is_key(like):
        return bits
    return jax.random.wrap_key_data(jnp.asarray(bits), impl=jax.random.key_impl(like))


def to_host(leaf: jax.Array) -> np.ndarray:
    """The whole array. If it spans processes, all of them must ask for it."""
    if leaf.is_fully_addressable:
        return np.asarray(bits_of(leaf))
    return multihost_utils.process_allgather(bits_of(leaf), tiled=True)

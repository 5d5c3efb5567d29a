"""An average, put back in the structure of the params after a wrapper has changed it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import PyTree


def _by_name(tree: PyTree) -> list[tuple[tuple[str, ...], jax.Array]]:
    """Each leaf with the keys or attributes that lead to it, whatever the containers' classes."""
    named = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        boxed = path[-1:] == (jax.tree_util.GetAttrKey("value"),)  # as in a Flax variable
        keys = path[:-1] if boxed else path
        named.append((tuple(jax.tree_util.keystr((key,), simple=True) for key in keys), leaf))
    return named


def _unflattened(flat: jax.Array, params: PyTree) -> PyTree | None:
    """The inverse of `optax.flatten`, if the sizes allow it. Leading axes are those of a sweep."""
    shapes, batch = [np.shape(leaf) for leaf in jax.tree.leaves(params)], flat.shape[:-1]
    sizes = [math.prod(shape[len(batch) :]) for shape in shapes]
    if flat.shape != (*batch, sum(sizes)) or any(s[: len(batch)] != batch for s in shapes):
        return None
    pieces = map(jnp.reshape, jnp.split(flat, np.cumsum(sizes)[:-1], axis=-1), shapes)
    return floats.cast_like(vector.structure(params).unflatten(pieces), params)


def shaped_like(average: PyTree, params: PyTree) -> PyTree:
    """`params`, with its average in place of each leaf that has one."""
    if isinstance(params, optax.LookaheadParams) and not isinstance(average, optax.LookaheadParams):
        return optax.LookaheadParams.init_synced(shaped_like(average, params.fast))
    averages, leaves = dict(_by_name(average)), _by_name(params)
    if list(averages) == [()] and (whole := _unflattened(averages[()], params)) is not None:
        return whole
    if unmatched := averages.keys() - dict(leaves).keys():
        raise ValueError(
            f"The state has an average at {list(min(unmatched))}, where the params have no array. "
            "Pass the params that the optimizer was given, or the part of the state that is theirs."
        )
    return vector.structure(params).unflatten([averages.get(name, leaf) for name, leaf in leaves])

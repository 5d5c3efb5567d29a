"""Rows that stay in a memory-mapped file, fetched a block at a time."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core.value import STATIC
from ssmd_jax.svm._problem import Array
from ssmd_jax.svm._rows import BlockRows, Shape

# The compiled code gets a number, not the array, so that it serves the next file too.
_sources: dict[int, tuple[np.ndarray, np.ndarray]] = {}
_handles = itertools.count()


def _fetch(width: int, dtype: np.dtype, handle: Any, positions: Any) -> np.ndarray:
    matrix, order = _sources[int(handle)]
    positions = np.asarray(positions)
    real = positions < len(order)
    block = np.zeros((len(positions), width), dtype)
    block[real, : matrix.shape[1]] = matrix[order[positions[real]]]
    # A callback may run on a thread where x64 is off, and float64 would be narrowed there.
    return block.view(np.uint32).reshape(*block.shape, -1)


class MappedRows(BlockRows):
    dtype: np.dtype = field(metadata=STATIC)
    handle: Array

    def block(self, start: Any, size: int) -> jax.Array:
        return self.take(start + jnp.arange(size, dtype=jnp.int32))

    def take(self, positions: jax.Array) -> jax.Array:
        shape = len(positions), self.shape.width
        words = jax.pure_callback(
            functools.partial(_fetch, self.shape.width, self.dtype),
            jax.ShapeDtypeStruct((*shape, self.dtype.itemsize // 4), jnp.uint32),
            self.handle,
            positions,
        )
        return jax.lax.bitcast_convert_type(words, self.dtype).reshape(shape)


@contextlib.contextmanager
def mapped_rows(matrix: np.ndarray, order: np.ndarray, shape: Shape, dtype: Any) -> Iterator[Any]:
    handle = next(_handles)
    _sources[handle] = np.asarray(matrix), order
    try:
        yield MappedRows(shape, np.int32(len(order)), np.dtype(dtype), np.int32(handle))
    finally:
        del _sources[handle]

"""From the user's matrix to what XLA reads: rows in a fixed shuffle, padded to one of a few sizes.

So a batch is a slice, and data of a nearby size reuses compiled code. Padding has the weight zero.
The same functions serve NumPy on the host and `jax.numpy` in a trace.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax.svm import _inputs
from ssmd_jax.svm._problem import Array, Matrix, Method
from ssmd_jax.svm._solver import FULL_UP_TO, batching

WINDOW = 8
"""A sparse row is cut into windows of this many entries, so that most of its sum is no scatter."""

_SMALL = 2**16  # Matrices up to this size are all held in float64, to share compiled code.
_DENSIFY_UP_TO = 2**20
_MOST_ENTRIES = 2**31 - 2**28
# A size keeps so many leading binary digits and is a multiple of a unit, so that few are compiled.
_ROW_SIZES, _WIDTH_SIZES, _ENTRY_SIZES = (5, 256), (4, 8), (3, 1024)
_LEAST_WIDTH = 16
_NARROW_CHUNK, _WIDE_CHUNK = 512, 128  # rows in a block of a pass, which should stay in the cache
_FEW_ROWS = 2**13  # Fewer are not padded to a whole number of such blocks.
_GROUPS = 32, 512  # A group has about half the windows of a batch, within these.


class Shape(NamedTuple):
    """What the compiled code depends on."""

    rows: int  # padding included: a multiple of `batch`·`run` and of `chunk`
    width: int
    batch: int
    run: int
    chunk: int  # dense rows in a block of a pass
    windows: int  # 0 for dense rows
    group: int  # windows in a block of a batch


class Csr(NamedTuple):
    """A sparse matrix with no repeated entry."""

    values: Array
    columns: Array
    starts: Array


class Windows(NamedTuple):
    values: Array  # (windows, WINDOW), zero beyond the end of a row
    columns: Array
    owners: Array  # the row of each window, which is out of range for padding
    firsts: Array  # the first window of each row, and then the number in use


def _round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def _coarse(size: int, digits: int, unit: int) -> int:
    """Rounded up to so many leading binary digits, and to a multiple of `unit`."""
    return _round_up(size, max(unit, 2 ** (size.bit_length() - digits)))


def shape_for(count: int, width: int, entries: int | None, method: Method) -> Shape:
    """`entries` is None for dense rows."""
    if entries is not None and entries > _MOST_ENTRIES:
        raise ValueError(
            f"X has {entries} nonzeros, and the XLA backend's limit is {_MOST_ENTRIES}. Use the "
            "native backend, or train on parts of it with partial_fit."
        )
    count, width = _coarse(count, *_ROW_SIZES), max(_LEAST_WIDTH, _coarse(width, *_WIDTH_SIZES))
    entries = None if entries is None else _coarse(entries, *_ENTRY_SIZES)
    batch, run = batching(count, width, entries, method.batch_size, method.plain)
    chunk = batch * max(
        1, min(_NARROW_CHUNK if width <= FULL_UP_TO else _WIDE_CHUNK, count) // batch
    )
    if entries is None:
        chunk = batch if count % chunk and count < _FEW_ROWS else chunk
        return Shape(_round_up(count, chunk), width, batch, run, chunk, 0, 0)
    group = min(max(_GROUPS[0], batch * entries // (2 * WINDOW * count)), _GROUPS[1])
    room = _round_up(entries // WINDOW + count, group) + group
    return Shape(_round_up(count, batch * run), width, batch, run, batch, room, group)


def _sources(shape: Shape) -> np.ndarray:
    """The row that goes into each place. Those beyond the last are padding."""
    return np.random.default_rng(0).permutation(shape.rows).astype(np.int32)


def arrange(per_row: Array, shape: Shape, xp: ModuleType) -> Array:
    """The last axis of `per_row`, shuffled and padded as the rows are."""
    padding = [(0, 0)] * (per_row.ndim - 1) + [(0, shape.rows - per_row.shape[-1])]
    return xp.take(xp.pad(per_row, padding), _sources(shape), axis=-1)


def restore(per_row: Array, shape: Shape, count: int, xp: ModuleType) -> Array:
    """The inverse of `arrange`."""
    return xp.take(per_row, np.argsort(_sources(shape))[:count].astype(np.int32), axis=-1)


def _storage_dtype(dtype: np.dtype, size: int) -> type:
    narrow = np.can_cast(dtype, np.float32) or np.dtype(dtype).itemsize <= 2
    return np.float32 if narrow and size > _SMALL else np.float64


def windows(X: Csr, shape: Shape, xp: ModuleType) -> Windows:
    starts, lengths = arrange(
        xp.stack([X.starts[:-1], xp.diff(X.starts)]).astype(np.int32), shape, xp
    )
    ends = xp.cumsum((lengths + WINDOW - 1) // WINDOW, dtype=np.int32)
    firsts, every = xp.pad(ends, (1, 0)), xp.arange(shape.windows, dtype=np.int32)
    if xp is np:
        owners = np.searchsorted(ends, every, side="right").astype(np.int32)
    else:
        owners = (
            jnp.zeros(shape.windows, np.int32).at[ends].add(1, mode="drop").cumsum(dtype=np.int32)
        )
    row = xp.minimum(owners, shape.rows - 1)
    offsets = ((every - firsts[row]) * WINDOW)[:, None] + xp.arange(WINDOW, dtype=np.int32)[None]
    places = xp.where(offsets < lengths[row, None], starts[row, None] + offsets, len(X.values))
    values = xp.pad(X.values.astype(_storage_dtype(X.values.dtype, len(X.values))), (0, 1))
    return Windows(
        values[places], xp.pad(X.columns.astype(np.int32), (0, 1))[places], owners, firsts
    )


def lay_out_traced(
    X: jax.Array | Csr, count: int, width: int, method: Method
) -> tuple[Shape, Array]:
    """The shape, and the dense block or the `Windows`."""
    if isinstance(X, Csr):
        shape = shape_for(count, width, len(X.values), method)
        return shape, windows(X, shape, jnp)
    shape = shape_for(count, width, None, method)
    block = X.at[_sources(shape)].get(mode="fill", fill_value=0)
    block = block.astype(_storage_dtype(X.dtype, shape.rows * shape.width))
    return shape, jnp.pad(block, ((0, 0), (0, shape.width - width)))


def lay_out_on_host(X: Matrix, method: Method) -> tuple[Shape, Array]:
    """The same for a NumPy array, or a CSR matrix.

    A sparse matrix that is small or half full is held as a dense one.
    """
    if not isinstance(X, np.ndarray) and not X.has_canonical_format:
        X = _inputs.without_repeats(X)
    count, width = X.shape
    shape = shape_for(count, width, None, method)
    sparse, size = not isinstance(X, np.ndarray), shape.rows * shape.width
    if sparse and size > _DENSIFY_UP_TO and count * width > 2 * X.nnz:
        shape = shape_for(count, width, X.nnz, method)
        return shape, windows(Csr(X.data[: X.nnz], X.indices[: X.nnz], X.indptr), shape, np)
    block: np.ndarray = np.zeros((shape.rows, shape.width), _storage_dtype(X.dtype, size))
    places, step = np.argsort(_sources(shape))[:count], max(1, 2**20 // width)
    for first in range(0, count, step):
        part = X[first : first + step]
        block[places[first : first + step], :width] = part.toarray() if sparse else part
    return shape, block

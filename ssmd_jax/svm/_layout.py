"""From the user's matrix to `Rows`: one shuffle, and padding to one of a few sizes."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax.svm._host import aligned_zeros, cut, in_parts
from ssmd_jax.svm._mapped import mapped_rows
from ssmd_jax.svm._rows import DenseRows, Rows, Shape
from ssmd_jax.svm._sparse import WIDTH, SparseRows

_SMALL = 2**16
"""Matrices with no more entries than this are all held as dense float64, to share compiled code."""

_DENSIFY_UP_TO = 2**20
_MAP_FROM = 2**20
_MOST_ENTRIES = 2**31 - 2**20


class Csr(NamedTuple):
    """A traced sparse matrix with no repeated entry."""

    values: jax.Array
    columns: jax.Array
    row_starts: jax.Array


def is_scipy_sparse(X: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def is_jax_sparse(X: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(X, module.BCOO | module.BCSR)


def is_mapped(X: Any) -> bool:
    """Whether `X` is a memory-mapped file, or a view of one."""
    while isinstance(X, np.ndarray):
        if isinstance(X, np.memmap) and X.filename is not None:
            return True
        X = X.base
    return False


def _round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def shuffle(count: int) -> np.ndarray:
    """The order of the rows. It is fixed, so that it is the same inside `jit` and outside."""
    return np.random.default_rng(0).permutation(count).astype(np.int32)


def shape_for(count: int, width: int, batch: int | None, axis: str | None = None) -> Shape:
    capacity = max(512, _round_up(count, max(512, 2 ** (count.bit_length() - 3))))
    if batch is None:
        batch = min(256, 2 ** ((capacity.bit_length() + 1) // 2))
    batch = min(batch, capacity)
    block = 512 if width <= 256 else 128
    chunk = batch * max(1, block // batch)
    return Shape(_round_up(capacity, chunk), max(width, 16), batch, chunk, axis)


def arrange(per_row: Any, order: np.ndarray, shape: Shape, xp: Any = np) -> Any:
    """The last axis of `per_row`, shuffled and padded as the rows are."""
    return xp.pad(xp.take(per_row, order, axis=-1), ((0, 0), (0, shape.capacity - len(order))))


def restore(per_row: Any, order: np.ndarray, xp: Any = np) -> Any:
    """The inverse of `arrange`."""
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order), dtype=order.dtype)
    return xp.take(per_row, inverse, axis=-1)


def _storage_dtype(dtype: Any) -> type:
    """The narrower float that holds every value of `dtype` exactly."""
    narrow = np.can_cast(dtype, np.float32) or np.dtype(dtype).itemsize <= 2
    return np.float32 if narrow else np.float64


def _dense_rows(X: Any, order: np.ndarray, shape: Shape) -> DenseRows:
    dtype = _storage_dtype(X.dtype)
    if shape.capacity * shape.width <= _SMALL:
        dtype = np.float64
    matrix = aligned_zeros((shape.capacity, shape.width), dtype)
    count, width = X.shape
    places = restore(np.arange(count), order)

    def copy(part: slice) -> None:
        if is_scipy_sparse(X):
            matrix[part, :width] = X[order[part]].toarray()
        elif X.flags.c_contiguous and X.dtype == dtype and width == shape.width:
            np.take(X, order[part], axis=0, out=matrix[part], mode="clip")
        else:  # Reading in the stored order is the fast way for columns, as a DataFrame has them.
            matrix[places[part], :width] = X[part]

    in_parts(copy, count, width)
    return DenseRows(shape, np.int32(count), jax.device_put(matrix))


def _sparse_sizes(shape: Shape, entries: int) -> tuple[int, int]:
    """The windows in a group, and the room for windows."""
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"X has {entries} nonzeros, and the limit is {_MOST_ENTRIES}. Train on parts of it "
            "with partial_fit."
        )
    # A size just off a power of two, since data sets often have round sizes.
    room = 9 * 2 ** max(10, (entries // 9).bit_length())
    per_batch = shape.batch * max(1, room // (shape.capacity * WIDTH))
    group = min(512, max(32, per_batch // 2))
    return group, _round_up(room // WIDTH + shape.capacity, group) + group


def _first_windows(lengths: Any, xp: Any) -> Any:
    counts = (lengths + (WIDTH - 1)) // WIDTH
    return xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(counts, dtype=np.int32)])


def _sparse_rows(X: Any, order: np.ndarray, shape: Shape) -> SparseRows:
    group, room = _sparse_sizes(shape, X.nnz)
    row_starts, lengths = arrange(np.stack([X.indptr[:-1], np.diff(X.indptr)]), order, shape)
    first = _first_windows(lengths, np)
    counts, used = np.diff(first), int(first[-1])
    starts = np.repeat(row_starts - first[:-1].astype(np.int64) * WIDTH, counts)
    starts += np.arange(0, used * WIDTH, WIDTH)
    columns = aligned_zeros((room, WIDTH), np.int32)
    values = aligned_zeros((room, WIDTH), _storage_dtype(X.dtype))
    owners = aligned_zeros((room,), np.int32)
    owners[:used] = np.repeat(np.arange(shape.capacity, dtype=np.int32), counts)
    cut(X.indices[: X.nnz], starts, columns)
    cut(X.data[: X.nnz], starts, values)
    in_last_window = lengths % WIDTH
    for length in range(1, WIDTH):
        values[first[1:][in_last_window == length] - 1, length:] = 0
    arrays = jax.device_put([columns, values, owners, first])
    return SparseRows(shape, np.int32(len(order)), group, *arrays)


@contextlib.contextmanager
def host_rows(X: Any, batch: int | None, densify: Any = None) -> Iterator[tuple[Rows, np.ndarray]]:
    """The rows of a NumPy array or of a canonical CSR matrix, and their order. Needs x64.

    Unless `densify` decides it, a sparse matrix that is small or half full is held as a dense one.
    """
    count, width = X.shape
    order, shape = shuffle(count), shape_for(count, width, batch)
    if is_scipy_sparse(X):
        small = shape.capacity * shape.width <= _DENSIFY_UP_TO
        if (small or count * width <= 2 * X.nnz) if densify is None else densify:
            yield _dense_rows(X, order, shape), order
        else:
            yield _sparse_rows(X, order, shape), order
    elif is_mapped(X) and X.size >= _MAP_FROM:
        with mapped_rows(X, order, shape, _storage_dtype(X.dtype)) as rows:
            yield rows, order
    else:
        yield _dense_rows(X, order, shape), order


def traced_rows(X: Any, count: int, width: int, batch: Any, axis: Any) -> tuple[Rows, np.ndarray]:
    """The rows of a traced array or `Csr`, and their order. Needs x64."""
    order, shape = shuffle(count), shape_for(count, width, batch, axis)
    if not isinstance(X, Csr):
        dtype = np.float64 if shape.capacity * shape.width <= _SMALL else _storage_dtype(X.dtype)
        padding = (0, shape.capacity - count), (0, shape.width - width)
        return DenseRows(shape, jnp.int32(count), jnp.pad(X[order].astype(dtype), padding)), order
    group, room = _sparse_sizes(shape, len(X.values))
    bounds = jnp.stack([X.row_starts[:-1], jnp.diff(X.row_starts)]).astype(np.int32)
    row_starts, lengths = arrange(bounds, order, shape, jnp)
    first, rows = _first_windows(lengths, jnp), jnp.arange(shape.capacity, dtype=np.int32)
    owners = jnp.repeat(rows, jnp.diff(first), total_repeat_length=room)
    offsets = (
        jnp.arange(room * WIDTH).reshape(room, WIDTH) - first[owners, None].astype(int) * WIDTH
    )
    real = offsets < lengths[owners, None]
    places = jnp.where(real, row_starts[owners, None] + offsets, len(X.values))
    columns, values = (
        jnp.pad(array.astype(dtype), (0, 1))[places]
        for array, dtype in ((X.columns, np.int32), (X.values, _storage_dtype(X.values.dtype)))
    )
    return SparseRows(shape, jnp.int32(count), group, columns, values, owners, first), order

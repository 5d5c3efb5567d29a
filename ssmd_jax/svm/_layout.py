"""From the user's matrix to `Rows`: one shuffle, and padding to one of a few sizes."""

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax.svm._mapped import mapped_rows
from ssmd_jax.svm._rows import DenseRows, Rows, Shape
from ssmd_jax.svm._sparse import WIDTH, SparseRows

_SMALL = 2**16
"""Matrices with no more entries than this are all held as dense float64, to share compiled code."""

_DENSIFY_UP_TO = 2**20
_MAP_FROM = 2**20
_COPY_ENTRIES = 2**18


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


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX takes such an array without a copy, and pages that are never touched cost nothing."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def _storage_dtype(dtype: Any) -> type:
    """The narrower float that holds every value of `dtype` exactly."""
    narrow = np.can_cast(dtype, np.float32) or np.dtype(dtype).itemsize <= 2
    return np.float32 if narrow else np.float64


def _dense_rows(X: Any, order: np.ndarray, shape: Shape) -> DenseRows:
    dtype = _storage_dtype(X.dtype)
    if shape.capacity * shape.width <= _SMALL:
        dtype = np.float64
    matrix = _aligned_zeros((shape.capacity, shape.width), dtype)
    count, width = X.shape
    step = max(1, _COPY_ENTRIES // width)
    if is_scipy_sparse(X):
        for start in range(0, count, step):
            part = X[order[start : start + step]].toarray()
            matrix[start : start + len(part), :width] = part
    elif X.flags.c_contiguous and X.dtype == dtype and width == shape.width:
        np.take(X, order, axis=0, out=matrix[:count], mode="clip")
    else:  # Reading in the stored order is the fast way for columns, as a DataFrame has them.
        places = restore(np.arange(count), order)
        for start in range(0, count, step):
            matrix[places[start : start + step], :width] = X[start : start + step]
    return DenseRows(shape, np.int32(count), jax.device_put(matrix))


def _sparse_sizes(shape: Shape, entries: int) -> tuple[int, int, int]:
    """The windows in a group, and the room for entries and for windows."""
    # A size just off a power of two, since data sets often have round sizes.
    room = 9 * 2 ** max(10, (entries // 9).bit_length())
    if room >= 2**31 - 2**20:
        room = 2**31 - 2**20
        if entries > room:
            raise ValueError(
                f"X has {entries} nonzeros, and the limit is {room}. Train on parts of it with "
                "partial_fit."
            )
    per_batch = shape.batch * max(1, room // (shape.capacity * WIDTH))
    group = min(256, max(32, per_batch // 2))
    windows = _round_up(room // WIDTH + shape.capacity, group) + group
    return group, _round_up(room, group * WIDTH) + WIDTH, windows


def _windows(row_starts: Any, lengths: Any, room: int, xp: Any) -> list[Any]:
    """The tables of `SparseRows`, for rows that are already padded to the capacity."""
    counts = (lengths + (WIDTH - 1)) // WIDTH
    first = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(counts, dtype=np.int32)])
    rows = xp.arange(len(lengths), dtype=np.int32)
    if xp is np:
        owners: Any = np.repeat(rows, counts)
    else:
        owners = jnp.repeat(rows, counts, total_repeat_length=room)
    offsets = (xp.arange(len(owners), dtype=np.int32) - first[owners]) * WIDTH
    inside = xp.clip(lengths[owners] - offsets, 0, WIDTH)
    tables = xp.where(inside > 0, row_starts[owners] + offsets, 0), inside, owners
    return [*(xp.pad(table.astype(np.int32), (0, room - len(table))) for table in tables), first]


def _sparse_rows(X: Any, order: np.ndarray, shape: Shape) -> SparseRows:
    group, room, windows = _sparse_sizes(shape, X.nnz)
    columns = _aligned_zeros((room,), np.int32)
    values = _aligned_zeros((room,), _storage_dtype(X.dtype))
    lengths = arrange(np.diff(X.indptr)[None].astype(np.int32), order, shape)[0]
    row_starts = np.cumsum(lengths, dtype=np.int32) - lengths
    step = max(1, _COPY_ENTRIES * len(order) // max(1, X.nnz))
    for start in range(0, len(order), step):
        part = X[order[start : start + step]]
        place = slice(row_starts[start], row_starts[start] + part.nnz)
        columns[place], values[place] = part.indices, part.data
    arrays = jax.device_put([columns, values, *_windows(row_starts, lengths, windows, np)])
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
    group, room, windows = _sparse_sizes(shape, len(X.values))
    bounds = jnp.stack([X.row_starts[:-1], jnp.diff(X.row_starts)]).astype(np.int32)
    row_starts, lengths = arrange(bounds, order, shape, jnp)
    tables = _windows(row_starts, lengths, windows, jnp)
    stored = jnp.arange(len(X.values)) < X.row_starts[-1]
    columns, values = (
        jnp.pad(jnp.where(stored, array, 0).astype(dtype), (0, room - len(array)))
        for array, dtype in ((X.columns, np.int32), (X.values, _storage_dtype(X.values.dtype)))
    )
    return SparseRows(shape, jnp.int32(count), group, columns, values, *tables), order

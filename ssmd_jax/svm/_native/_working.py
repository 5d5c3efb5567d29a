"""Working copies of a matrix, on which steps on single rows are quicker.

A copy poses the same problem in other coordinates, up to rounding. The model that comes of it is
mapped back and certified on the user's own rows, so no copy has to be exact.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssmd_jax.svm._native import _extension
from ssmd_jax.svm._native._data import NativeData
from ssmd_jax.svm._native._matrix import NativeMatrix

_JITTER = 1e-11  # of a Gram matrix's diagonal, added so that repeated rows can be factorised
_CACHED = 2**18  # entries. Steps on more wait for memory, so they get them in float32.
_COMMON = 255  # Columns with more uses are not told apart, so that one byte sorts them.
_WIDE = 2000  # features. Fewer fit the cache as they are.
_LONG = 32  # entries. Steps on shorter rows are bound by their branches, and not by the cache.
_MANY_SINGLES = 1 / 4  # With more columns than this for each entry, many are used only once.


class Working(NamedTuple):
    """The copy, and the way back from it. Each array has the matrices on axis 0."""

    kernel: Any
    width: int
    entries: int  # of one matrix
    squared_norms: np.ndarray
    centre: np.ndarray | None = None  # what was subtracted from every row
    restore: Callable[[np.ndarray], np.ndarray] = lambda coef: coef
    float32: bool = False  # whether steps gain from weights in float32


def as_given(data: NativeData) -> Working:
    matrix = data.matrix
    return Working(matrix.kernel, matrix.width, matrix.entries // data.matrices, data.squared_norms)


def centred(dense: np.ndarray, fit_intercept: bool) -> Working:
    """An intercept absorbs the mean row, which would otherwise tie all the steps together."""
    centre = dense.mean(1) if fit_intercept else None
    rows: np.ndarray = np.empty(dense.shape, np.float32 if dense[0].size > _CACHED else float)
    np.subtract(dense, 0 if centre is None else centre[:, None], out=rows)
    rows = rows.reshape(-1, dense.shape[2])
    kernel, norms = _extension.kernels.Matrix.dense(rows), np.vecdot(rows, rows).astype(float)
    return Working(kernel, rows.shape[1], dense[0].size, norms, centre)


def factored(data: NativeData, dense: np.ndarray | None, fit_intercept: bool) -> Working | None:
    """The triangle L for which L·Lᵀ is the Gram matrix of the rows, or None if that fails.

    With L2 alone, the weights are a combination of the rows. L holds the rows in an orthonormal
    basis of their span, so a step costs half the number of rows, however many features there are.
    """
    matrix, count, centre = data.matrix, data.count, None
    if dense is None:
        rows, gram = matrix.X, np.zeros((count, count))
        matrix.kernel.row_gram(np.ones(matrix.width), gram, matrix.workers.poll)
    else:
        centre = dense.mean(1) if fit_intercept else None
        rows = dense[0] if centre is None else dense[0] - centre
        gram = rows @ rows.T
    norms = gram.diagonal() * (1 + _JITTER) + _JITTER**2 * gram.diagonal().mean()
    np.fill_diagonal(gram, norms)
    try:
        triangle = np.linalg.cholesky(gram)
        inverse = np.linalg.inv(triangle)
    except np.linalg.LinAlgError:
        return None
    kernel = _extension.kernels.Matrix.lower_triangle(triangle)
    return Working(kernel, count, count**2 // 2, norms, centre, lambda coef: coef @ inverse @ rows)


def gains_from_packing(matrix: NativeMatrix) -> bool:
    """Whether the steps on these rows would win back the two passes that packing takes."""
    long, many_singles = (
        matrix.entries > _LONG * matrix.count,
        matrix.width > _MANY_SINGLES * matrix.entries,
    )
    return matrix.is_sparse and matrix.width > _WIDE and (long or many_singles)


def _room(dtype: type, ends: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Values, columns and starts for sparse rows, given the entries up to each span's end."""
    starts = np.zeros(ends[-1] + 1, np.int32)
    starts[ends] = totals
    return np.empty(totals[-1], dtype), np.empty(totals[-1], np.int32), starts


def packed(data: NativeData) -> Working:
    """Sparse rows in float32, with the most used columns first so that they share the cache.

    With L2 alone, the columns that only one row uses act as one, whose entry is their norm.
    """
    matrix, count = data.matrix, data.count
    spans = matrix.spans(output=matrix.width)
    in_spans = matrix.column_uses(spans)
    uses = in_spans.sum(0, np.int32)
    shared, single = np.flatnonzero(uses > 1), uses == 1
    rarity = ~np.minimum(uses[shared], _COMMON).astype(np.uint8)
    shared = shared[np.argsort(rarity, kind="stable")]
    slots = np.full(matrix.width, -1, np.int32)
    slots[shared] = np.arange(len(shared), dtype=np.int32)

    # Each row loses its single entries and gains one, so each span knows where it ends.
    ends = np.array(spans)[:, 1]
    lost = np.cumsum([np.count_nonzero(single & (own > 0)) for own in in_spans])
    kept = _room(np.float32, ends, matrix.X.indptr[ends] - lost + ends)
    shares, columns, starts = folded = _room(np.float64, ends, lost)
    arguments = slots, len(shared), kept, folded, matrix.workers.poll
    matrix.workers.map(lambda span: matrix.kernel.pack(*span, *arguments), spans)

    def restore(packed_coef: np.ndarray) -> np.ndarray:
        coef = np.zeros((len(packed_coef), matrix.width))
        coef[:, shared] = packed_coef[:, : len(shared)]
        coef[:, columns] = packed_coef[:, len(shared) :].repeat(np.diff(starts), 1) * shares
        return coef

    width, entries = len(shared) + count, len(kept[0])
    kernel = _extension.kernels.Matrix.csr(*kept, width)
    return Working(
        kernel, width, entries, data.squared_norms, None, restore, entries > _LONG * count
    )

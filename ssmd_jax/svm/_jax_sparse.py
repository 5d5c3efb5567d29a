"""JAX's sparse matrices as SciPy's, with NumPy alone so that it works inside a callback."""

import math

import numpy as np

from ssmd_jax.svm._problem import Matrix


def _within(indices: np.ndarray, limit: int) -> bool:
    """Read as unsigned, a negative index is a huge one, so one pass finds both."""
    signed_limit = min(limit, np.iinfo(indices.dtype).max + 1)
    return int(indices.view(f"u{indices.itemsize}").max(initial=0)) < signed_limit


def _rows_of(starts: np.ndarray, entries: int) -> np.ndarray:
    """The row of each entry. It is beyond the last for padding, and −1 if `starts` are broken."""
    matrices, starts = len(starts), starts.astype(np.int64)
    sound = (starts[:, 0] == 0) & (np.diff(starts) >= 0).all(1) & (starts[:, -1] <= entries)
    ends = np.clip(starts[:, 1:], 0, entries) + (entries + 1) * np.arange(matrices)[:, None]
    ending = np.bincount(ends.ravel(), minlength=matrices * (entries + 1)).reshape(matrices, -1)
    return np.where(sound[:, None], ending[:, :-1].cumsum(1), -1)


def to_csr(X: Matrix, axes: tuple[int, ...] = ()) -> tuple[Matrix, bool]:
    """A BCOO or a BCSR as a CSR matrix, and whether its indices were sound.

    With `axes`, its arrays begin with those of a `vmap`, and the matrices come one below the other.
    An entry whose index is broken becomes a NaN in the first row of its matrix.
    """
    from scipy import sparse  # JAX depends on SciPy.

    (count, width), matrices = X.shape, math.prod(axes)

    def each(array: np.ndarray) -> np.ndarray:
        own = np.shape(array)[len(axes) :]
        return np.broadcast_to(array, axes + own).reshape(matrices, *own)

    values = each(X.data)
    values = values.astype(np.float32) if values.itemsize <= 2 else values
    if hasattr(X, "indptr"):
        columns, starts = each(X.indices), each(X.indptr)
        whole = matrices == 1 and starts[0, 0] == 0 and starts[0, -1] == columns.size
        if whole and (starts[0, 1:] >= starts[0, :-1]).all() and _within(columns, width):
            return sparse.csr_array((values[0], columns[0], starts[0]), X.shape), True
        rows = _rows_of(starts, columns.shape[1])
    else:
        rows, columns = np.ascontiguousarray(np.moveaxis(each(X.indices), -1, 0))

    index = np.int32 if max(matrices * count, values.size) < 2**31 else np.int64
    firsts, sound = count * np.arange(matrices, dtype=index)[:, None], True
    if _within(rows, count) and _within(columns, width):
        values, rows, columns = values.ravel(), (rows + firsts).ravel(), columns.ravel()
    else:
        broken = (rows < 0) | (columns < 0)
        real = broken | ((rows < count) & (columns < width))  # JAX pads with indices out of range.
        if not (sound := not broken.any()):
            values, rows, columns = (
                np.where(broken, np.nan, values),
                rows * ~broken,
                columns * ~broken,
            )
        values, rows, columns = values[real], (rows + firsts)[real], columns[real]
    rows, columns = rows.astype(index, copy=False), columns.astype(index, copy=False)
    shape = matrices * count, width
    if (rows[1:] < rows[:-1]).any():
        return sparse.coo_array((values, (rows, columns)), shape).tocsr(), sound
    starts = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=index)).astype(index)
    return sparse.csr_array((values, columns, starts), shape), sound

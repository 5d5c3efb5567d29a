"""Sparse matrices of SciPy and of JAX, as arguments of a compiled program."""

import jax
import jax.numpy as jnp

from ssmd_jax._core import checks
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._problem import Array, Matrix
from ssmd_jax.svm._xla._layout import Csr


def _in_order(entries: Matrix) -> tuple[jax.Array, jax.Array]:
    """The values and indices of a BCOO, row by row and with no repeats.

    Sorting costs several fits, and most matrices are in order without saying so.
    """

    def ordered() -> tuple[jax.Array, jax.Array]:
        summed = entries.sum_duplicates(nse=entries.nse)
        summed = summed if summed.indices_sorted else summed.sort_indices()
        return summed.data, summed.indices.astype(entries.indices.dtype)

    (rows, columns), (next_rows, next_columns) = entries.indices[:-1].T, entries.indices[1:].T
    rising = (next_rows > rows) | ((next_rows == rows) & (next_columns > columns))
    return jax.lax.cond(rising.all(), lambda: (entries.data, entries.indices), ordered)


def as_argument(X: Matrix) -> Array | Csr:
    """A matrix as compiled code takes it."""
    if not (_inputs.is_jax_sparse(X) or _inputs.is_scipy_sparse(X)):
        return X
    if not checks.is_traced(X):
        X = _inputs.without_repeats(_inputs.on_host(X))
        return Csr(X.data, X.indices, X.indptr)
    sound = (X.indices >= 0).all()
    if hasattr(X, "indptr"):
        rising = (X.indptr[1:] >= X.indptr[:-1]).all()
        sound &= rising & (X.indptr[0] == 0) & (X.indptr[-1] <= X.nse)
    data, indices = _in_order(X.to_bcoo() if hasattr(X, "to_bcoo") else X)
    rows, columns = indices.T
    # JAX pads with indices out of range.
    values, columns = jnp.where(columns < X.shape[1], data, 0), columns.clip(0, X.shape[1] - 1)
    starts = jnp.searchsorted(rows, jnp.arange(X.shape[0] + 1, dtype=rows.dtype))
    # A broken matrix becomes one whose first row is NaN.
    broken = (jnp.arange(len(starts)) > 0).astype(starts.dtype)
    return Csr(jnp.where(sound, values, jnp.nan), columns, jnp.where(sound, starts, broken))

"""Checks of the user's data, and its conversion to the forms that the layout takes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks
from ssmd_jax.svm._layout import Csr, is_jax_sparse, is_scipy_sparse


def as_array(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value)


def check_matrix(X: Any) -> Any:
    """`X` as an array or a sparse matrix of real numbers, with two axes that are not empty."""
    if not (is_scipy_sparse(X) or is_jax_sparse(X) or isinstance(X, np.ndarray)):
        X = as_array(X)
    if len(X.shape) != 2:
        raise ValueError(
            f"X must have one row per example, got shape {X.shape}. For a single feature, use "
            "X.reshape(-1, 1)."
        )
    if 0 in X.shape:
        missing = "rows" if X.shape[0] == 0 else "features"
        raise ValueError(f"X has no {missing}: its shape is {X.shape}. Check how it was loaded.")
    if max(X.shape) >= 2**31 - 2**28:
        raise ValueError(f"X has shape {X.shape}, and the limit on either is {2**31 - 2**28 - 1}.")
    if np.dtype(X.dtype).kind not in "biufV":
        raise TypeError(f"X must hold real numbers, got {X.dtype}. Encode or convert its columns.")
    if is_jax_sparse(X) and (X.n_batch or X.n_dense):
        raise ValueError("X must be sparse in both axes. Use n_batch=0 and n_dense=0.")
    return X


def on_host(X: Any) -> Any:
    """A concrete matrix as a NumPy array or as a CSR matrix with no repeated entry."""
    if is_jax_sparse(X):
        from scipy import sparse  # JAX depends on SciPy.

        entries = X.to_bcoo() if hasattr(X, "to_bcoo") else X
        values, (rows, columns) = np.asarray(entries.data), np.asarray(entries.indices).T
        real = (rows < X.shape[0]) & (columns < X.shape[1])  # JAX pads with indices out of range.
        values = values[real].astype(np.float32 if values.itemsize <= 2 else values.dtype)
        X = sparse.coo_array((values, (rows[real], columns[real])), shape=X.shape)
    if not is_scipy_sparse(X):
        return X if type(X) in (np.ndarray, np.memmap) else np.asarray(X)
    X = X.tocsr()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def in_graph(X: Any) -> Any:
    """A matrix as a JAX array or a `Csr`."""
    if not (is_jax_sparse(X) or is_scipy_sparse(X)):
        return X if isinstance(X, jax.Array) else jnp.asarray(X)
    if not checks.is_traced(X):
        X = on_host(X)
        return Csr(*map(jnp.asarray, (X.data, X.indices, X.indptr)))
    entries = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    entries = entries.sum_duplicates(nse=entries.nse).sort_indices()
    rows, columns = entries.indices.T
    bounds = jnp.arange(X.shape[0] + 1, dtype=rows.dtype)
    return Csr(entries.data, columns, jnp.searchsorted(rows, bounds))


def check_per_row(name: str, values: Any, count: int) -> Any:
    values = as_array(values)
    if values.shape != (count,):
        raise ValueError(
            f"{name} must have one entry for each of the {count} rows of X, got shape "
            f"{values.shape}."
        )
    return values


def check_weights(sample_weight: Any, count: int) -> Any:
    if sample_weight is None:
        return np.ones(count)
    weights = check_per_row("sample_weight", sample_weight, count)
    checks.nonnegative("sample_weight", weights)
    if checks.is_readable(weights) and not np.any(np.asarray(weights)):
        raise ValueError("Every sample_weight is zero. Give some rows a positive weight.")
    return weights


def check_labels(y: Any, count: int) -> Any:
    y = check_per_row("y", y, count)
    if checks.is_readable(y):
        values = np.asarray(y)
        numeric = values.dtype.kind in "biufV"
        if not numeric or not any(((values == 1) | (values == low)).all() for low in (-1, 0)):
            raise ValueError(
                f"y must hold −1 and 1, or 0 and 1, got {np.unique(values)[:5].tolist()}. For "
                "other labels or more classes, use estimators.SSMDClassifier."
            )
    return y


def check_two_classes(y: Any, weights: Any) -> None:
    if checks.is_readable(y, weights):
        positive = np.asarray(y)[np.asarray(weights) > 0] > 0
        if positive.all() or not positive.any():
            raise ValueError("y has one class only. An SVM needs weighted rows of both classes.")


def refuse_matrix(X: Any) -> None:
    """Say why the squares of a host matrix do not have a finite sum."""
    step = max(1, 2**22 // X.shape[1])
    if is_scipy_sparse(X):
        found = np.flatnonzero(~np.isfinite(X.data))[:1]
        places = [(np.searchsorted(X.indptr, i, "right") - 1, X.indices[i]) for i in found]
    else:
        parts = ((start, X[start : start + step]) for start in range(0, len(X), step))
        cells = (
            (start + i, j) for start, part in parts for i, j in np.argwhere(~np.isfinite(part))
        )
        places = [cell for _, cell in zip(range(1), cells, strict=False)]
    for row, column in places:
        kind = "NaN" if np.isnan(X[row, column]) else "infinity"
        raise ValueError(
            f"X contains {kind}, first at row {row}, column {column}. Drop or impute such values, "
            "for example with sklearn.impute.SimpleImputer."
        )
    raise ValueError("X has values too large to square in float64. Rescale its columns.")

"""Products of any matrix with the weights of models, in plain and differentiable JAX."""

import sys
from typing import Any

import jax
import jax.numpy as jnp

from ssmd_jax._core import floats


def is_scipy_sparse(X: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def is_jax_sparse(X: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(X, module.BCOO | module.BCSR)


def scores_of(X: Any, coef: Any, intercept: Any, *, absolute: bool = False) -> jax.Array:
    """<x, w> + b, with the rows on the last axis and the other axes of `coef` before it.

    Args:
        absolute: Whether to take the size of each entry of x.
    """
    coef, sparse = floats.real(coef), is_scipy_sparse(X) or is_jax_sparse(X)
    X = X if sparse else floats.real(X)
    if len(X.shape) != 2 or X.shape[1] != coef.shape[-1]:
        raise ValueError(
            f"X must have one row per example and the model's {coef.shape[-1]} features, got shape "
            f"{X.shape}. For a single example, use x.reshape(1, -1)."
        )
    if not sparse:
        X = jnp.abs(X) if absolute else X
        return jnp.inner(coef, X, precision=floats.HIGHEST) + floats.real(intercept)[..., None]
    if is_scipy_sparse(X):
        entries = X.tocoo()
        values, rows, columns = entries.data, entries.row, entries.col
    else:
        entries = X.to_bcoo() if hasattr(X, "to_bcoo") else X
        values, (rows, columns) = entries.data, entries.indices.T
    values = abs(values) if absolute else values
    # JAX pads with indices out of range.
    terms = jnp.moveaxis(coef, -1, 0).at[columns].get(mode="fill", fill_value=0)
    terms *= jnp.expand_dims(floats.real(values), range(1, coef.ndim))
    sums = jax.ops.segment_sum(terms, rows, X.shape[0])
    return jnp.moveaxis(sums, 0, -1) + floats.real(intercept)[..., None]

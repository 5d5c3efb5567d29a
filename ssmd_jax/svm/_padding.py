"""Rows of weight zero, which may hold anything: they pad the problems of a `vmap` to one size.

Only what is not valid in them is replaced, since the derivative in a row's weight needs the rest.
"""

import copy
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._problem import AnyLoss, Array, Matrix
from ssmd_jax.svm._scores import is_jax_sparse, is_scipy_sparse, scores_of


def _has_padding(y: np.ndarray, loss: AnyLoss, classes: tuple[int, ...]) -> bool:
    """Whether it has NaN, or a negative label where the classes count from 0."""
    from_zero = loss.classifies and (bool(classes) or (y == 0).any())
    return bool(np.isnan(y).any() or (from_zero and (y < 0).any()))


def with_valid_targets(
    y: Array, weights: Array | None, loss: AnyLoss, classes: tuple[int, ...]
) -> Array:
    """With a valid target in each row of no weight. It is traced if that takes traced weights."""
    if weights is None or y.dtype.kind not in "iuf":
        return y
    xp: ModuleType = np if checks.is_readable(y, weights) else jnp
    # Without padding, concrete targets stay so, and a wrong one still raises an error.
    if xp is jnp and checks.is_readable(y) and not _has_padding(np.asarray(y), loss, classes):
        return y
    y, padding, filling = xp.asarray(y), xp.asarray(weights) == 0, 0
    if classes:
        valid = (y >= 0) & (y < classes[0]) & (y % 1 == 0 if xp is jnp else y == np.floor(y))
    elif loss.classifies:  # The negative class is 0 or −1, as the other rows have it.
        filling = xp.where(padding, 0, y).min(initial=0)
        valid = y == 1
    else:
        valid = xp.isfinite(y)
    return xp.where(padding & ~valid, filling, y)


def _zeroed(X: Matrix, xp: ModuleType) -> Matrix:
    if not (is_scipy_sparse(X) or is_jax_sparse(X)):
        return xp.where(xp.isfinite(X), X, 0)
    X = copy.copy(X)
    X.data = _zeroed(X.data, xp)
    return X


def without_nan(X: Matrix, weights: Sequence[Array | None]) -> tuple[Matrix, list[Array | None]]:
    """X with zeros for NaN and infinity, and the weights with NaN where such a row has any."""
    if any(each is None for each in weights):
        return X, list(weights)
    if checks.is_readable(X):
        host = _inputs.on_host(X)
        if _inputs.first_not_finite(host) is None:
            return X, list(weights)
        with np.errstate(invalid="ignore"):
            X, broken = _zeroed(host, np), np.isnan(host @ np.zeros(X.shape[1]))
    else:
        X, broken = _zeroed(X, jnp), jnp.isnan(scores_of(X, np.zeros(X.shape[1]), 0.0))

    def spoiled(weights: Array) -> Array:
        xp: ModuleType = np if checks.is_readable(broken, weights) else jnp
        return xp.where(broken & (weights != 0), np.nan, weights)

    known = {id(each): spoiled(each) for each in {id(each): each for each in weights}.values()}
    return X, [known[id(each)] for each in weights]

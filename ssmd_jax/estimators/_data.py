"""Checks of X, y and the weights. What is in order already skips scikit-learn's slower checks."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ssmd_jax import svm
from ssmd_jax._core import checks
from ssmd_jax.svm import Matrix


def _is_ready(X: Matrix) -> bool:
    plain = type(X) in (np.ndarray, np.memmap, sparse.csr_array, sparse.csr_matrix)
    return plain and X.ndim == 2 and 0 not in X.shape and X.dtype.kind in "biuf"


def _safe_to_convert(X: Matrix) -> Matrix:
    """SciPy trusts a matrix's indices, so they are checked before it follows them."""
    if svm.is_jax_sparse(X):
        return svm.on_host(svm.check_matrix(X))
    svm.check_structure(X)
    return X


def check_one_target(estimator: BaseEstimator, y: Any) -> None:
    shape: tuple[int, ...] = getattr(y, "shape", ())
    lists = isinstance(y, list | tuple) and len(y) and isinstance(y[0], list | tuple | set)
    if (len(shape) == 2 and shape[1] > 1) or (lists and any(len(row) != 1 for row in y)):
        wrapper = (
            "sklearn.multiclass.OneVsRestClassifier, with a column of 0 and 1 for each label"
            if is_classifier(estimator)
            else "sklearn.multioutput.MultiOutputRegressor"
        )
        raise ValueError(
            "y should be a 1d array, with one target for each row. For several, wrap the estimator "
            f"in {wrapper}."
        )


def training_data(
    estimator: BaseEstimator, X: Matrix, y: ArrayLike, reset: bool
) -> tuple[Matrix, np.ndarray]:
    """X as an array or a CSR matrix, and y with one axis. The solver finds any NaN in X."""
    if (
        _is_ready(X)
        and type(y) is np.ndarray
        and y.shape == X.shape[:1]
        and (y.dtype.kind in "biuU" or (y.dtype.kind == "f" and np.isfinite(y).all()))
    ):
        _note_width(estimator, X, reset)
    else:
        X, y = validate_data(
            estimator,
            _safe_to_convert(X),
            y,
            reset=reset,
            accept_sparse="csr",
            ensure_all_finite=False,
        )
    return svm.check_matrix(X), np.asarray(y)


def _note_width(estimator: BaseEstimator, X: Matrix, reset: bool) -> None:
    named = hasattr(estimator, "feature_names_in_")
    if reset and not named:
        estimator.n_features_in_ = X.shape[1]
    elif named or X.shape[1] != getattr(estimator, "n_features_in_", None):
        validate_data(estimator, X, reset=reset, skip_check_array=True)


def rows_to_predict(estimator: BaseEstimator, X: Matrix) -> Matrix:
    """X as an array or a CSR matrix of finite numbers, with the features of the fit."""
    return validate_data(estimator, _safe_to_convert(X), reset=False, accept_sparse="csr")


def row_weights(sample_weight: Any, count: int) -> np.ndarray | None:
    """One float64 for each row, or None for equal weights. They may all be zero."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    if type(sample_weight) is not np.ndarray or sample_weight.dtype.kind not in "biuf":
        sample_weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
    weights = svm.check_per_row("sample_weight", sample_weight, count)
    checks.nonnegative("sample_weight", weights)
    return np.asarray(weights, float)

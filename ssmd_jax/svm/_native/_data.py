"""A matrix that has been read once, and from which each problem takes its rows."""

import functools

import numpy as np

from ssmd_jax.losses import Joint
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._native._class_steps import NativeJointRows
from ssmd_jax.svm._native._column_steps import column_descent
from ssmd_jax.svm._native._features_in_use import on_features_in_use
from ssmd_jax.svm._native._matrix import NativeMatrix
from ssmd_jax.svm._native._row_steps import coordinate_descent
from ssmd_jax.svm._native._rows import NativeRows
from ssmd_jax.svm._native._workers import Workers
from ssmd_jax.svm._problem import AnyLoss, Array, Matrix, Method, Task
from ssmd_jax.svm._solver import Rows

_PHASES = (
    column_descent,
    functools.partial(on_features_in_use, if_few_rows=True),
    coordinate_descent,
    functools.partial(on_features_in_use, if_few_rows=False),
)


def normalised(weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 along the last axis, or NaN where they are not valid."""
    largest = np.where(weights.min(-1, keepdims=True) < 0, np.nan, weights.max(-1, keepdims=True))
    weights = weights / largest  # The sum cannot overflow.
    weights /= weights.sum(-1, keepdims=True)
    return weights


def signed(targets: np.ndarray, loss: AnyLoss) -> np.ndarray:
    """In float64, and −1 or 1 for two classes. NaN stays NaN."""
    if not loss.classifies or isinstance(loss, Joint):
        return np.array(targets, float)
    signs = 2.0 * (targets > 0) - 1
    return signs if targets.dtype.kind in "biu" else signs + 0 * targets


class NativeData:
    """One matrix, or several of `count` rows each, one below the other."""

    def __init__(self, X: Matrix, workers: Workers, count: int | None = None) -> None:
        self.matrix, self.count = NativeMatrix(X, workers), count or X.shape[0]
        self.matrices = X.shape[0] // self.count
        self.squared_norms, repeats = self.matrix.measure()
        if repeats:
            self.matrix = NativeMatrix(_inputs.without_repeats(X), workers)
            self.squared_norms, _ = self.matrix.measure()
        self.total_squares = self.squared_norms.reshape(-1, self.count).sum(1)

    def own_rows(self, index: int) -> NativeMatrix:
        """Those of one matrix."""
        if self.matrices == 1:
            return self.matrix
        return self.matrix.select(index * self.count + np.arange(self.count))

    def rows(
        self, task: Task, loss: AnyLoss, method: Method, index: int = 0
    ) -> tuple[Rows, np.ndarray | slice]:
        """The rows of positive weight in one of the matrices, and their positions in it."""
        matrix = self.own_rows(index)
        present: Array = slice(None)
        if task.weights is None:
            weights = np.full(self.count, 1 / self.count)
        else:
            weights = normalised(np.asarray(task.weights, float))
        targets = signed(np.asarray(task.targets), loss)
        if not np.isfinite(targets).all():
            weights[:] = np.nan
        if not weights.all():
            present = np.flatnonzero(weights)
            matrix = matrix.select(present)
        rows = NativeRows(
            matrix,
            self.squared_norms.reshape(-1, self.count)[index, present],
            targets=targets[present],
            weights=weights[present],
            loss=loss,
            method=method,
            phases=_PHASES,
        )
        return NativeJointRows(rows, *method.classes) if method.classes else rows, present

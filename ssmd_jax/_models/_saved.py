"""A trained linear model, and its predictions in NumPy and SciPy."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

LABEL_TYPES = {"i": "integer", "u": "integer", "f": "float", "b": "boolean", "U": "string"}
"""By NumPy's letter for each."""

_BLOCK_SCORES = 2**22


class SavedModel(NamedTuple):
    """A linear model on the features at `indices`.

    Two classes share one row of weights, whose positive side is the second label. More have a
    row each, and the highest score wins. A regressor has no labels, and one row.

    Attributes:
        probabilities: The loss that makes probabilities of the scores, if any.
        label_type: One of `LABEL_TYPES`. None stands for numbers as a file spelled them.
        features: The width of the training matrix, if it is known.
        first_index: The index of its first column, which is 0 or 1.
    """

    labels: list[str]
    indices: np.ndarray
    weights: np.ndarray
    intercepts: np.ndarray
    probabilities: str | None = None
    label_type: str | None = None
    features: int | None = None
    feature_names: list[str] | None = None
    first_index: int | None = None

    def scores(self, X: "csr_matrix") -> Iterator[np.ndarray]:
        """Those of a block of rows at a time. Column `j` of `X` holds index `j`."""
        X, columns = take_columns(X, self.indices), np.ascontiguousarray(self.weights.T)
        step = _BLOCK_SCORES // len(self.weights) + 1
        return (X[at : at + step] @ columns + self.intercepts for at in range(0, X.shape[0], step))

    def predict(self, X: "csr_matrix") -> np.ndarray:
        """Each row's value, or its position in `labels`."""
        if len(self.weights) > 1:
            return np.concatenate([block.argmax(1) for block in self.scores(X)])
        scores = np.concatenate(list(self.scores(X)))[:, 0]
        return (scores > 0).astype(int) if self.labels else scores


def log_probabilities(scores: np.ndarray, *, multinomial: bool) -> np.ndarray:
    """A column for each class, from a column of scores for each row of weights."""
    from scipy import special  # JAX depends on SciPy.

    if scores.shape[1] == 1:
        return special.log_expit(np.hstack([-scores, scores]))
    return special.log_softmax(scores if multinomial else special.log_expit(scores), axis=1)


def used_columns(X: "csr_matrix") -> np.ndarray:
    return np.unique(X.indices[X.data != 0])


def take_columns(X: "csr_matrix", columns: np.ndarray) -> "csr_matrix":
    """`X[:, columns]` for sorted columns, some perhaps beyond `X`, at no cost in the width."""
    positions = np.searchsorted(columns, X.indices).clip(max=len(columns) - 1)
    kept = (columns[positions] == X.indices) & (X.data != 0)
    starts = np.concatenate([[0], np.cumsum(kept)])[X.indptr]
    return type(X)((X.data[kept], positions[kept], starts), shape=(X.shape[0], len(columns)))

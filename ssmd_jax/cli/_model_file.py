"""A trained model, and its file. docs/cli.md gives the layout."""

import json
import math
import zlib
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssmd_jax.cli._output import replace
from ssmd_jax.datasets import MAX_INDEX, is_number

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_FORMAT = "ssmd-jax-svm"
_CLASSIFIER, _REGRESSOR = 1, 2  # The oldest version of the layout that holds each.
_BLOCK_SCORES = 2**22


class SavedModel(NamedTuple):
    """A linear model on the features that occurred in training.

    Two classes share one row of weights, whose positive side is the second label. More have a
    row each, and the highest score wins. A regressor has no labels, and one row.
    """

    labels: list[str]
    indices: np.ndarray
    weights: np.ndarray
    intercepts: np.ndarray

    def predict(self, X: "csr_matrix") -> np.ndarray:
        """Each row's value, or its position in `labels`. Column `j` of `X` holds index `j`."""
        X, columns = take_columns(X, self.indices), np.ascontiguousarray(self.weights.T)
        if len(self.weights) == 1:
            scores = X @ columns[:, 0] + self.intercepts
            return (scores > 0).astype(int) if self.labels else scores
        step = _BLOCK_SCORES // len(self.weights) + 1
        blocks = (X[first : first + step] for first in range(0, X.shape[0], step))
        return np.concatenate([(rows @ columns + self.intercepts).argmax(1) for rows in blocks])


def used_columns(X: "csr_matrix") -> np.ndarray:
    return np.unique(X.indices[X.data != 0])


def take_columns(X: "csr_matrix", columns: np.ndarray) -> "csr_matrix":
    """`X[:, columns]` for sorted columns, some perhaps beyond `X`, at no cost in the width."""
    positions = np.searchsorted(columns, X.indices).clip(max=len(columns) - 1)
    kept = (columns[positions] == X.indices) & (X.data != 0)
    starts = np.concatenate([[0], np.cumsum(kept)])[X.indptr]
    return type(X)((X.data[kept], positions[kept], starts), shape=(X.shape[0], len(columns)))


def save(model: SavedModel, path: str) -> None:
    fields = {
        "format": _FORMAT,
        "version": _CLASSIFIER if model.labels else _REGRESSOR,
        **({"labels": model.labels} if model.labels else {"task": "regression"}),
        "indices": model.indices.tolist(),
        "weights": model.weights.tolist(),
        "intercepts": model.intercepts.tolist(),
        "crc32": _checksum(model),
    }
    lines = (f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in fields.items())
    replace(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load(path: str) -> SavedModel:
    with open(path, "rb") as file:
        content = file.read()
    remedy = "Restore it, or make a new one with `ssmd-jax train FILE --model MODEL`."
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError):
        if _FORMAT.encode() in content:
            raise ValueError(f"{path} is damaged: it is cut short or not JSON. {remedy}") from None
        fields = None
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise ValueError(f"{path} is not an ssmd-jax model, or is damaged. {remedy}")
    version = fields.get("version")
    if isinstance(version, int) and version > _REGRESSOR:
        raise ValueError(
            f"{path} has format version {version}, and this ssmd-jax reads up to version "
            f"{_REGRESSOR}. Upgrade ssmd-jax."
        )
    try:
        return _from_fields(fields)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}. {remedy}") from None


def _labels(fields: dict[str, object]) -> list[str]:
    if fields.get("version") == _REGRESSOR:
        if fields.get("task") != "regression":
            raise ValueError('it has version 2, but its task is not "regression"')
        return []
    if fields.get("version") != _CLASSIFIER:
        raise ValueError("it has no valid version")
    labels = fields.get("labels")
    if not isinstance(labels, list) or len(labels) < 2 or not all(map(_is_label, labels)):
        raise ValueError("its labels are not two or more numbers in quotes")
    return labels


def _from_fields(fields: dict[str, object]) -> SavedModel:
    labels, indices = _labels(fields), _array(fields, "indices", "i")
    in_range = indices.ndim == 1 and indices[0] >= 0 and indices[-1] <= MAX_INDEX
    if not in_range or (np.diff(indices) <= 0).any():
        raise ValueError(f"its indices do not rise within 0 to {MAX_INDEX}")
    weights = _array(fields, "weights", "if").astype(np.float64)
    intercepts = _array(fields, "intercepts", "if").astype(np.float64)
    rows = 1 if len(labels) <= 2 else len(labels)
    if weights.shape != (rows, len(indices)) or intercepts.shape != (rows,):
        raise ValueError("its weights and intercepts do not match its labels and indices")
    model = SavedModel(labels, indices, weights, intercepts)
    if fields.get("crc32") != _checksum(model):
        raise ValueError("its numbers do not match its checksum")
    return model


def _is_label(label: object) -> bool:
    return isinstance(label, str) and is_number(label) and math.isfinite(float(label))


def _array(fields: dict[str, object], name: str, kinds: str) -> np.ndarray:
    try:
        array = np.array(fields.get(name))
    except ValueError:
        raise ValueError(f"its {name} have rows of unequal length") from None
    if array.dtype.kind not in kinds or not np.isfinite(array).all():
        raise ValueError(f"its {name} are missing or not valid numbers")
    return array


def _checksum(model: SavedModel) -> int:
    """Covers the values and not their spelling, so reformatting the JSON does no harm."""
    # Adding 0.0 clears the sign of a zero, which some JSON writers drop.
    numbers = np.concatenate([model.indices, model.weights.ravel(), model.intercepts]) + 0.0
    return zlib.crc32(" ".join(model.labels).encode() + numbers.astype("<f8").tobytes())

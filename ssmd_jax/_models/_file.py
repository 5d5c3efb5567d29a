"""The model file. docs/cli.md gives its layout."""

import json
import math
import zlib
from typing import Any, TypeGuard

import numpy as np

from ssmd_jax._core.files import replace
from ssmd_jax._models._saved import LABEL_TYPES, SavedModel
from ssmd_jax.datasets import MAX_INDEX, is_number

_FORMAT = "ssmd-jax-svm"
_CLASSIFIER, _REGRESSOR, _DETAILED = 1, 2, 3  # The oldest version of the layout that holds each.
_DETAILS = "probabilities", "label_type", "features", "feature_names", "first_index"


def _details(model: SavedModel) -> dict[str, Any]:
    """The fields that only version 3 has, or none if the model needs none of them."""
    details = {name: getattr(model, name) for name in _DETAILS}
    return details if any(value is not None for value in details.values()) else {}


def save(model: SavedModel, path: str) -> None:
    fields = {
        "format": _FORMAT,
        "version": _DETAILED if _details(model) else _CLASSIFIER if model.labels else _REGRESSOR,
        **({"labels": model.labels} if model.labels else {"task": "regression"}),
        **_details(model),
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
    if isinstance(version, int) and version > _DETAILED:
        raise ValueError(
            f"{path} has format version {version}, and this ssmd-jax reads up to version "
            f"{_DETAILED}. Upgrade ssmd-jax."
        )
    try:
        return _from_fields(fields)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}. {remedy}") from None


def _labels(fields: dict[str, Any]) -> list[str]:
    version, labels = fields.get("version"), fields.get("labels")
    if version not in (_CLASSIFIER, _REGRESSOR, _DETAILED):
        raise ValueError("it has no valid version")
    if version == _REGRESSOR or (version == _DETAILED and labels is None):
        if fields.get("task") != "regression":
            raise ValueError('it has no classes, but its task is not "regression"')
        return []
    named = version == _DETAILED and fields.get("label_type") == "string"
    if not _are_strings(labels) or len(labels) < 2 or not (named or all(map(_is_finite, labels))):
        raise ValueError("its labels are not two or more numbers in quotes")
    return labels


def _checked_details(fields: dict[str, Any], indices: np.ndarray) -> list[Any]:
    probabilities, label_type, features, names, first = details = list(map(fields.get, _DETAILS))
    if probabilities not in (None, "log_loss", "multinomial"):
        raise ValueError("its probabilities are of no known kind")
    if label_type not in (None, *LABEL_TYPES.values()):
        raise ValueError("its label_type is not known")
    inside = type(features) is int and first in (0, 1) and first <= indices[0]
    if (features, first) != (None, None) and not (inside and indices[-1] - first < features):
        raise ValueError("its indices go beyond its features")
    if names is not None and not (_are_strings(names) and len(names) == features):
        raise ValueError("it has not one name for each feature")
    return details


def _from_fields(fields: dict[str, Any]) -> SavedModel:
    labels, indices = _labels(fields), _array(fields, "indices", "i")
    in_range = indices.ndim == 1 and indices[0] >= 0 and indices[-1] <= MAX_INDEX
    if not in_range or (np.diff(indices) <= 0).any():
        raise ValueError(f"its indices do not rise within 0 to {MAX_INDEX}")
    weights = _array(fields, "weights", "if").astype(np.float64)
    intercepts = _array(fields, "intercepts", "if").astype(np.float64)
    rows = 1 if len(labels) <= 2 else len(labels)
    if weights.shape != (rows, len(indices)) or intercepts.shape != (rows,):
        raise ValueError("its weights and intercepts do not match its labels and indices")
    details = _checked_details(fields, indices) if fields["version"] == _DETAILED else []
    model = SavedModel(labels, indices, weights, intercepts, *details)
    if fields.get("crc32") != _checksum(model):
        raise ValueError("its numbers do not match its checksum")
    return model


def _are_strings(items: Any) -> TypeGuard[list[str]]:
    return isinstance(items, list) and all(isinstance(item, str) for item in items)


def _is_finite(label: str) -> bool:
    return is_number(label) and math.isfinite(float(label))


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
    details = _details(model)
    words = json.dumps([model.labels, *details.values()]) if details else " ".join(model.labels)
    return zlib.crc32(words.encode() + numbers.astype("<f8").tobytes())

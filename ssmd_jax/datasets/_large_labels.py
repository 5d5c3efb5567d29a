"""Labels too large for float64, which would merge classes that are named by long whole numbers."""

import re
from decimal import Decimal

import numpy as np

from ssmd_jax.datasets._text import FilePath


def label_value(label: str) -> float:
    """The number by which labels are compared. A whole one is exact at any size."""
    return int(Decimal(label)) if re.fullmatch(r"[+-]?[0-9]+(\.0*)?", label) else float(label)


def is_large(y: np.ndarray) -> np.ndarray:
    """Where float64 no longer holds every whole number."""
    return np.abs(y) >= 2**53


def exact(
    path: FilePath, y: np.ndarray, large: list[tuple[int, str]], allow_integers: bool
) -> np.ndarray:
    """`y`, or the same labels as int64 if float64 has rounded one that was written in full.

    Args:
        path: The file, for the message.
        y: The labels as float64.
        large: The line and the spelling of each label that `is_large`.
        allow_integers: Whether the result may be int64.
    """
    values = [int(label_value(text)) for _, text in large]
    if all(value == float(value) for value in values):
        return y
    if allow_integers and not (y % 1).any() and all(-(2**63) <= value < 2**63 for value in values):
        integers = np.where(is_large(y), 0, y).astype(np.int64)
        integers[is_large(y)] = values
        return integers
    seen: dict[float, tuple[int, int]] = {}
    for (line, _), value in zip(large, values, strict=True):
        earlier_line, earlier = seen.setdefault(float(value), (line, value))
        if earlier != value:
            raise ValueError(
                f"{path}, line {line}: the label {value} is the same float64 as {earlier} on line "
                f"{earlier_line}, so the two would be one class. Renumber the classes."
            )
    return y

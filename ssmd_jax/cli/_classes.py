"""The labels of a file: which are the same class, and whether they are classes at all."""

import numpy as np

from ssmd_jax.datasets import Examples, label_value

_FEW_CLASSES = 10  # Up to this many labels are never suspected of being measurements.
_FEW_REPEATS = 5  # A typical class has at least this many rows.
_TAIL = 10  # Counts that differ by this factor may be the tail of a distribution.


def classes_of(examples: Examples) -> tuple[list[str], np.ndarray]:
    """The labels in numerical order, as first spelled, and each row's position among them."""
    values, codes = np.unique(examples.y, return_inverse=True)
    labels = []
    for value in values.tolist():
        label = examples.spellings[float(value)]
        # Large integers that round to one float64 share its entry.
        shared = isinstance(value, int) and label_value(label) != value
        labels.append(str(value) if shared else label)
    return labels, codes


def look_like_measurements(codes: np.ndarray) -> bool:
    """Whether there are many labels, and they seldom repeat or their counts tail off smoothly."""
    counts = np.bincount(codes)
    if len(counts) <= _FEW_CLASSES:
        return False
    smooth = np.mean(np.diff(np.log(counts)) ** 2) < np.log(counts).var()
    tails = smooth and counts.max() >= _TAIL * counts.min()
    return bool(np.median(counts) < _FEW_REPEATS or tails)

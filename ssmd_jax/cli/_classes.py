"""The labels of a file: which are the same class, and whether they are classes at all."""

from typing import TYPE_CHECKING

import numpy as np

from ssmd_jax.datasets import Examples, label_value

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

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


def look_like_measurements(X: "csr_matrix", codes: np.ndarray) -> bool:
    """Whether there are many labels, and they seldom repeat or their order means something.

    It does if neighbouring labels have like rows, or like counts that tail off.
    """
    counts = np.bincount(codes)
    if len(counts) <= _FEW_CLASSES:
        return False
    shares = type(X)((1 / counts[codes], (codes, np.arange(len(codes)))))
    tails = counts.max() >= _TAIL * counts.min() and _is_smooth(type(X)(np.log(counts)[:, None]))
    return bool(np.median(counts) < _FEW_REPEATS or tails or _is_smooth(shares @ X))


def _is_smooth(rows: "csr_matrix") -> bool:
    """Whether neighbours differ half as much as any two rows do, or less, in mean square."""
    count = rows.shape[0]
    with np.errstate(all="ignore"):
        variance = np.square(rows.data).sum() / count - np.square(rows.sum(axis=0) / count).sum()
        return np.square((rows[1:] - rows[:-1]).data).sum() / (count - 1) < variance

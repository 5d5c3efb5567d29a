"""The targets of a fit: classes, each against the rest, or the values of a regression."""

import numbers
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.multiclass import check_classification_targets

from ssmd_jax._core import checks
from ssmd_jax.svm import MOST_CLASSES, Model

MOST_WEIGHTS = 2**30  # in the model of more than two classes, which then takes 8 GB


class Targets(Protocol):
    """The targets of one or several problems on the same rows."""

    @property
    def problems(self) -> int: ...

    def of(self, problem: int) -> np.ndarray:
        """One target for each row."""

    @property
    def joint_axis(self) -> tuple[int, ...]:
        """The classes of a problem that has them all, or ()."""

    def weigh(self, weights: np.ndarray | None) -> np.ndarray | None:
        """The weights to train with, given the user's."""

    def check_trainable(self, weights: np.ndarray | None, name: str) -> None:
        """Refuse rows, called `name`, from which nothing can be learned."""


class Values(NamedTuple):
    """`Targets` of a regression."""

    y: np.ndarray

    @property
    def problems(self) -> int:
        return 1

    @property
    def joint_axis(self) -> tuple[int, ...]:
        return ()

    def of(self, problem: int) -> np.ndarray:
        return self.y

    def weigh(self, weights: np.ndarray | None) -> np.ndarray | None:
        return weights

    def check_trainable(self, weights: np.ndarray | None, name: str) -> None:
        if weights is not None and not weights.any():
            raise ValueError(f"{name} has no row with any weight. Give some rows a positive one.")


class Classes(NamedTuple):
    """`Targets` of a classifier. Two classes are one problem, and so are all with a joint loss."""

    labels: np.ndarray  # sorted
    codes: np.ndarray  # each row's position in `labels`
    class_weight: object  # as the user gave it
    joint: bool = False

    @property
    def problems(self) -> int:
        return 1 if self.joint or len(self.labels) == 2 else len(self.labels)

    @property
    def joint_axis(self) -> tuple[int, ...]:
        return (len(self.labels),) if self.joint else ()

    def of(self, problem: int) -> np.ndarray:
        if self.joint:
            return self.codes
        return self.codes == (1 if len(self.labels) == 2 else problem)

    def weigh(self, weights: np.ndarray | None) -> np.ndarray | None:
        if self.class_weight is None:
            return weights
        factors = self._factors(weights)[self.codes]
        return factors if weights is None else factors * weights

    def check_trainable(self, weights: np.ndarray | None, name: str) -> None:
        present = self.codes if weights is None else self.codes[weights > 0]
        if not len(present) or present.min() == present.max():
            raise ValueError(
                f"{name} has only one class, or only one with any weight. A classifier needs two "
                "or more."
            )

    def _factors(self, weights: np.ndarray | None) -> np.ndarray:
        given = self.class_weight
        if isinstance(given, str) and given == "balanced":
            totals = np.bincount(self.codes, weights, len(self.labels))
            return totals.mean() / np.where(totals > 0, totals, np.inf)
        if not isinstance(given, dict):
            raise ValueError(f'class_weight must be a dict, "balanced" or None, got {given!r}.')
        labels = self.labels.tolist()
        unknown = given.keys() - set(labels)
        # A fold may lack a class, so a spare key is a mistake only if some class goes without one.
        if unknown and any(label not in given for label in labels):
            raise ValueError(f"class_weight names {list(unknown)}, but the classes are {labels}.")
        factors = np.array([given.get(label, 1.0) for label in labels], float)
        checks.nonnegative("class_weight", factors)
        return factors


def as_stored(targets: Targets, models: Model) -> Model:
    """The problems' models as an estimator holds them, with one row for two classes."""
    if not targets.joint_axis:
        return models
    parts = (part[0] for part in models)
    return Model(*(np.diff(part, axis=0) if targets.joint_axis == (2,) else part for part in parts))


def as_starts(targets: Targets, stored: Model) -> list[Model]:
    """The inverse of `as_stored`, as a model for each problem."""
    if targets.joint_axis == (2,):
        return [Model(*(np.concatenate([-part, part]) / 2 for part in stored))]
    return [stored] if targets.joint_axis else list(map(Model, *stored))


def exact_labels(y: ArrayLike) -> ArrayLike:
    """`y`, as 64-bit integers if it has some that a conversion to float64 would merge."""
    if isinstance(y, np.ndarray) and y.dtype != object:
        return y
    if not (isinstance(y, list | tuple) or hasattr(y, "__array__")):
        return y
    array = np.asarray(y)
    if not array.size or array.dtype.kind not in "iufO":
        return y
    if array.dtype == object and not all(isinstance(v, numbers.Real) for v in array.flat):
        return y
    if not (array.max() >= 2**53 or array.min() <= -(2**53)):
        return y
    if array.dtype.kind in "iu":
        return array
    values = np.asarray(y, object).ravel().tolist()
    if not any(isinstance(value, numbers.Integral) for value in values):
        return y
    if not any(value % 1 for value in values):
        whole = [int(value) for value in values]
        for kind in (np.int64, np.uint64):
            if np.iinfo(kind).min <= min(whole) and max(whole) <= np.iinfo(kind).max:
                return np.array(whole, kind).reshape(array.shape)
    raise ValueError("The labels do not fit in one type of 64-bit integers. Give them as strings.")


def encode(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels and each row's position among them."""
    if y.dtype.kind not in "biufU":
        check_classification_targets(y)
    elif y.dtype.kind != "U":  # Two classes are found without a sort.
        ends = np.array([y.min(), y.max()])
        high = y == ends[1]
        if ends[0] != ends[1] and not (ends % 1).any() and (high | (y == ends[0])).all():
            return ends, high.view(np.uint8)
    labels = np.unique(y)
    if y.dtype.kind == "f" and (labels % 1).any():
        raise ValueError(
            "Unknown label type: continuous. Classes must be whole numbers or strings, but y has "
            f"{labels[labels % 1 != 0][0]}. For a regression, use SSMDRegressor."
        )
    return labels, np.searchsorted(labels, y)


def check_size(classes: int, width: int) -> None:
    """Each class costs a fit and a row of weights."""
    if classes > MOST_CLASSES:
        raise ValueError(
            f"There are {classes} classes, and the limit is {MOST_CLASSES}. Merge the rare ones, "
            "or use a regression loss if the labels are measurements."
        )
    if classes > 2 and classes * width > MOST_WEIGHTS:
        raise ValueError(
            f"{classes} classes of {width} features need {classes * width} weights, and the limit "
            f"is {MOST_WEIGHTS}. Merge rare classes or drop rare features."
        )

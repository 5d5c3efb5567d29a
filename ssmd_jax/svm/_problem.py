"""What a fit minimises, and how it is asked for.

    P(w, b) = R(w) + Σ c_i·loss(y_i, <x_i, w> + b),   Σ c_i = 1
    R(w)    = l1·‖w‖₁ + l2/2·‖w‖²  if lower ≤ w ≤ upper, and infinite otherwise

The rows x, the targets y, the weights c and the loss are held by `Rows`. The rest is here.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

from jax.sharding import Mesh

from ssmd_jax._core.value import Number
from ssmd_jax.losses import Loss

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""

Matrix: TypeAlias = Any
"""An `Array` with two axes, a SciPy sparse matrix, a BCOO or a BCSR."""

Report: TypeAlias = Callable[[Number, Number], None]
"""Hears of each certificate: the epochs so far, and the gap over the objective."""


class Model(NamedTuple):
    coef: Array  # w
    intercept: Number  # b


class Corners(NamedTuple):
    """The part of the penalty that is not smooth. The bounds are numbers or one per feature."""

    l1: Number
    lower: Array
    upper: Array

    def prox(self, xp: ModuleType, point: Array, stepsize: Array) -> Array:
        """The w in the bounds that minimises stepsize·l1·|w| + ½(w − point)², entry by entry."""
        threshold = stepsize * self.l1
        shrunk = point - xp.minimum(xp.maximum(point, -threshold), threshold)
        return self.clip(xp, shrunk)

    def clip(self, xp: ModuleType, coef: Array) -> Array:
        return xp.minimum(xp.maximum(coef, self.lower), self.upper)


class Regularizer(NamedTuple):
    """R(w)."""

    l2: Number
    corners: Corners | None = None

    @property
    def l1(self) -> Number:
        return 0.0 if self.corners is None else self.corners.l1


class Task(NamedTuple):
    """One problem on a matrix. Several may share it: one for each class, fold or penalty."""

    targets: Array  # for a loss that classifies, positive in one class and not in the other
    weights: Array | None  # on any scale. None is equal weights
    penalty: Regularizer
    start: Model | None = None
    dual: Array | None = None  # a dual point to go with `start`, as `Fit.dual` gives it


class Limits(NamedTuple):
    """When to stop, and the seed. They may be traced."""

    tol: Number
    max_epochs: Number
    seed: Number


class Method(NamedTuple):
    """How to solve. Compiled code depends on it."""

    fit_intercept: bool = True
    batch_size: int | None = None
    plain: bool = False  # the paper's method as it stands
    finish: bool = True  # whether Newton steps are allowed
    float32: bool = False  # whether the answer is rounded to float32
    grade: bool = False  # whether the answer is the start itself, with its gap


class Request(NamedTuple):
    """What all the tasks of one call share."""

    loss: Loss
    limits: Limits
    method: Method
    report: Report | None = None
    mesh: Mesh | None = None


class LinearProblem(NamedTuple):
    """All that the solver needs beside the rows."""

    penalty: Regularizer
    limits: Limits
    method: Method
    report: Report | None = None

"""Nonsmooth penalties, applied by a proximal step so that the iterate has exact zeros.

>>> import jax.numpy as jnp
>>> from ssmd_jax import penalties
>>> penalties.L1(2.0).prox(jnp.array([3.0, 0.5, -2.0]), stepsize=0.5).tolist()
[2.0, 0.0, -1.0]
"""

from dataclasses import field
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import sets
from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.value import STATIC, Number, PyTree, Value
from ssmd_jax._core.vector import Vector
from ssmd_jax.mirrors._quadratic import project_in_metric
from ssmd_jax.sets._base import describe
from ssmd_jax.sets._section import section_of

__all__ = ["L1", "ElasticNet", "GroupLasso", "Penalty"]


@runtime_checkable
class Penalty(Protocol):
    """A convex penalty r. It may add `check(constraint)`, which raises if `prox` is not exact."""

    def value(self, x: PyTree) -> jax.Array:
        """r(x)."""

    def prox(self, x: PyTree, stepsize: Number, constraint: Any = None) -> PyTree:
        """The z in `constraint` that minimises stepsize·r(z) + ½‖z − x‖²."""


def _refuse(penalty: Any, constraint: Any, supported: str) -> None:
    raise ValueError(
        f"The {describe(penalty)} penalty has no exact step with {describe(constraint)}. It works "
        f"with {supported}. With another set, add penalty.value(params) to the loss instead."
    )


class _Entrywise(Value):
    """Σ l1·|x| + l2/2·x²."""

    def _strengths(self) -> dict[str, PyTree]:
        raise NotImplementedError

    def _is_round(self) -> bool:
        """Whether the quadratic term is the same in every direction."""
        l2 = self._strengths()["l2"]
        return l2 is None or (vector.structure(l2) == vector.structure(0) and np.ndim(l2) == 0)

    def check(self, constraint: Any) -> None:
        """Raise unless `prox` is exact on `constraint`."""
        section = section_of(constraint)
        if section is not None and (section.total is None or section.nonnegative):
            return
        ball = isinstance(constraint, sets.L2Ball) and self._is_round()
        if not ball and not isinstance(constraint, sets.L1Ball):
            supported = "no constraint, Box, NonNegative, LinfBall, Simplex, CappedSimplex, L1Ball"
            _refuse(self, constraint, f"{supported} and, if l2 is one number, L2Ball")

    def value(self, x: PyTree) -> jax.Array:
        """The penalty at `x`."""

        def penalty(v: Vector, l1: Vector, l2: Any) -> jax.Array:
            return (l1 * abs(v)).sum() + (0 if l2 is None else (l2 * v * v).sum() / 2)

        return vector.total(penalty, x, None, **self._strengths())

    def prox(self, x: PyTree, stepsize: Number, constraint: Any = None) -> PyTree:
        """The z in `constraint` that minimises stepsize·value(z) + ½‖z − x‖²."""
        self.check(constraint)
        section = section_of(constraint)
        # On a simplex |z| is z, and entries pushed below zero still compete for the total.
        linear = section is not None and section.nonnegative
        data = {**self._strengths(), "stepsize": stepsize}

        def shrink(v: Vector, l1: Vector, l2: Any, step: Vector) -> Vector:
            reach = step * l1
            shrunk = v - (reach if linear else v.clip(-reach, reach))
            return shrunk if l2 is None else shrunk / (1 + step * l2)

        wide = floats.widen(x)
        z = vector.transform(shrink, wide, **data)
        if not self._is_round():
            metric = vector.transform(lambda v, l1, l2, step: 1 + step * l2, wide, **data)
            z = project_in_metric(constraint, z, metric)
        elif constraint is not None:
            z = constraint.project(z)
        return floats.cast_like(z, x)


class L1(_Entrywise):
    """strength·‖x‖₁. The strength may be an array or a pytree, with 0 to leave a bias free."""

    strength: PyTree

    def __post_init__(self) -> None:
        checks.nonnegative("strength", self.strength)

    def _strengths(self) -> dict[str, PyTree]:
        return {"strength": self.strength, "l2": None}


class ElasticNet(_Entrywise):
    """l1·‖x‖₁ + l2/2·‖x‖₂². Each strength may be an array or a pytree."""

    l1: PyTree
    l2: PyTree

    def __post_init__(self) -> None:
        checks.nonnegative("l1", self.l1)
        checks.nonnegative("l2", self.l2)

    def _strengths(self) -> dict[str, PyTree]:
        return {"l1": self.l1, "l2": self.l2}


class GroupLasso(Value):
    """strength·Σ‖x_g‖₂, where the groups g are the slices of each leaf along `axis`.

    With `axis=1` whole rows of a matrix become zero. The strength is one number, or one per group.
    """

    strength: Number
    axis: int = field(kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        checks.nonnegative("strength", self.strength)

    def check(self, constraint: Any) -> None:
        """Raise unless `prox` is exact on `constraint`."""
        ball = isinstance(constraint, sets.L2Ball) and constraint.axis in (None, self.axis)
        if not (ball or constraint is None or isinstance(constraint, sets.NonNegative)):
            _refuse(self, constraint, "no constraint, NonNegative and L2Ball (whole or per group)")

    def value(self, x: PyTree) -> jax.Array:
        """The penalty at `x`."""
        return vector.total(lambda v: v.number("strength", self.strength) * v.norm(), x, self.axis)

    def prox(self, x: PyTree, stepsize: Number, constraint: Any = None) -> PyTree:
        """The z in `constraint` that minimises stepsize·value(z) + ½‖z − x‖²."""
        self.check(constraint)

        def shrink(v: Vector) -> Vector:
            v = v.clip(0, None) if isinstance(constraint, sets.NonNegative) else v
            reach = jnp.asarray(stepsize, v.dtype) * v.number("strength", self.strength)
            return v * floats.safe_divide(jnp.maximum(v.norm() - reach, 0), v.norm())

        z = vector.transform(shrink, floats.widen(x), self.axis)
        return floats.cast_like(z if constraint is None else constraint.project(z), x)

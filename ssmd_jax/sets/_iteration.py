"""What the sets that must iterate share: the loop, its report, and Dykstra's method."""

import warnings
from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.control import State, iterate
from ssmd_jax._core.value import STATIC, Number, PyTree
from ssmd_jax.sets._base import ConvexSet, Set, name_of, rounding_tolerance

_NEARLY_INSIDE = 1e-3  # A projection that misses by less is usable, so it warns and does not raise.


class Convergence(NamedTuple):
    """How an iterative projection ended.

    Attributes:
        converged: Whether `residual` reached the set's tolerance and the set contains the point.
        residual: The last residual. For flat sides it is that of the worst constraint, relative
            to the size of its own terms, and infinite if the set is proven empty. In Dykstra's
            method it is the last move, relative to the size of the point.
        iterations: The iterations used.
    """

    converged: jax.Array
    residual: jax.Array
    iterations: jax.Array


class IterativeSet(Set):
    """A set whose projection is found by iteration."""

    tolerance: Number = field(default=None, kw_only=True)
    max_iterations: int = field(default=10_000, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            checks.positive_scalar("tolerance", self.tolerance)
        checks.whole("max_iterations", self.max_iterations, 1)

    def _solve(self, x: PyTree) -> tuple[PyTree, Convergence]:
        raise NotImplementedError

    def _limits(self) -> dict[str, Number]:
        return {"tolerance": self.tolerance, "max_iterations": self.max_iterations}

    def _tolerance(self, dtype: np.dtype) -> jax.Array:
        default = 1e-11 if dtype == np.float64 else 1e-6
        return jnp.asarray(default if self.tolerance is None else self.tolerance, dtype)

    def _default_tolerance(self, x: PyTree) -> Number:
        if self.tolerance is None:
            return rounding_tolerance(x)
        return jnp.maximum(rounding_tolerance(x), self.tolerance)

    def solve(self, x: PyTree) -> tuple[PyTree, Convergence]:
        """The projection of `x` and how it ended. It never warns or raises on a miss."""
        if not any(map(np.size, jax.tree.leaves(x))):
            return x, exact_convergence(x)
        return (_compiled_solve if checks.is_numeric(self) else _checked_solve)(self, x)

    def project(self, x: PyTree) -> PyTree:
        """The projection of `x`. Outside `jit`, a missed tolerance warns or raises."""
        point, convergence = self.solve(x)
        if not checks.is_readable(point, convergence) or convergence.converged:
            return point
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(floats.widen(x))):
            return point
        missed = (
            f"{name_of(self)} stopped at a residual of {float(convergence.residual):.2g} after "
            f"{int(convergence.iterations)} iterations"
        )
        if np.isinf(convergence.residual):
            raise ValueError(
                f"Empty set: the constraints of this {name_of(self)} contradict each other. "
                "Remove or loosen one."
            )
        if not self.contains(point, tolerance=_NEARLY_INSIDE):
            raise ValueError(
                f"Empty set, or too few iterations: {missed}, outside the set. Check that the "
                "constraints have a point in common; if they do, raise max_iterations."
            )
        warnings.warn(f"{missed}. Raise max_iterations or tolerance.", RuntimeWarning, stacklevel=2)
        return point

    def _iterate(
        self, advance: Callable[[State], tuple[State, jax.Array]], start: State, dtype: np.dtype
    ) -> tuple[State, Convergence]:
        """Repeat `advance`, which returns the next state and a residual, to the tolerance."""
        tolerance = self._tolerance(dtype)
        state, residual, iterations = iterate(advance, start, tolerance, self.max_iterations)
        return state, Convergence(residual <= tolerance, residual, iterations)


def _checked_solve(constraint: IterativeSet, x: PyTree) -> tuple[PyTree, Convergence]:
    dtype = floats.work_dtype(x)
    point, report = constraint._solve(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x))
    point = floats.cast_like(point, x)
    return point, report._replace(converged=report.converged & constraint.contains(point))


_compiled_solve = jax.jit(_checked_solve)


def project_and_report(constraint: ConvexSet | None, x: PyTree) -> tuple[PyTree, Convergence]:
    """The projection and its report, whether or not the set iterates. None is free."""
    if constraint is not None and hasattr(constraint, "solve"):
        return constraint.solve(x)
    point = x if constraint is None else constraint.project(x)
    return point, exact_convergence(point)


def exact_convergence(point: PyTree) -> Convergence:
    """The report of a closed form, which fails only by giving NaN."""
    residual = vector.total(lambda v: (v * 0).sum(), point)
    return Convergence(residual == 0, residual, jnp.zeros((), jnp.int32))

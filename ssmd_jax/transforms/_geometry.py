"""One mirror step, as the transformations take it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import mirrors
from ssmd_jax._core import checks, floats
from ssmd_jax._core.value import PyTree
from ssmd_jax.mirrors._base import DualMirror
from ssmd_jax.sets._base import check_constraint


def move_to(target: PyTree, params: PyTree) -> PyTree:
    """The update that takes `params` to `target`, in the params' dtypes."""
    return floats.cast_like(floats.add_scaled(target, -1, params), params)


class Geometry(NamedTuple):
    """A mirror and a set that have an exact joint step."""

    mirror: Any
    constraint: Any

    @classmethod
    def checked(cls, mirror: Any, constraint: Any) -> "Geometry":
        mirror = mirrors.Euclidean() if mirror is None else mirror
        checks.follows("mirror", mirror, "step", "mirrors.Entropy()")
        if constraint is not None:
            check_constraint(constraint)
        if hasattr(mirror, "check"):
            mirror.check(constraint)
        return cls(mirror, constraint)

    def feasible(self, params: PyTree) -> PyTree:
        """The projected start. Computing it also brings an empty set or a bad shape to light."""
        checks.floating_params(params)
        if self.constraint is None or not jax.tree.leaves(params):
            return params
        return floats.cast_like(self.constraint.project(params), params)

    def dual(self, x: PyTree) -> PyTree:
        """∇w(x) if the mirror needs it kept, else None."""
        return self.mirror.gradient(x) if isinstance(self.mirror, DualMirror) else None

    def no_misses(self) -> jax.Array | None:
        """The counter of missed tolerances, if the set iterates."""
        return jnp.zeros((), jnp.int32) if hasattr(self.constraint, "solve") else None

    def step(self, x: PyTree, dual: PyTree, move: PyTree, missed: Any) -> tuple[Any, Any, Any]:
        """The new point in working precision, its dual, and the new count of misses."""
        x, converged = floats.widen(x), None
        if not jax.tree.leaves(x):
            return x, dual, missed
        if isinstance(self.mirror, DualMirror):
            moved = floats.add_scaled(dual, 1, move)
            point, dual, converged = self.mirror._from_dual(moved, self.constraint)
        elif isinstance(self.mirror, mirrors.Euclidean) and missed is not None:
            point, convergence = self.constraint.solve(floats.add_scaled(x, 1, move))
            converged = convergence.converged
        else:
            point = self.mirror.step(x, floats.cast_like(move, x), self.constraint)
        if converged is not None:
            missed = jnp.where(converged, missed, optax.safe_increment(missed))
        return floats.cast_like(point, x), dual, missed

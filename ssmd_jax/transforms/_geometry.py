"""One step in a mirror, a metric or both, as the transformations take it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import mirrors, sets
from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.penalties import Penalty
from ssmd_jax.transforms import _rounding

_BOXES = sets.Box, sets.NonNegative, sets.LinfBall
_AFFINE_CONDITION = 1e4
"""The widest range of a metric in which an affine set's system is still solved accurately."""


def _count(missed: jax.Array | None, converged: jax.Array | None) -> jax.Array | None:
    if missed is None or converged is None:
        return missed
    return jnp.where(converged, missed, optax.safe_increment(missed))


def _typical(x: PyTree, metric: PyTree) -> jax.Array:
    """The root mean square of a metric. With it, a move of noise keeps its Euclidean length."""
    return vector.total(lambda v, h: h.norm() / max(v.size, 1) ** 0.5, x, metric=metric)


def _moved_in(x: PyTree, move: PyTree, metric: PyTree, other: PyTree) -> PyTree:
    """x plus the move that the same gradient makes in the `other` metric."""

    def moved(v: Vector, move: Vector, metric: Vector, other: Vector) -> Vector:
        return v + move * (metric / other)

    return vector.transform(moved, x, move=move, metric=metric, other=other)


class Geometry(NamedTuple):
    """A mirror and a set that have an exact joint step."""

    mirror: mirrors.Mirror
    constraint: sets.ConvexSet | None

    @classmethod
    def checked(
        cls, mirror: mirrors.Mirror | None, constraint: sets.ConvexSet | None
    ) -> "Geometry":
        mirror = mirrors.Euclidean() if mirror is None else mirror
        checks.follows("mirror", mirror, "step", "mirrors.Entropy()")
        if constraint is not None:
            sets.check_constraint(constraint)
        if hasattr(mirror, "check"):
            mirror.check(constraint)
        return cls(mirror, constraint)

    def check_penalty(self, penalty: Penalty) -> None:
        """Raise unless `penalty` has an exact step in this mirror and on this set."""
        checks.follows("penalty", penalty, "prox", "penalties.L1(0.1)")
        diagonal = isinstance(self.mirror, mirrors.Quadratic) and self.mirror.diagonal
        in_metric = diagonal and hasattr(penalty, "prox_in_metric")
        if not (in_metric or isinstance(self.mirror, mirrors.Euclidean)):
            raise ValueError(
                f"The penalty has no exact step with this {type(self.mirror).__name__} mirror. It "
                "works with the Euclidean mirror, and with a diagonal Quadratic if it has "
                "prox_in_metric. With another, add penalty.value(params) to the loss instead."
            )
        if hasattr(penalty, "check"):
            penalty.check(self.constraint)

    def feasible(self, params: PyTree) -> PyTree:
        """The projected start. Computing it also brings an empty set or a bad shape to light."""
        if self.constraint is None or not jax.tree.leaves(params):
            return params
        bounds = _rounding.bounds_of(self.constraint, params)
        return _rounding.cast_inside(self.constraint.project(params), params, bounds)

    def move_to(self, target: PyTree, params: PyTree, *, stepped: bool = False) -> PyTree:
        """The update, in the params' dtypes, that takes them to `target` and not out of bounds.

        `stepped` says that `target` is straight from `step`.
        """
        bounds = _rounding.bounds_of(self.constraint, params)
        if isinstance(self.mirror, mirrors.Entropy):  # Entries must stay above zero.
            for index, leaf in enumerate(jax.tree.leaves(params)):
                (lower, upper), dtype = bounds[index], floats.work_dtype(leaf)
                least = floats.least_positive(floats.float_dtype(leaf))
                floor = jnp.where(self.mirror.smoothing == 0, least, 0).astype(dtype)
                floor = floor if upper is None else jnp.minimum(floor, upper)
                bounds[index] = floor if lower is None else jnp.maximum(floor, lower), upper
        clips = isinstance(self.mirror, mirrors.Euclidean) and isinstance(self.constraint, _BOXES)
        return _rounding.move_to(target, params, bounds, clipped=stepped and clips)

    def dual(self, x: PyTree) -> PyTree:
        """∇w(x) if the mirror needs it kept, else None."""
        return self.mirror.gradient(x) if isinstance(self.mirror, mirrors.DualMirror) else None

    def no_misses(self) -> jax.Array | None:
        """The counter of missed tolerances, if the set iterates."""
        return jnp.zeros((), jnp.int32) if hasattr(self.constraint, "solve") else None

    def step(
        self, x: PyTree, dual: PyTree, move: PyTree, missed: jax.Array | None
    ) -> tuple[PyTree, PyTree, jax.Array | None]:
        """The new point in working precision, its dual, and the new count of misses."""
        wide, converged, solve = floats.widen(x), None, getattr(self.constraint, "solve", None)
        if not jax.tree.leaves(x):
            return wide, dual, missed
        if isinstance(self.mirror, mirrors.DualMirror):
            moved = floats.add_scaled(dual, 1, move)
            point, dual, converged = self.mirror._from_dual(moved, self.constraint)
        elif isinstance(self.mirror, mirrors.Euclidean) and solve is not None:
            point, convergence = solve(floats.add_scaled(wide, 1, move))
            converged = convergence.converged
        else:
            # What underflows depends on the params' own dtype, and PNorm has to know.
            start = x if isinstance(self.mirror, mirrors.PNorm) else wide
            point = self.mirror.step(start, floats.cast_like(move, wide), self.constraint)
        return floats.cast_like(point, wide), dual, _count(missed, converged)

    def step_in_metric(
        self, x: PyTree, move: PyTree, metric: PyTree, missed: jax.Array | None
    ) -> tuple[PyTree, jax.Array | None]:
        """The point nearest to x + move in a diagonal metric, and the new count of misses.

        Where a set has no such projection, the step is taken in another metric, with the move that
        the same gradient makes there. That keeps the fixed points.
        """
        if metric is None:
            point, _, missed = self.step(x, None, move, missed)
            return point, missed
        reports = []

        def nearest(part: sets.ConvexSet | None, x: PyTree, move: PyTree, h: PyTree) -> PyTree:
            if isinstance(part, sets.Affine):
                floor = vector.largest(Vector.max, h) / _AFFINE_CONDITION
                floored = jax.tree.map(lambda leaf: jnp.maximum(leaf, floor.astype(leaf.dtype)), h)
                return mirrors.project_in_metric(part, _moved_in(x, move, h, floored), floored)
            if part is None or mirrors.has_diagonal_step(part):
                return mirrors.project_in_metric(part, floats.add_scaled(x, 1, move), h)
            moved = _moved_in(x, move, h, _typical(x, h))
            if not hasattr(part, "solve"):
                return part.project(moved)
            point, convergence = part.solve(moved)
            reports.append(convergence.converged)
            return point

        point = sets.map_parts(nearest, self.constraint, floats.widen(x), move=move, metric=metric)
        return point, _count(missed, functools.reduce(jnp.logical_and, reports, jnp.array(True)))

    def proximal_step(
        self, penalty: Penalty, stepsize: Number, x: PyTree, move: PyTree, metric: PyTree = None
    ) -> PyTree:
        """The new point with a penalty. `metric` is that of a preconditioner, if there is one."""
        if isinstance(self.mirror, mirrors.Quadratic):
            moved, metric = self.mirror._moved(x, move), self.mirror.metric
        else:
            moved = floats.add_scaled(x, 1, move)
        if metric is None:
            return penalty.prox(moved, stepsize, self.constraint)
        if hasattr(penalty, "prox_in_metric"):
            return penalty.prox_in_metric(moved, stepsize, metric, self.constraint)
        typical = _typical(x, metric)
        moved = _moved_in(floats.widen(x), move, metric, typical)
        return penalty.prox(moved, stepsize / typical, self.constraint)

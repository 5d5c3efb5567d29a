"""One step in a mirror and on a set, as the transformations take it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import mirrors, sets
from ssmd_jax._core import checks, floats
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.penalties import Penalty
from ssmd_jax.transforms import _rounding

_BOXES = sets.Box, sets.NonNegative, sets.LinfBall


def count_miss(missed: jax.Array | None, converged: jax.Array | None) -> jax.Array | None:
    if missed is None or converged is None:
        return missed
    return jnp.where(converged, missed, optax.safe_increment(missed))


class Geometry(NamedTuple):
    """A mirror and a set that have an exact joint step."""

    mirror: mirrors.Mirror
    constraint: sets.ConvexSet | None

    @classmethod
    def checked(
        cls,
        mirror: mirrors.Mirror | None,
        constraint: sets.ConvexSet | None,
        penalty: Penalty | None = None,
    ) -> "Geometry":
        mirror = mirrors.Euclidean() if mirror is None else mirror
        checks.follows("mirror", mirror, "step", "mirrors.Entropy()")
        if constraint is not None:
            sets.check_constraint(constraint)
        if penalty is not None:
            cls(mirror, constraint)._check_penalty(penalty)
        if hasattr(mirror, "check"):
            mirror.check(constraint)
        return cls(mirror, constraint)

    def _check_penalty(self, penalty: Penalty) -> None:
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
        return floats.cast_like(point, wide), dual, count_miss(missed, converged)

    def proximal_step(self, penalty: Penalty, stepsize: Number, x: PyTree, move: PyTree) -> PyTree:
        """The new point with a penalty that `checked` has passed."""
        if isinstance(self.mirror, mirrors.Quadratic):
            moved, metric = self.mirror._moved(x, move), self.mirror.metric
            return penalty.prox_in_metric(moved, stepsize, metric, self.constraint)  # type: ignore[attr-defined]
        return penalty.prox(floats.add_scaled(x, 1, move), stepsize, self.constraint)

"""The mirror step of a stage: in the user's mirror, or in a metric that `solve` fits."""

import copy
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import averaging, mirrors, sets
from ssmd_jax._core import floats
from ssmd_jax._core.floats import matmul
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.solving._flat_problem import FlatProblem, accepts, flat, product, tamed
from ssmd_jax.transforms import ssmd

_FLOATS_IN_AXES = 2**17  # It limits the cost of a step. Up to 362 params, the metric is full.
_FEWEST_AXES = 8  # Fewer, among so many params, are not worth their passes.
_MOST_ITERATIONS = 50
_POWER_STEPS = 20  # of the power method. A spectral norm only sets a stepsize, so it may be rough.

Linear = Callable[[jax.Array], jax.Array]


class Metric(NamedTuple):
    """H⁻¹ = S·M²·S. S is the diagonal `scale`, and M shrinks moves along orthonormal `axes`.

    With as many axes as params this is any full metric, and with none it is a diagonal one.
    """

    scale: jax.Array
    axes: jax.Array
    shrink: jax.Array

    @classmethod
    def diagonal(cls, scale: jax.Array, rank: int = 0) -> "Metric":
        axes = jnp.eye(rank, scale.size, dtype=scale.dtype)
        return cls(scale, axes, jnp.ones(rank, scale.dtype))

    def shrunk(self, v: jax.Array, power: int = 1) -> jax.Array:
        """M to this power, times `v`."""
        if not self.shrink.size:
            return v
        along, factors = matmul(self.axes, v), self.shrink**power
        if self.shrink.size == v.size:
            return matmul(along * factors, self.axes)
        return v + matmul(along * (factors - 1), self.axes)

    def entry_scale(self) -> jax.Array:
        """The scale of single entries moving alone: 1/√H_ii."""
        if not self.shrink.size:
            return self.scale
        return self.scale / jnp.sqrt(1 + matmul(self.shrink**-2 - 1, self.axes**2))


class Factor(NamedTuple):
    """A matrix B for which a step moves by −α·B·Bᵀ·gradient, and stays on an affine set.

    Attributes:
        whiten: The product with Bᵀ.
        move: The product with B.
        normals: Those of the affine set, whitened, in rows.
    """

    whiten: Linear
    move: Linear
    normals: jax.Array


class Stepper(NamedTuple):
    """`init(x)` gives a state, and `step(x, state, gradient, stepsize)` the next x and state."""

    init: Callable[[jax.Array], PyTree]
    step: Callable[[jax.Array, PyTree, jax.Array, Number], tuple[jax.Array, PyTree]]


def spectral_norm(matrix: jax.Array) -> jax.Array:
    def power(_: jax.Array, v: jax.Array) -> jax.Array:
        return product(product(matrix, floats.safe_divide(v, jnp.linalg.norm(v))), matrix)

    start = jnp.cos(jnp.arange(matrix.shape[1], dtype=matrix.dtype) ** 2)
    return jnp.sqrt(jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_STEPS, power, start)))


def _with_iteration_limit(constraint: sets.ConvexSet | None) -> sets.ConvexSet | None:
    """The set with fewer iterations to a projection.

    A stepsize that is far too long would use them all at every step, and hold up the others. An
    inexact step does no harm, since the points that are judged are projected in full.
    """

    def limited(part: PyTree) -> PyTree:
        if isinstance(part, sets.IterativeSet):
            part = copy.copy(part)
            object.__setattr__(part, "max_iterations", min(part.max_iterations, _MOST_ITERATIONS))
        return part

    return jax.tree.map(limited, constraint, is_leaf=lambda s: isinstance(s, sets.IterativeSet))


def _has_room(part: sets.ConvexSet | None) -> bool:
    """Whether a solution may well lie inside it, and it has a step in a diagonal metric."""
    section = sets.section_of(part)
    if section is None and isinstance(part, sets.Intersection):
        flat_sided = (sets.Box, sets.NonNegative, sets.LinfBall, sets.Halfspace, sets.Polyhedron)
        return all(
            isinstance(s, flat_sided) and getattr(s, "axis", None) is None for s in part.sets
        )
    if section is None:
        return isinstance(part, sets.L1Ball | sets.L2Ball | sets.Polyhedron)
    return section.total is None or not (section.exact or section.nonnegative)


class Geometry(NamedTuple):
    """The choice of mirror and of the penalty's route, made while tracing.

    Attributes:
        mirror: A fixed one, or None to fit a metric.
        rank: The number of axes of the fitted metric.
        equalities: The rows of an affine set, which the metric then keeps with no projection.
        proximal: Whether the penalty has an exact step. If not, its subgradient joins the loss's.
    """

    problem: FlatProblem
    mirror: mirrors.Mirror | None = None
    rank: int = 0
    equalities: jax.Array | None = None
    proximal: bool = False

    @classmethod
    def choose(cls, problem: FlatProblem, mirror: mirrors.Mirror | None) -> "Geometry":
        """A full metric is worth most, then an exact proximal step, then a metric with axes."""
        size, parts = problem.size, sets.parts_of(problem.constraint)
        rank = min(size, _FLOATS_IN_AXES // size)
        rank *= size > 1 and rank >= min(size, _FEWEST_AXES) and mirror is None
        rank *= problem.equalities is not None or all(map(_has_room, parts))
        if problem.penalty is not None and not (rank == size and problem.has_subgradient):
            diagonal = hasattr(problem.penalty, "prox_in_metric")
            diagonal &= all(map(mirrors.has_diagonal_step, parts))
            fixed = mirrors.Euclidean() if mirror is None and not diagonal else mirror
            geometry, ones = cls(problem, fixed, proximal=True), jnp.ones(size, problem.dtype)
            if accepts(lambda: geometry.step(ones, ones, ones, 1.0)):
                return geometry
        return cls(problem, mirror, rank, problem.equalities if mirror is None else None)

    def pooled(self, sizes: jax.Array) -> jax.Array:
        """One number for each entry, averaged over each part that has no diagonal step."""

        def pool(part: sets.ConvexSet | None, piece: PyTree) -> PyTree:
            if mirrors.has_diagonal_step(part) or sets.has_rows(part, piece):
                return piece
            mean = flat(piece).mean()
            return jax.tree.map(lambda leaf: jnp.full_like(leaf, mean), piece)

        return flat(sets.map_parts(pool, self.problem.constraint, self.problem.unravel(sizes)))

    def factor(self, metric: Metric) -> Factor:
        """What all the steps in this metric share, computed once."""
        scale, normals = metric.scale, metric.axes[:0]
        if self.equalities is not None and len(self.equalities):
            normals = jax.vmap(metric.shrunk)(self.equalities * scale[None])
            normals /= floats.row_lengths(normals)[:, None]
            inverse = floats.pseudo_inverse(normals, scale.dtype)

        def along(v: jax.Array) -> jax.Array:
            return v - matmul(inverse, matmul(normals, v)) if len(normals) else v

        def whiten(gradient: jax.Array) -> jax.Array:
            return along(metric.shrunk(scale * self.problem.tangent(scale, gradient)))

        def move(v: jax.Array) -> jax.Array:
            return scale * metric.shrunk(along(v))

        if 2 * self.rank < scale.size:
            return Factor(whiten, move, normals)
        rows = jax.vmap(move)(jnp.eye(scale.size, dtype=scale.dtype))
        return Factor(functools.partial(matmul, rows), lambda v: matmul(v, rows), normals)

    def nearest(self, scale: jax.Array, point: jax.Array, stepsize: Number) -> jax.Array:
        """The projection or the proximal step, in the diagonal metric 1/scale²."""
        problem = self.problem
        if self.equalities is not None:
            return point
        constraint = _with_iteration_limit(problem.constraint)
        z, metric = problem.unravel(tamed(point)), problem.unravel(scale**-2)
        if self.proximal:
            return flat(cast(Any, problem.penalty).prox_in_metric(z, stepsize, metric, constraint))

        def project(part: sets.ConvexSet | None, piece: PyTree, metric: PyTree) -> PyTree:
            if (section := sets.section_of(part)) and flat(piece).size <= sets.SHORT_SIMPLEX:
                return section.project(piece, metric)
            if mirrors.has_diagonal_step(part):
                return mirrors.project_in_metric(part, piece, metric)
            return sets.project_roughly(part, piece, jax.tree.map(jax.lax.rsqrt, metric))

        return flat(sets.map_parts(project, constraint, z, metric=metric))

    def stepper(self, scale: jax.Array, factor: Factor | None, near: jax.Array) -> Stepper:
        """With axes, the state is a normal of the set, as it is in `constrain`.

        The normal joins the gradient, so the two cancel at the solution whatever the metric is, and
        the projection need only be diagonal. A set that is not reached changes nothing.
        """
        if self.mirror is not None:
            return self._in_mirror(self.mirror, near)

        def step(x: jax.Array, normal: PyTree, g: jax.Array, stepsize: Number) -> tuple[Any, Any]:
            reach = stepsize * scale**2
            if factor is None or not (self.rank or self.equalities is not None):
                return self.nearest(scale, x - reach * g, stepsize), normal
            if self.equalities is not None:
                return x - stepsize * factor.move(factor.whiten(g)), normal
            outside = x - stepsize * factor.move(factor.whiten(g + normal)) + reach * normal
            new = self.nearest(scale, outside, stepsize)
            return new, floats.safe_divide(outside - new, reach)

        return Stepper(jnp.zeros_like, step)

    def _in_mirror(self, mirror: mirrors.Mirror, near: jax.Array) -> Stepper:
        unravel, constraint = self.problem.unravel, _with_iteration_limit(self.problem.constraint)
        if isinstance(mirror, mirrors.Quadratic | mirrors.Euclidean) and not self.proximal:
            factors = isinstance(constraint, sets.Affine) or not getattr(mirror, "diagonal", True)
            if factors:  # The step is linear. Otherwise each one would factor a matrix again.
                from_near = functools.partial(mirror.step, unravel(near), constraint=constraint)
                _, move = jax.linearize(from_near, unravel(jnp.zeros_like(near)))
                linear = SimpleNamespace(step=lambda x, u, _: floats.add_scaled(x, 1, move(u)))
                mirror, constraint = cast(mirrors.Mirror, linear), None
        penalty = self.problem.penalty if self.proximal else None
        options: dict[str, Any] = {"constraint": constraint, "mirror": mirror, "penalty": penalty}

        def optimizer(stepsize: Number) -> optax.GradientTransformationExtraArgs:
            return ssmd(stepsize, averaging=averaging.uniform(), **options)

        def step(x: jax.Array, state: PyTree, g: jax.Array, stepsize: Number) -> tuple[Any, Any]:
            update, state = optimizer(stepsize).update(unravel(g), state, unravel(x))
            return flat(optax.apply_updates(unravel(x), update)), state

        return Stepper(lambda x: optimizer(1.0).init(unravel(x)), step)

    def step(self, scale: jax.Array, x: jax.Array, g: jax.Array, stepsize: Number) -> jax.Array:
        """One step from `x`, in the diagonal metric 1/scale² unless there is a mirror."""
        stepper = self.stepper(scale, None, x)
        return stepper.step(x, stepper.init(x), g, stepsize)[0]

"""Which mirror a stage takes, how the penalty enters it, and the `ssmd` chain that results."""

import copy
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import averaging, mirrors, penalties, sets, stepsizes
from ssmd_jax._core import floats, vector
from ssmd_jax._core.floats import matmul
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.solving._flat_problem import FlatProblem, accepts, flat
from ssmd_jax.transforms import ssmd

_MOST_FOR_FULL = 256
_MOST_ITERATIONS = 50
_POWER_STEPS = 20  # of the power method. A spectral norm only sets a stepsize, so it may be rough.


class Metric(NamedTuple):
    """A metric H with H⁻¹ = factor·factorᵀ. A diagonal one keeps vectors.

    Attributes:
        factor: Its transpose whitens gradients.
        inverse: It whitens moves.
    """

    factor: jax.Array
    inverse: jax.Array

    @classmethod
    def euclidean(cls, like: jax.Array) -> "Metric":
        return cls(jnp.ones_like(like), jnp.ones_like(like))

    def whiten(self, gradient: jax.Array) -> jax.Array:
        return matmul(gradient, self.factor) if self.factor.ndim == 2 else gradient * self.factor

    def diagonal(self) -> "Metric":
        """The metric of single entries moving alone."""
        if self.factor.ndim == 1:
            return self
        lengths = jnp.linalg.norm(self.inverse, axis=0)
        return Metric(1 / lengths, lengths)


def spectral_norm(matrix: jax.Array) -> jax.Array:
    def power(_: jax.Array, v: jax.Array) -> jax.Array:
        return matmul(matmul(matrix, floats.safe_divide(v, jnp.linalg.norm(v))), matrix)

    start = jnp.cos(jnp.arange(matrix.shape[1], dtype=matrix.dtype) ** 2)
    return jnp.sqrt(jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_STEPS, power, start)))


def _step_only(step: Callable[[PyTree, PyTree, sets.ConvexSet | None], PyTree]) -> mirrors.Mirror:
    """A mirror of which `ssmd` needs nothing but the step."""
    return cast(mirrors.Mirror, SimpleNamespace(step=step))


def _linear_mirror(move: Callable[[PyTree], PyTree]) -> mirrors.Mirror:
    """A quadratic mirror on an affine set, where the move is a linear function of the update."""
    return _step_only(lambda x, update, _: floats.add_scaled(x, 1, move(update)))


def _diagonal_mirror(metric: PyTree, constraint: sets.ConvexSet | None) -> mirrors.Mirror:
    """The metric must be one number on each part that has no step in any other: see `pooled`."""
    if all(map(mirrors.has_diagonal_step, sets.parts_of(constraint))):
        return mirrors.Quadratic(metric, diagonal=True)

    def step(part: sets.ConvexSet | None, x: PyTree, update: PyTree, metric: PyTree) -> PyTree:
        if mirrors.has_diagonal_step(part):
            return mirrors.Quadratic(metric, diagonal=True).step(x, update, part)
        return mirrors.Euclidean().step(x, jax.tree.map(jnp.divide, update, metric), part)

    return _step_only(lambda x, u, _: sets.map_parts(step, constraint, x, update=u, metric=metric))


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


def _is_affine(part: sets.ConvexSet | None) -> bool:
    return part is None or isinstance(part, sets.Affine | sets.Hyperplane)


class GeometryChoice(NamedTuple):
    """The choice of mirror and of the penalty's route, made while tracing.

    Attributes:
        mirror: A fixed one, or None to fit a metric.
        full: Whether the fitted metric is a full matrix.
        proximal: Whether the penalty has an exact step. If not, its subgradient joins the loss's.
    """

    problem: FlatProblem
    mirror: mirrors.Mirror | None
    full: bool
    proximal: bool

    @classmethod
    def choose(
        cls, problem: FlatProblem, mirror: mirrors.Mirror | None, x: jax.Array, *, allow_full: bool
    ) -> "GeometryChoice":
        """A full metric is worth most, then an exact proximal step, then a diagonal metric."""
        penalty = problem.penalty
        # The value of a penalty of the user's may have no usable gradient.
        built_in = isinstance(penalty, penalties.L1 | penalties.ElasticNet | penalties.GroupLasso)
        full = allow_full and mirror is None and (penalty is None or built_in)
        full &= x.size <= _MOST_FOR_FULL and all(map(_is_affine, sets.parts_of(problem.constraint)))
        if penalty is not None and not full:
            for candidate in (None, mirrors.Euclidean()) if mirror is None else (mirror,):
                geometry = cls(problem, candidate, full=False, proximal=True)
                if accepts(functools.partial(geometry.step, Metric.euclidean(x), x, x, 1.0)):
                    return geometry
        return cls(problem, mirror, full, proximal=False)

    def pooled(self, sizes: jax.Array) -> jax.Array:
        """One number for each entry, averaged over each part that has no diagonal step."""

        def pool(part: sets.ConvexSet | None, piece: PyTree) -> PyTree:
            if mirrors.has_diagonal_step(part):
                return piece
            mean = flat(piece).mean()
            return jax.tree.map(lambda leaf: jnp.full_like(leaf, mean), piece)

        return flat(sets.map_parts(pool, self.problem.constraint, self.problem.unravel(sizes)))

    def tangent(self, metric: Metric, gradient: jax.Array) -> jax.Array:
        """The gradient less its part along the normals of fixed sums, which moves nothing."""

        def along(part: sets.ConvexSet | None, g: PyTree, spread: PyTree) -> PyTree:
            if isinstance(part, sets.Intersection):
                return functools.reduce(lambda g, member: along(member, g, spread), part.sets, g)
            section = sets.section_of(part)
            if section is None or section.total is None or not section.exact:
                return g
            normal = 1 if section.weights is None else section.weights
            return vector.transform(without, g, section.axis, spread=spread, normal=normal)

        def without(g: Vector, spread: Vector, normal: Vector) -> Vector:
            weights = normal * spread
            return g - normal * floats.safe_divide((weights * g).sum(), (weights * normal).sum())

        if metric.factor.ndim == 2:  # Whitening removes it.
            return gradient
        constraint, unravel = self.problem.constraint, self.problem.unravel
        spread = unravel(metric.factor**2)
        return flat(sets.map_parts(along, constraint, unravel(gradient), spread=spread))

    def optimizer(
        self, metric: Metric, x: jax.Array
    ) -> Callable[[stepsizes.Stepsize, averaging.Rule], optax.GradientTransformationExtraArgs]:
        """`ssmd` in this geometry. What all stepsizes and steps share is computed here, once."""
        problem, mirror = self.problem, self.mirror
        constraint = _with_iteration_limit(problem.constraint)
        if self.full:
            mirror, constraint = _linear_mirror(functools.partial(self._full_move, metric)), None
        elif mirror is None:
            mirror = _diagonal_mirror(problem.unravel(metric.inverse**2), constraint)
        if isinstance(mirror, mirrors.Quadratic | mirrors.Euclidean) and not self.proximal:
            factors = isinstance(constraint, sets.Affine) or not getattr(mirror, "diagonal", True)
            if factors:  # Otherwise each step would factor a matrix again.
                step = functools.partial(mirror.step, problem.unravel(x), constraint=constraint)
                _, move = jax.linearize(step, problem.unravel(jnp.zeros_like(x)))
                mirror, constraint = _linear_mirror(move), None
        penalty = problem.penalty if self.proximal else None
        return lambda stepsize, weights: ssmd(
            stepsize, constraint=constraint, mirror=mirror, averaging=weights, penalty=penalty
        )

    def _full_move(self, metric: Metric, update: PyTree) -> PyTree:
        return self.problem.unravel(matmul(metric.factor, metric.whiten(flat(update))))

    def step(
        self, metric: Metric, x: jax.Array, gradient: jax.Array, stepsize: Number
    ) -> jax.Array:
        """One step from `x`."""
        optimizer = self.optimizer(metric, x)(stepsize, averaging.uniform())
        point = self.problem.unravel(x)
        update, _ = optimizer.update(self.problem.unravel(gradient), optimizer.init(point), point)
        return flat(optax.apply_updates(point, update))

"""The user's problem as functions of one flat vector, on a batch or on all rows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Var
from jax.flatten_util import ravel_pytree

from ssmd_jax import penalties, sets
from ssmd_jax._core import floats, vector
from ssmd_jax._core.floats import matmul
from ssmd_jax._core.value import PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.solving._interior import scattered

_FEW_ROWS = 2**20  # Below it, a remainder is uniform to 1 in 4000, at a third of randint's cost.
_SMALL_MATRIX = 1024  # entries. Beyond it, the matrix product runs faster than a sum.
_FEWEST_DRAWS = 4  # on all rows, so that a short stage is not judged by one draw of the noise

Function = Callable[..., jax.Array]
Tree = TypeVar("Tree")


def flat(tree: PyTree) -> jax.Array:
    return ravel_pytree(tree)[0]


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """A matrix times a vector, in either order. A small one compiles sooner as a sum."""
    if max(left.size, right.size) > _SMALL_MATRIX:
        return matmul(left, right)
    return (left * right[None]).sum(1) if right.ndim == 1 else (left[:, None] * right).sum(0)


def norm(v: jax.Array) -> jax.Array:
    """The Euclidean length, with no overflow or underflow in the squares."""
    largest = jnp.abs(v).max()
    return largest * jnp.sqrt(((v / jnp.where(largest > 0, largest, 1)) ** 2).sum())


def unit(v: jax.Array) -> jax.Array:
    length = norm(v)
    return v / jnp.where(length > 0, length, 1)


def polyak(fall: jax.Array, slope: jax.Array) -> jax.Array:
    """The move along a `slope` that gains `fall`, or 1 if either is 0."""
    length = jnp.abs(fall) / slope
    return jnp.where((length > 0) & (length < jnp.inf), length, 1)


def rounding(*terms: jax.Array) -> jax.Array:
    """An allowance for the error of a sum with these terms."""
    return 2 * float(jnp.finfo(terms[0].dtype).eps) * functools.reduce(jnp.add, map(jnp.abs, terms))


def either(flag: jax.Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jax.lax.select(flag, a, b), first, second)


@jax.custom_batching.custom_vmap
def _always(running: jax.Array) -> jax.Array:
    return jnp.array(True)


_always.def_vmap(lambda size, batched, running: (running, batched[0]))


def unless_ended(running: jax.Array, new: Tree, old: Tree) -> Tree:
    """`either`, in a loop that goes on while any problem is running. Without `vmap` it is free."""
    return either(_always(running), new, old)


def largest_param(x: jax.Array) -> float:
    return float(jnp.finfo(x.dtype).max) ** 0.5


def tamed(x: jax.Array) -> jax.Array:
    """`x` with no NaN and no overflow, of which LAPACK would complain on the terminal."""
    limit = largest_param(x)
    return jnp.where(x < limit, jnp.maximum(x, -limit), limit)


def accepts(attempt: Callable[[], PyTree]) -> bool:
    """Whether the library takes a combination of parts, found without computing anything."""
    try:
        jax.eval_shape(lambda: jax.tree.leaves(attempt()))
    except ValueError:
        return False
    return True


def reads(jaxpr: Jaxpr, variable: Var) -> bool:
    """Whether a program does more with one of its inputs than hand it to inner programs."""
    for equation in jaxpr.eqns:
        inner: Any = equation.params.get("jaxpr")
        inner = getattr(inner, "jaxpr", inner)
        passes_on = isinstance(inner, Jaxpr) and len(inner.invars) == len(equation.invars)
        for position, operand in enumerate(equation.invars):
            if operand is variable and (not passes_on or reads(inner, inner.invars[position])):
                return True
    return any(output is variable for output in jaxpr.outvars)


class Sample(NamedTuple):
    """What one step sees."""

    key: jax.Array
    args: tuple[PyTree, ...]


class Judged(NamedTuple):
    """Points on axis 0, evaluated on all rows.

    Attributes:
        points: The flat params.
        values: The loss plus the penalty.
        changes: Each value minus the first. Over many keys it is more precise than the values.
        levels: The entries of the inequalities.
    """

    points: jax.Array
    values: jax.Array
    changes: jax.Array
    levels: jax.Array

    def merits(self, prices: jax.Array, margins: jax.Array) -> jax.Array:
        """The exact penalty function less the first value. It is infinite where anything is NaN."""
        merits = self.changes + (prices[None] * jnp.maximum(self.levels + margins[None], 0)).sum(1)
        return jnp.where(jnp.isfinite(merits) & jnp.isfinite(self.points).all(1), merits, jnp.inf)


class FlatProblem(NamedTuple):
    """The arguments of `solve` that define the problem. It exists only while tracing.

    Attributes:
        unravel: From a flat vector to the params, in working precision.
        penalty: It has an exact step on the set. Any other is a part of the loss.
        noisy: Whether the functions depend on their key even when given all rows.
        strong_convexity: μ, or None if it is known to be 0.
        enclosure: The set or a larger one, with a linear minimiser. None if there is no such set.
        equalities: The rows of the set, if it is affine.
    """

    loss: Function
    inequalities: Function | None
    args: tuple[PyTree, ...]
    batch_size: int | None
    constraint: sets.ConvexSet | None
    penalty: penalties.Penalty | None
    unravel: Callable[[jax.Array], PyTree]
    size: int
    dtype: np.dtype
    exact: bool
    strong_convexity: jax.Array | None
    enclosure: sets.Set | None
    equalities: jax.Array | None
    noisy: bool = False

    @property
    def num_rows(self) -> int:
        return len(jax.tree.leaves(self.args)[0])

    @property
    def stochastic(self) -> bool:
        """Whether the steps' gradients are random."""
        return self.noisy or self.batch_size is not None

    @property
    def has_bound(self) -> bool:
        """Whether cuts are weighed. With batches that costs gradients on all rows."""
        return self.exact or not self.stochastic

    @property
    def has_subgradient(self) -> bool:
        """Whether the penalty has one. That of a penalty of the user's may be of no use."""
        known = penalties.L1 | penalties.ElasticNet | penalties.GroupLasso | None
        return all(isinstance(part, known) for part in penalties.parts_of(self.penalty))

    @property
    def is_box(self) -> bool:
        """Whether the set only bounds single entries, so that its normals are found exactly."""
        boxes = sets.Box | sets.NonNegative | sets.LinfBall | None
        return all(isinstance(part, boxes) for part in sets.parts_of(self.constraint))

    def proximal_point(self, x: jax.Array, stepsize: jax.Array) -> jax.Array:
        if self.penalty is None:
            return self.project(tamed(x))
        return flat(self.penalty.prox(self.unravel(tamed(x)), stepsize, self.constraint))

    def tangent(self, scale: jax.Array, gradient: jax.Array) -> jax.Array:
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

        constraint, unravel = self.constraint, self.unravel
        return flat(sets.map_parts(along, constraint, unravel(gradient), spread=unravel(scale**2)))

    def rounded_size(self, x: jax.Array) -> jax.Array:
        """What each entry's rounding is relative to. An equality hands on that of its terms."""
        if self.equalities is None or not len(self.equalities):
            return jnp.abs(x)
        shares = (self.equalities / floats.row_lengths(self.equalities)[:, None]) ** 2
        return jnp.maximum(jnp.abs(x), jnp.sqrt(product(product(shares, x * x), shares)))

    def sizes(self, x: jax.Array, lengths: jax.Array, sample: Sample) -> jax.Array:
        """About how much each inequality changes, to first order, if the params move so far."""
        if self.inequalities is None:
            return x[:0]
        _, slopes = jax.linearize(lambda x: self.evaluate(x, sample)[1], x)
        moves = jnp.sign(scattered(8, x, 0)) * lengths[None]
        return jnp.nan_to_num(jnp.abs(jax.vmap(slopes)(moves)).max(0), posinf=0)

    def objective(self, x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The loss on all rows plus the penalty, and the inequalities."""
        value, levels = self.evaluate(tamed(x), Sample(key, self.args))
        return value + self.penalty_at(x) + 0 * x.sum(), levels

    def linearize(self, x: jax.Array, sample: Sample) -> tuple[jax.Array, jax.Array]:
        """The inequalities, and the gradients of the loss and of each of them, in rows."""

        def outputs(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, levels = self.evaluate(x, sample)
            return jnp.append(value, levels), levels

        return jax.jacrev(outputs, has_aux=True)(tamed(x))[::-1]

    def project(self, x: jax.Array) -> jax.Array:
        """The nearest point of the set, or NaN if an iterative projection ends outside it."""
        point, report = sets.project_and_report(self.constraint, self.unravel(x))
        if not any(isinstance(part, sets.IterativeSet) for part in sets.parts_of(self.constraint)):
            return flat(point)
        inside = report.converged | sets.is_member(self.constraint, point, None)
        return jnp.where(inside, flat(point), jnp.nan)

    def penalty_at(self, x: jax.Array) -> jax.Array:
        value = 0 if self.penalty is None else self.penalty.value(self.unravel(x))
        return jnp.asarray(value, x.dtype)

    def penalty_slope(self, x: jax.Array) -> jax.Array:
        if self.penalty is None:
            return jnp.zeros_like(x)
        return flat(penalties.subgradient(self.penalty, self.unravel(x)))

    def evaluate(self, x: jax.Array, sample: Sample) -> tuple[jax.Array, jax.Array]:
        """The loss, and the inequalities as a vector."""
        arguments = (self.unravel(x), sample.key, *sample.args)
        levels = () if self.inequalities is None else self.inequalities(*arguments)
        return jnp.asarray(self.loss(*arguments), x.dtype), jnp.asarray(levels, x.dtype).ravel()

    def lagrangian_value(self, x: jax.Array, multipliers: jax.Array, sample: Sample) -> jax.Array:
        value, levels = self.evaluate(tamed(x), sample)
        return value + (multipliers * levels).sum()

    def lagrangian(
        self, x: jax.Array, multipliers: jax.Array, sample: Sample
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """loss + <multipliers, inequalities>, its gradient, and the inequalities."""

        def total(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, levels = self.evaluate(x, sample)
            return value + (multipliers * levels).sum(), levels

        (value, levels), gradient = jax.value_and_grad(total, has_aux=True)(tamed(x))
        return value, gradient, levels

    def draw(self, key: jax.Array, step: jax.Array, run: jax.Array | int = 0) -> Sample:
        """The rows of one step, which the runs share, and the key of one run."""
        if not self.stochastic:
            return Sample(key, self.args)
        rows_key = key = jax.random.fold_in(key, step)
        if self.noisy:
            if self.batch_size is not None:
                rows_key, key = jax.random.split(key)
            key = jax.random.fold_in(key, run)
        if self.batch_size is None:
            return Sample(key, self.args)
        shape, count = (self.batch_size,), self.num_rows
        if count < _FEW_ROWS:
            rows = jax.random.bits(rows_key, shape, jnp.uint32) % count
        else:
            rows = jax.random.randint(rows_key, shape, 0, count)
        return Sample(key, jax.tree.map(lambda array: array[rows], self.args))

    def num_draws(self, num_steps: jax.Array) -> jax.Array:
        """How many draws of the noise on all rows see as much as so many steps do."""
        if self.batch_size is None:
            return num_steps
        return jnp.maximum(num_steps // (self.num_rows // self.batch_size), _FEWEST_DRAWS)

    def judge(self, points: jax.Array, key: jax.Array, num_steps: jax.Array) -> Judged:
        """Evaluate on all rows, and if noisy on common draws that are worth `num_steps`."""
        evaluate = jax.vmap(lambda x, sample: self.evaluate(tamed(x), sample), (0, None))
        penalty = jax.vmap(self.penalty_at)(points)
        if not self.noisy:
            values, levels = evaluate(points, Sample(key, self.args))
            values += penalty
            return Judged(points, values, values - values[0], levels)

        def draw(index: jax.Array) -> tuple[jax.Array, ...]:
            values, levels = evaluate(points, Sample(jax.random.fold_in(key, index), self.args))
            return values, values - values[0], levels

        def add(index: jax.Array, means: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            count = (index + 1).astype(points.dtype)
            return jax.tree.map(lambda mean, new: mean + (new - mean) / count, means, draw(index))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, 0))
        values, changes, levels = jax.lax.fori_loop(0, self.num_draws(num_steps), add, zeros)
        return Judged(points, values + penalty, changes + (penalty - penalty[0]), levels)

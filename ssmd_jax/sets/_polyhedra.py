"""General polyhedra and the transport polytope."""

from dataclasses import field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.value import STATIC, Number, PyTree
from ssmd_jax.sets._affine import LinearSystem
from ssmd_jax.sets._base import ConvexSet, polytope_of
from ssmd_jax.sets._dual import project_polytope
from ssmd_jax.sets._dykstra import dykstra
from ssmd_jax.sets._iteration import Convergence, IterativeSet, project_and_report
from ssmd_jax.sets._polytope import Polytope, intersect, seen_from, split_signs
from ssmd_jax.sets._section import Section
from ssmd_jax.sets._transport_shift import shifted

_MISMATCH = 1e-5  # Totals that differ by less are taken to differ by float32 rounding.


class FlatSided(IterativeSet):
    """A polytope, within an L1 ball if there is a `radius`. Its points are not checked."""

    polytope: Polytope
    radius: jax.Array | None = None
    centre: jax.Array | None = None
    has_equalities: bool = field(default=True, metadata=STATIC)

    def solve(self, x: PyTree) -> tuple[PyTree, Convergence]:
        ((v,),) = vector.vectors(x)
        start, polytope, tolerance = v.flat(), self.polytope, self._tolerance(v.dtype)
        if self.centre is not None:
            start, polytope = start - self.centre, seen_from(polytope, self.centre)
        if self.radius is not None:
            start, polytope = jnp.concatenate([start, -start]), split_signs(polytope, self.radius)
        point, residual, iterations = project_polytope(
            start, polytope, tolerance, self.max_iterations, centre=self.has_equalities
        )
        if self.radius is not None:
            point = point[: v.size] - point[v.size :]
        if self.centre is not None:
            point, (lower, upper, *_) = point + self.centre, self.polytope
            point = jnp.where(point < lower, lower, jnp.where(point > upper, upper, point))
        convergence = Convergence(residual <= tolerance, residual, iterations)
        return vector.assemble([v.unflat(point)], x), convergence

    def project(self, x: PyTree) -> PyTree:
        return self.solve(x)[0]


class Polyhedron(LinearSystem, IterativeSet):
    """{x: matrix·x ≤ offset}, with x flattened in tree order. Rows may be redundant.

    The projection runs Newton's method on the multipliers, until each row holds to `tolerance`
    times the size of its own terms or `max_iterations` is reached. `solve` says which. With more
    than 64 rows and entries, accelerated gradient steps go first.

    Bounds and equalities are cheaper as sets of their own, in an `Intersection` with this one.
    """

    def __post_init__(self) -> None:
        LinearSystem.__post_init__(self)
        IterativeSet.__post_init__(self)

    def _polytope(self, x: PyTree) -> Polytope:
        return self._rows(x, equal=False)

    def _solve(self, x: PyTree) -> tuple[PyTree, Convergence]:
        return FlatSided(self._polytope(x), has_equalities=False, **self._limits()).solve(x)

    def _violation(self, x: PyTree) -> jax.Array:
        return vector.largest(self._excess, x)


class Transport(IterativeSet):
    """{X: X ≥ 0, with the given row sums and column sums}, for one matrix X.

    The Euclidean projection is Newton's method on the multipliers of the sums, which Dykstra's
    method then finishes and checks. With the `Entropy` mirror the step is Sinkhorn's. Each stops
    at `tolerance` or `max_iterations`.
    """

    row_sums: Number
    column_sums: Number

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.nonnegative("row_sums", self.row_sums)
        checks.nonnegative("column_sums", self.column_sums)
        if not checks.is_readable(self.row_sums, self.column_sums):
            return
        rows, columns = (np.asarray(s, float).sum() for s in (self.row_sums, self.column_sums))
        if abs(rows - columns) > _MISMATCH * max(rows, columns):
            raise ValueError(
                f"Empty set: row_sums add up to {rows:g} but column_sums to {columns:g}. Scale "
                "them to the same total."
            )

    def _marginals(self, x: PyTree) -> tuple[Section, Section]:
        dtype = floats.work_dtype(x)
        rows, columns = jnp.asarray(self.row_sums, dtype), jnp.asarray(self.column_sums, dtype)
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(x)]
        if rows.ndim != 1 or columns.ndim != 1 or shapes != [(rows.size, columns.size)]:
            raise ValueError(
                f"Transport needs one matrix with a row for each of row_sums {rows.shape} and a "
                f"column for each of column_sums {columns.shape}, got leaves of shapes {shapes}."
            )
        # Totals that differ by rounding would leave a residual that no iteration removes.
        ratio = floats.safe_divide(rows.sum(), columns.sum())
        columns = columns * jnp.where(jnp.abs(ratio - 1) <= 2 * _MISMATCH, ratio, 1)
        return (
            Section((0.0,), total=rows, axis=1, nonnegative=True),
            Section((0.0,), total=columns, axis=0, nonnegative=True),
        )

    def _solve(self, x: PyTree) -> tuple[PyTree, Convergence]:
        marginals = self._marginals(x)
        return dykstra(self, marginals, jax.tree.map(self._shifted, x))

    def _shifted(self, matrix: jax.Array) -> jax.Array:
        """A matrix with the same projection, which is about its positive part."""
        rows, columns = self._marginals(matrix)
        numbers = matrix, rows.total, columns.total, self._tolerance(matrix.dtype)
        fixed = jax.lax.stop_gradient(numbers)
        moved = shifted(*fixed, self.max_iterations) + (matrix - fixed[0])
        return jnp.where(jnp.isfinite(moved).all(), moved, matrix)

    def _polytope(self, x: PyTree) -> Polytope | None:
        rows, columns = (marginal._polytope(x) for marginal in self._marginals(x))
        return None if rows is None or columns is None else intersect([rows, columns])

    def _violation(self, x: PyTree) -> jax.Array:
        return jnp.maximum(*(marginal._violation(x) for marginal in self._marginals(x)))

    def diameter(self, like: PyTree) -> jax.Array:
        return jnp.minimum(*(marginal.diameter(like) for marginal in self._marginals(like)))


def has_rows(constraint: ConvexSet | None, like: PyTree) -> bool:
    """Whether it iterates on the rows of a polytope, which can be done in any diagonal metric."""
    iterates = isinstance(constraint, IterativeSet) and not isinstance(constraint, Transport)
    return iterates and jax.eval_shape(lambda: polytope_of(constraint, like)) is not None


def project_roughly(constraint: ConvexSet | None, x: PyTree, scale: PyTree) -> PyTree:
    """The z that minimises Σ((z − x)/scale)², unchecked. Unless `has_rows`, scale is one number."""
    if isinstance(constraint, Transport):
        return jax.tree.map(lambda matrix: jnp.maximum(constraint._shifted(matrix), 0), x)
    if not (isinstance(constraint, IterativeSet) and has_rows(constraint, x)):
        return project_and_report(constraint, x)[0]
    ((v, units),) = vector.vectors(x, scale=scale)
    unit, (lower, upper, matrix, *rest) = units.flat(), cast(Polytope, constraint._polytope(x))
    polytope = Polytope(lower / unit, upper / unit, matrix * unit[None], *rest)
    options = {"has_equalities": not isinstance(constraint, Polyhedron), **constraint._limits()}
    start = v.flat() / unit
    point = FlatSided(polytope, **options).project(start)
    point = jnp.where(point == start, v.flat(), point * unit)  # What need not move is not rounded.
    return vector.assemble([v.unflat(jnp.clip(point, lower, upper))], x)

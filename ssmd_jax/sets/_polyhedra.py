"""General polyhedra and the transport polytope."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.value import PyTree
from ssmd_jax.sets._affine import LinearSystem, matmul, row_lengths
from ssmd_jax.sets._iteration import Convergence, IterativeSet, relative_residual
from ssmd_jax.sets._section import Section


class Polyhedron(LinearSystem, IterativeSet):
    """{x: matrix·x ≤ offset}, with x flattened in tree order.

    The projection runs an accelerated gradient method on the multipliers, until the optimality
    conditions hold to `tolerance` or `max_iterations` is reached. `solve` says which.
    """

    def __post_init__(self) -> None:
        LinearSystem.__post_init__(self)
        IterativeSet.__post_init__(self)

    def _solve(self, x: PyTree) -> tuple[PyTree, Convergence]:
        ((v,),) = vector.vectors(x)
        matrix, offset = self._system(v)
        lengths = row_lengths(matrix)
        matrix, offset, start = matrix / lengths[:, None], offset / lengths, v.flat()
        curvature = jnp.maximum(jnp.linalg.norm(matrix, 2) ** 2, 1)

        def advance(state: Any) -> tuple[Any, jax.Array]:
            _, multipliers, ahead, age = state
            point = start - matmul(ahead, matrix)
            excess = matmul(matrix, point) - offset
            new = jnp.maximum(ahead + excess / curvature, 0)
            # Restart the momentum whenever it points uphill.
            age = jnp.where(jnp.sum((ahead - new) * (new - multipliers)) > 0, 0, age + 1)
            unmet = jnp.max(jnp.abs(jnp.maximum(excess, -ahead)), initial=0)
            residual = relative_residual(unmet, vector.norm(point), v.norm())
            return (point, new, new + age / (age + 3) * (new - multipliers), age), residual

        zero = jnp.zeros_like(offset)
        first = (start, zero, zero, jnp.zeros((), v.dtype))
        (point, *_), convergence = self._iterate(advance, first, v.dtype)
        return vector.assemble([v.unflat(point)], x), convergence

    def _violation(self, x: PyTree) -> jax.Array:
        return vector.largest(self._excess, x)


class Transport(IterativeSet):
    """{X: X ≥ 0, with the given row sums and column sums}, for one matrix X.

    The Euclidean projection is Dykstra's method on the rows and the columns. With the `Entropy`
    mirror the step is Sinkhorn's. Both stop at `tolerance` or `max_iterations`.
    """

    row_sums: Any
    column_sums: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.nonnegative("row_sums", self.row_sums)
        checks.nonnegative("column_sums", self.column_sums)
        if not checks.is_readable(self.row_sums, self.column_sums):
            return
        rows, columns = (np.asarray(s, float).sum() for s in (self.row_sums, self.column_sums))
        if abs(rows - columns) > 1e-5 * max(rows, columns):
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
        columns = columns * jnp.where(jnp.abs(ratio - 1) <= 2e-5, ratio, 1)
        return (
            Section((0.0,), total=rows, axis=1, nonnegative=True),
            Section((0.0,), total=columns, axis=0, nonnegative=True),
        )

    def _solve(self, x: PyTree) -> tuple[PyTree, Convergence]:
        return self._dykstra(self._marginals(x), x)

    def _violation(self, x: PyTree) -> jax.Array:
        return jnp.maximum(*(marginal._violation(x) for marginal in self._marginals(x)))

    def diameter(self, like: PyTree) -> jax.Array:
        return jnp.minimum(*(marginal.diameter(like) for marginal in self._marginals(like)))

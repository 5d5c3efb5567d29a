"""Affine sets, and what they share with polyhedra."""

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks, vector
from ssmd_jax._core.floats import matmul, pseudo_inverse, row_lengths
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.sets._base import Set, relative
from ssmd_jax.sets._polytope import Polytope

_MOST_MISS = 1e-5  # of the offset's length. Rows that disagree by less do so by float32 rounding.


class LinearSystem(Set):
    """A matrix and an offset that act on the leaves of x, flattened and joined in tree order."""

    matrix: Number
    offset: Number

    def __post_init__(self) -> None:
        checks.finite("matrix", self.matrix)
        checks.finite("offset", self.offset)
        for name in ("matrix", "offset"):
            value = getattr(self, name)
            if isinstance(value, list | tuple):
                array = jnp.asarray(value) if checks.is_traced(value) else np.asarray(value, float)
                object.__setattr__(self, name, array)
        shape, offset_shape = np.shape(self.matrix), np.shape(self.offset)
        if len(shape) != 2 or offset_shape not in ((), shape[:1]):
            raise ValueError(
                "matrix must have shape (constraints, entries) and offset one number per "
                f"constraint, got shapes {shape} and {offset_shape}."
            )

    def _system(self, v: Vector) -> tuple[jax.Array, jax.Array]:
        matrix = jnp.asarray(self.matrix, v.dtype)
        if matrix.shape[1] != v.size:
            raise ValueError(
                f"matrix has {matrix.shape[1]} columns but the params have {v.size} entries. "
                "Give it one column per entry, in the order of jax.tree.leaves."
            )
        return matrix, jnp.broadcast_to(jnp.asarray(self.offset, v.dtype), matrix.shape[:1])

    def _excess(self, v: Vector) -> jax.Array:
        matrix, offset = self._system(v)
        terms, unit = matrix * v.flat()[None, :], jnp.abs(matrix).max(axis=1, initial=0)
        return relative(terms.sum(axis=1) - offset, jnp.abs(terms).sum(axis=1), unit)

    def _rows(self, x: PyTree, *, equal: bool) -> Polytope:
        ((v,),) = vector.vectors(x)
        return Polytope.everything(v.size, v.dtype).with_rows(*self._system(v), equal=equal)


class Affine(LinearSystem):
    """{x: matrix·x = offset}, with x flattened in tree order. Rows may be redundant."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_readable(self.matrix, self.offset):
            return
        matrix = np.asarray(self.matrix, float)
        lengths = row_lengths(matrix)
        matrix, offset = matrix / lengths[:, None], np.asarray(self.offset, float) / lengths
        miss = np.linalg.norm(matrix @ np.linalg.lstsq(matrix, offset)[0] - offset)
        if miss > _MOST_MISS * np.linalg.norm(offset):
            raise ValueError(
                f"Empty set: matrix·x = offset has no solution; the nearest misses by {miss:.3g}. "
                "Remove or correct the rows that contradict each other."
            )

    def _correct(self, v: Vector, inverse: jax.Array) -> Vector:
        matrix, offset = self._system(v)
        z = v.flat()
        for _ in range(2):  # The second pass removes the rounding error of a long first move.
            z = z - matmul(inverse, matmul(matrix, z) - offset)
        return v.unflat(z)

    def project(self, x: PyTree) -> PyTree:
        return vector.transform(lambda v: self._correct(v, pseudo_inverse(self.matrix, v.dtype)), x)

    def _polytope(self, x: PyTree) -> Polytope:
        return self._rows(x, equal=True)

    def _violation(self, x: PyTree) -> jax.Array:
        return vector.largest(lambda v: jnp.abs(self._excess(v)), x)

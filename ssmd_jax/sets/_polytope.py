"""The form that all flat-sided sets share: bounds and rows on one flat vector."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import floats

_LONG_ROW = 1024
FEW_ROWS = 64
"""Up to this many rows, orthogonalising them costs no more than the gradient steps it saves."""
_PARALLEL = 0.95  # the squared cosine from which a row loses digits beside an equality


class Polytope(NamedTuple):
    """{z: lower ≤ z ≤ upper, matrix·z ≤ offset}, with = in the rows that `equal` marks."""

    lower: jax.Array
    upper: jax.Array
    matrix: jax.Array
    offset: jax.Array
    equal: jax.Array

    @classmethod
    def everything(cls, size: int, dtype: np.dtype) -> "Polytope":
        """The whole space."""
        far = jnp.full(size, jnp.inf, dtype)
        return cls(-far, far, jnp.zeros((0, size), dtype), jnp.zeros(0, dtype), jnp.zeros(0, bool))

    def with_rows(self, matrix: jax.Array, offset: jax.Array, *, equal: bool) -> "Polytope":
        added = self._replace(matrix=matrix, offset=offset, equal=jnp.full(len(offset), equal))
        return Polytope(self.lower, self.upper, *_all_rows([self, added]))


def _all_rows(polytopes: Sequence[Polytope]) -> list[jax.Array]:
    return [jnp.concatenate(column) for column in list(zip(*polytopes, strict=True))[2:]]


def intersect(polytopes: Sequence[Polytope]) -> Polytope:
    lower = functools.reduce(jnp.maximum, [polytope.lower for polytope in polytopes])
    upper = functools.reduce(jnp.minimum, [polytope.upper for polytope in polytopes])
    return Polytope(lower, upper, *_all_rows(polytopes))


def side_by_side(polytopes: Sequence[Polytope]) -> Polytope:
    """The Cartesian product."""
    lower, upper, matrices, offset, equal = zip(*polytopes, strict=True)
    ends = np.cumsum([0, *map(len, lower)])
    padded = [
        jnp.pad(matrix, ((0, 0), (ends[i], ends[-1] - ends[i + 1])))
        for i, matrix in enumerate(matrices)
    ]
    return Polytope(*map(jnp.concatenate, (lower, upper, padded, offset, equal)))


def seen_from(polytope: Polytope, origin: jax.Array) -> Polytope:
    """The same set in the coordinates z − origin."""
    lower, upper, matrix, offset, equal = polytope
    slack = offset - row_products(matrix, origin)
    # An origin that meets a row but for rounding must meet it here, or the set could seem empty.
    rounding = 4 * float(jnp.finfo(slack.dtype).eps) * row_products(abs(matrix), abs(origin))
    slack -= jax.lax.stop_gradient(jnp.where(abs(slack) <= rounding, slack, 0))
    return Polytope(lower - origin, upper - origin, matrix, slack, equal)


def split_signs(polytope: Polytope, radius: jax.Array) -> Polytope:
    """The polytope within an L1 ball, in the positive and the negative parts of z side by side.

    The point nearest to (v, −v) has a zero in each pair, so their difference is nearest to v.
    """
    lower, upper, matrix, offset, equal = polytope
    halves = Polytope(
        jnp.concatenate([jnp.where(lower > 0, lower, 0), jnp.where(upper < 0, -upper, 0)]),
        jnp.concatenate([jnp.where(upper >= 0, upper, 0), jnp.where(lower <= 0, -lower, 0)]),
        jnp.concatenate([matrix, -matrix], axis=1),
        offset,
        equal,
    )
    return halves.with_rows(jnp.ones_like(halves.lower)[None, :], radius[None], equal=False)


def row_products(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """matrix·vector. A sum is slower than a matrix product, but stays accurate on a long row."""
    if len(vector) > _LONG_ROW:
        return (matrix * vector[None, :]).sum(axis=1)
    return floats.matmul(matrix, vector)


def power_of_two(size: jax.Array) -> jax.Array:
    """The factor that brings `size` between ½ and 1 and rounds nothing."""
    limit = jnp.finfo(size.dtype).maxexp - 2
    return jnp.ldexp(jnp.ones_like(size), jnp.clip(-jnp.frexp(size)[1], -limit, limit))


def scaled(polytope: Polytope) -> tuple[Polytope, jax.Array]:
    """The same set with the largest entry of each row from ½ to 1, and the factors that did it."""
    factor = power_of_two(jnp.abs(jax.lax.stop_gradient(polytope.matrix)).max(axis=1, initial=0))
    matrix, offset = polytope.matrix * factor[:, None], polytope.offset * factor
    return polytope._replace(matrix=matrix, offset=offset), factor


def centred(polytope: Polytope) -> tuple[Polytope, jax.Array]:
    """The same set, with no row nearly parallel to an equality, and how much each was magnified.

    On a simplex, returns of 1.0002 and 1.0005 say no more than −1 and 1 do, but their sum rounds
    away most of what tells them apart. So a multiple of the equality is subtracted first.
    """
    polytope = scaled(polytope)[0]
    matrix, equal = jax.lax.stop_gradient(polytope.matrix), polytope.equal
    gram = floats.matmul(matrix, matrix.T)
    squares, rows = jnp.diagonal(gram), jnp.arange(len(matrix))
    shares = gram / jnp.where(squares > 0, squares, 1)[None, :]
    # An equality takes only from earlier ones, so that no two cancel each other.
    allowed = equal[None, :] & (~equal[:, None] | (rows[None, :] < rows[:, None]))
    overlap = jnp.where(allowed, shares * gram, 0)
    other, close = overlap.argmax(axis=1), overlap.max(axis=1) > _PARALLEL * squares
    share = jnp.where(close, shares[rows, other], 0)
    matrix = polytope.matrix - share[:, None] * polytope.matrix[other]
    offset = polytope.offset - share * polytope.offset[other]
    # Of a row that only repeats an equality nothing is left but rounding, which must stay small.
    repeated = jnp.abs(matrix).max(axis=1, initial=0) <= 8 * float(jnp.finfo(matrix.dtype).eps)
    matrix = jnp.where(repeated[:, None], polytope.matrix, matrix)
    offset = jnp.where(repeated, polytope.offset, offset)
    return scaled(polytope._replace(matrix=matrix, offset=offset))

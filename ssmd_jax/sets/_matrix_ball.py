"""What the balls of matrix norms share: which axes of a leaf make up one matrix."""

import math
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.value import STATIC, Number, PyTree
from ssmd_jax._core.vector import Axis
from ssmd_jax.sets._base import Set, name_of


class MatrixBall(Set):
    """A ball of matrices. See `SpectralBall` for the arguments."""

    radius: Number
    rows: Axis = field(default=None, metadata=STATIC)
    stack: Axis = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        checks.nonnegative_scalar("radius", self.radius)
        vector.freeze_axis(self, "rows")
        vector.freeze_axis(self, "stack")

    def guesses_axes(self, rank: int) -> bool:
        """Whether it takes a leaf for a stack of matrices without having been told to."""
        return rank > 2 and self.rows is None and self.stack is None

    def layout(self, rank: int) -> tuple[list[int], list[int], list[int]]:
        """The axes of a leaf that index the matrices, their rows and their columns."""
        stack = range(rank - 2) if self.guesses_axes(rank) else vector.axes(self.stack)
        named = [a % rank for a in (*stack, *vector.axes(self.rows)) if -rank <= a < rank]
        others = [axis for axis in range(rank) if axis not in named]
        if self.rows is None and len(others) == 2:
            named.append(others.pop(0))
        wanted = len(stack) + (1 if self.rows is None else len(vector.axes(self.rows)))
        if len(set(named)) != wanted or not others:
            given = "" if self.rows is self.stack is None else f" with {self.rows=}, {self.stack=}"
            raise ValueError(
                f"{name_of(self)} needs matrices{given.replace('self.', '')}, got a leaf of rank "
                f"{rank}. Name the axes with rows= and stack=, or choose the leaves with "
                "sets.Product.matching."
            )
        return named[: len(stack)], named[len(stack) :], others

    def _matrices(self, x: PyTree) -> list[Array]:
        """The leaves as matrices, or stacks of them, of one working dtype."""

        def folded(leaf: Array) -> Array:
            stack, rows, columns = self.layout(leaf.ndim)
            groups = [*([axis] for axis in stack), rows, columns]
            shape = [math.prod(leaf.shape[axis] for axis in group) for group in groups]
            return leaf.transpose(*stack, *rows, *columns).reshape(shape)

        return [folded(jnp.asarray(leaf, floats.work_dtype(x))) for leaf in jax.tree.leaves(x)]

    def _leaves(self, matrices: list[Array], like: PyTree) -> PyTree:
        """The inverse of `_matrices`."""

        def unfolded(matrix: Array, leaf: Array) -> Array:
            order = [axis for group in self.layout(np.ndim(leaf)) for axis in group]
            return matrix.reshape([np.shape(leaf)[a] for a in order]).transpose(np.argsort(order))

        leaves = map(unfolded, matrices, jax.tree.leaves(like))
        return floats.cast_like(vector.structure(like).unflatten(leaves), like)

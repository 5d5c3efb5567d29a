"""The data as the solver sees it: shuffled rows, padded with zeros, read a block at a time.

Loops run over the real rows only, whose number is a leaf. So data of a nearby size reuses the
compiled code, and the padding is never read.
"""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ssmd_jax._core.floats import HIGHEST
from ssmd_jax._core.value import STATIC, Value
from ssmd_jax.svm._problem import Array


class Shape(NamedTuple):
    """What the compiled code depends on."""

    capacity: int  # rows, padding included: a multiple of `chunk`
    width: int  # features, padding included
    batch: int  # rows in a step
    chunk: int  # rows in a block of a full pass: a multiple of `batch`
    axis: str | None = None  # of the devices that each hold such rows


class Subset(NamedTuple):
    """The first `size` of `positions` are chosen. The rest are out of range."""

    positions: Array
    size: Array


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision=HIGHEST)


def blocks(count: Any, size: int) -> Any:
    """The number of blocks of `size` that cover `count`."""
    return lax.div(count + (size - 1), jnp.asarray(size, count.dtype))


def window(array: jax.Array, start: Any, size: int, axis: int = -1) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def put(array: jax.Array, start: Any, part: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(array, part, start, -1, allow_negative_indices=False)


def compact(chosen: Callable[[Any], jax.Array], count: Any, capacity: int, size: int) -> Subset:
    """The positions below `count` that are chosen. `chosen(start)` is the mask of one block."""

    def add(block: Any, subset: Subset) -> Subset:
        positions = block * size + jnp.arange(size, dtype=jnp.int32)
        mask = chosen(block * size) & (positions < count)
        rank = jnp.cumsum(mask, dtype=jnp.int32)
        slots = jnp.where(mask, subset.size + rank - 1, capacity)
        return Subset(
            subset.positions.at[slots].set(positions, mode="drop"), subset.size + rank[-1]
        )

    empty = Subset(jnp.full(capacity, capacity, jnp.int32), jnp.zeros((), jnp.int32))
    return lax.fori_loop(jnp.int32(0), blocks(count, size), add, empty)


class Rows(Value):
    """What dense and sparse rows share. Several problems at once are on axis 0 of each array."""

    shape: Shape = field(metadata=STATIC)
    count: Array

    def total(self, local: Any) -> Any:
        """The sum over the devices."""
        return local if self.shape.axis is None else lax.psum(local, self.shape.axis)

    def sum(self, per_row: jax.Array) -> jax.Array:
        return self.total(per_row.sum(-1))

    def min(self, per_row: jax.Array) -> jax.Array:
        least = per_row.min(-1)
        return least if self.shape.axis is None else lax.pmin(least, self.shape.axis)

    def choose(self, mask: jax.Array) -> Subset:
        """The rows in `mask`, for `take`."""
        capacity, chunk = self.shape.capacity, self.shape.chunk
        return compact(lambda start: window(mask, start, chunk), self.count, capacity, chunk)

    def restrict(self, mask: jax.Array) -> Subset:
        """The rows in `mask`, for `products`."""
        return self.choose(mask)

    def take(self, positions: jax.Array) -> jax.Array:
        """Those rows as a dense block. A position out of range gives some finite row."""
        raise NotImplementedError

    def products(self, coef: Any, mix: Any, subset: Subset | None = None) -> tuple[Any, Any]:
        """coef·Xᵀ and mix·X in float64, in one pass. Either may be None."""
        raise NotImplementedError

    def column_sums(self) -> tuple[jax.Array | None, jax.Array]:
        """Σx, or None if the rows are not to be centred, and Σx²."""
        raise NotImplementedError

    def depths(self) -> tuple[Any, Any]:
        """The most additions that a term goes through in each of the two products."""
        raise NotImplementedError

    def _outputs(self, coef: Any, mix: Any) -> tuple[Any, Any]:
        return (
            None if coef is None else jnp.zeros((len(coef), self.shape.capacity)),
            None if mix is None else jnp.zeros((len(mix), self.shape.width)),
        )


class BlockRows(Rows):
    """Rows that come as dense blocks."""

    def block(self, start: Any, size: int) -> jax.Array:
        raise NotImplementedError

    def products(self, coef: Any, mix: Any, subset: Subset | None = None) -> tuple[Any, Any]:
        size = self.shape.chunk

        def add(index: Any, carry: Any) -> Any:
            scores, mixed = carry
            start = index * size
            chosen = None if subset is None else window(subset.positions, start, size)
            block = (self.block(start, size) if chosen is None else self.take(chosen)).astype(float)
            if coef is not None and chosen is None:
                scores = put(scores, start, matmul(coef, block.T))
            elif coef is not None:
                scores = scores.at[:, chosen].set(matmul(coef, block.T), mode="drop")
            if mix is not None and chosen is None:
                mixed += matmul(window(mix, start, size), block)
            elif mix is not None:
                mixed += matmul(mix.at[:, chosen].get(mode="fill", fill_value=0), block)
            return scores, mixed

        count = blocks(self.count if subset is None else subset.size, size)
        scores, mixed = lax.fori_loop(jnp.int32(0), count, add, self._outputs(coef, mix))
        return scores, self.total(mixed)

    def column_sums(self) -> tuple[jax.Array, jax.Array]:
        size = self.shape.chunk

        def add(index: Any, sums: Any) -> Any:
            block, ones = self.block(index * size, size).astype(float), jnp.ones(size)
            return sums[0] + matmul(ones, block), sums[1] + matmul(ones, block * block)

        zero = jnp.zeros(self.shape.width)
        return self.total(lax.fori_loop(jnp.int32(0), blocks(self.count, size), add, (zero, zero)))

    def depths(self) -> tuple[Any, Any]:
        shape = self.shape
        return shape.width, shape.chunk + shape.capacity // shape.chunk + self.total(1)


class DenseRows(BlockRows):
    """Rows in one array on the device."""

    matrix: Array

    def block(self, start: Any, size: int) -> jax.Array:
        return window(self.matrix, start, size, axis=0)

    def take(self, positions: jax.Array) -> jax.Array:
        return self.matrix.at[positions].get(mode="clip")

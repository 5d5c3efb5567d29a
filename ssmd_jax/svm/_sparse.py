"""Sparse rows, cut into windows of a fixed width.

A row owns as many windows as its length needs, so work and memory follow the nonzeros however
uneven the rows are, and every array operation still has a fixed shape.
"""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ssmd_jax._core.value import STATIC
from ssmd_jax.svm._rows import Rows, Subset, blocks, compact, matmul, window

WIDTH = 8
"""The entries in a window."""

_UNCHECKED = "promise_in_bounds"


def pick(table: jax.Array, positions: jax.Array) -> jax.Array:
    """table[..., positions], for positions known to be in range."""
    return table.at[..., positions].get(mode=_UNCHECKED, wrap_negative_indices=False)


def add_at(table: jax.Array, positions: jax.Array, terms: jax.Array) -> jax.Array:
    return table.at[..., positions].add(terms, mode=_UNCHECKED, wrap_negative_indices=False)


def window_sums(terms: jax.Array) -> jax.Array:
    """The sum over the last axis. XLA's CPU code for a product is up to twice as fast."""
    return matmul(terms, jnp.ones(WIDTH, terms.dtype))


class SparseRows(Rows):
    """Windows in the order of their rows. Those past the last row, a group or more, are empty.

    Attributes:
        group: The windows that are read at once.
        columns: The column of each entry, one window to a line.
        values: Its value, which is zero past the end of a row.
        owners: The row of each window.
        first_window: Of each row, and then the number of windows.
    """

    group: int = field(metadata=STATIC)
    columns: jax.Array
    values: jax.Array
    owners: jax.Array
    first_window: jax.Array

    def read(self, start: Any, subset: Subset | None = None) -> tuple[Any, ...]:
        """The columns, values and rows of one group of windows."""
        tables = self.columns, self.values, self.owners
        if subset is None:
            return tuple(window(table, start, self.group, axis=0) for table in tables)
        chosen = window(subset.positions, start, self.group)
        # What is out of range reads the last window, which is empty.
        return tuple(table.at[chosen].get(mode="clip") for table in tables)

    def restrict(self, mask: jax.Array) -> Subset:
        def chosen(start: Any) -> jax.Array:
            return pick(mask, window(self.owners, start, self.group))

        return compact(chosen, self.first_window[-1], len(self.owners), self.group)

    def take(self, positions: jax.Array) -> jax.Array:
        first = self.first_window.at[positions].get(mode="clip")
        counts = self.first_window.at[positions + 1].get(mode="clip") - first
        rows = jnp.arange(len(positions))[:, None]

        def add(index: Any, block: jax.Array) -> jax.Array:
            chosen = jnp.where(index < counts, first + index, len(self.owners) - 1)
            return block.at[rows, self.columns[chosen]].add(self.values[chosen])

        empty = jnp.zeros((len(positions), self.shape.width), self.values.dtype)
        return lax.fori_loop(jnp.int32(0), counts.max(), add, empty)

    def products(self, coef: Any, mix: Any, subset: Subset | None = None) -> tuple[Any, Any]:
        def add(index: Any, carry: Any) -> Any:
            scores, mixed = carry
            columns, values, owners = self.read(index * self.group, subset)
            values = values.astype(float)[None]
            if coef is not None:
                scores = add_at(scores, owners, window_sums(pick(coef, columns) * values))
            if mix is not None:
                mixed = add_at(mixed, columns, pick(mix, owners)[:, :, None] * values)
            return scores, mixed

        count = blocks(self.first_window[-1] if subset is None else subset.size, self.group)
        return lax.fori_loop(jnp.int32(0), count, add, self._outputs(coef, mix))

    def column_sums(self) -> tuple[None, jax.Array]:
        def add(index: Any, squares: jax.Array) -> jax.Array:
            columns, values, _ = self.read(index * self.group)
            return add_at(squares, columns, values.astype(float) ** 2)

        count = blocks(self.first_window[-1], self.group)
        return None, lax.fori_loop(jnp.int32(0), count, add, jnp.zeros(self.shape.width))

    def depths(self) -> tuple[Any, Any]:
        return WIDTH + self.shape.width // WIDTH + 1, self.count

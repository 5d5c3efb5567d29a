"""Sparse rows, read through windows of a fixed width onto the CSR arrays.

A row owns as many windows as its length needs, so work and memory follow the nonzeros however
uneven the rows are, and every array operation still has a fixed shape.
"""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ssmd_jax._core.value import STATIC
from ssmd_jax.svm._rows import Rows, Subset, blocks, compact, window

WIDTH = 16
"""The entries in a window."""

_SLICES = lax.GatherDimensionNumbers(
    offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,)
)
_UNCHECKED = "promise_in_bounds"


def pick(table: jax.Array, positions: jax.Array) -> jax.Array:
    """table[..., positions], for positions known to be in range."""
    return table.at[..., positions].get(mode=_UNCHECKED, wrap_negative_indices=False)


def add_at(table: jax.Array, positions: jax.Array, terms: jax.Array) -> jax.Array:
    return table.at[..., positions].add(terms, mode=_UNCHECKED, wrap_negative_indices=False)


class SparseRows(Rows):
    """Windows in the order of their rows. Those past the last row are empty.

    Attributes:
        group: The windows that are read at once.
        columns: The column of each stored entry, followed by `WIDTH` zeros or more.
        values: Its value.
        starts: Where each window begins in those two.
        lengths: How many of its entries belong to its row.
        owners: That row.
        first_window: Of each row, and then the number of windows.
    """

    group: int = field(metadata=STATIC)
    columns: jax.Array
    values: jax.Array
    starts: jax.Array
    lengths: jax.Array
    owners: jax.Array
    first_window: jax.Array

    def entries(self, starts: jax.Array, lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The columns and values in those windows. What is past a row's end has the value zero."""
        columns, values = (
            lax.gather(array, starts[:, None], _SLICES, (WIDTH,), mode=_UNCHECKED)
            for array in (self.columns, self.values)
        )
        inside = jnp.arange(WIDTH, dtype=jnp.int32)[None, :] < lengths[:, None]
        return columns, jnp.where(inside, values, 0)

    def read(self, start: Any, subset: Subset | None = None) -> tuple[Any, Any, Any]:
        """The columns, values and rows of one group of windows."""
        tables = self.starts, self.lengths, self.owners
        if subset is None:
            starts, lengths, owners = (window(table, start, self.group) for table in tables)
        else:  # What is out of range reads the last window, which is empty.
            chosen = window(subset.positions, start, self.group)
            starts, lengths, owners = (table.at[chosen].get(mode="clip") for table in tables)
        return *self.entries(starts, lengths), owners

    def restrict(self, mask: jax.Array) -> Subset:
        def chosen(start: Any) -> jax.Array:
            return pick(mask, window(self.owners, start, self.group))

        return compact(chosen, self.first_window[-1], len(self.starts), self.group)

    def take(self, positions: jax.Array) -> jax.Array:
        first = self.first_window.at[positions].get(mode="clip")
        counts = self.first_window.at[positions + 1].get(mode="clip") - first
        rows = jnp.arange(len(positions))[:, None]

        def add(index: Any, block: jax.Array) -> jax.Array:
            chosen = jnp.where(index < counts, first + index, len(self.starts) - 1)
            columns, values = self.entries(pick(self.starts, chosen), pick(self.lengths, chosen))
            return block.at[rows, columns].add(values)

        empty = jnp.zeros((len(positions), self.shape.width), self.values.dtype)
        return lax.fori_loop(jnp.int32(0), counts.max(), add, empty)

    def products(self, coef: Any, mix: Any, subset: Subset | None = None) -> tuple[Any, Any]:
        def add(index: Any, carry: Any) -> Any:
            scores, mixed = carry
            columns, values, owners = self.read(index * self.group, subset)
            values = values.astype(float)[None]
            if coef is not None:
                scores = add_at(scores, owners, (pick(coef, columns) * values).sum(-1))
            if mix is not None:
                mixed = add_at(mixed, columns, pick(mix, owners)[:, :, None] * values)
            return scores, mixed

        count = blocks(self.first_window[-1] if subset is None else subset.size, self.group)
        return lax.fori_loop(jnp.int32(0), count, add, self._outputs(coef, mix))

    def column_sums(self) -> tuple[None, jax.Array]:
        size = self.group * WIDTH

        def add(index: Any, squares: jax.Array) -> jax.Array:
            values = window(self.values, index * size, size).astype(float)
            return add_at(squares, window(self.columns, index * size, size), values * values)

        count = blocks((self.starts + self.lengths).max(), size)
        return None, lax.fori_loop(jnp.int32(0), count, add, jnp.zeros(self.shape.width))

    def depths(self) -> tuple[Any, Any]:
        return WIDTH + self.shape.width // WIDTH + 1, self.count

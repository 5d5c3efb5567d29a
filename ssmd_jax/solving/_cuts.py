"""Cuts: the simple functions below the objective that every gradient gives.

A cut has two parts. One is the tangent of the Lagrangian at any multipliers ≥ 0, plus μ/2·‖move‖²,
and lies below the loss wherever the inequalities hold. The other, its `rest`, is linear and lies
below the penalty on the set. Every weighted mean of cuts is again a cut.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax.solving._flat_problem import rounding

_FIRST_KEPT = 0.25  # of a small store, and at most
_MOST_FIRST_KEPT = 16  # cuts. The first ones are from far away, and show a loss that is not convex.


class Linear(NamedTuple):
    """Functions height + <slope, move>, on any leading axes."""

    heights: jax.Array
    slopes: jax.Array

    def moved(self, move: jax.Array, curvature: jax.Array | None = None) -> "Linear":
        """About a point that is `move` further on, lowered by the likely rounding."""
        terms, slopes = self.slopes * move, self.slopes
        if curvature is not None:
            terms, slopes = terms + curvature / 2 * move * move, slopes + curvature * move
        return Linear(self.heights + (terms - rounding(self.slopes * move, terms)).sum(-1), slopes)


class Cuts(NamedTuple):
    """Cuts about their own `points`. An empty slot has the height −inf.

    Attributes:
        rough: If the rest's slope is a multiple of a difference of two points, that multiple.
    """

    points: jax.Array
    tangent: Linear
    rest: Linear
    multipliers: jax.Array
    rough: jax.Array

    @classmethod
    def empty(cls, count: int, x: jax.Array, levels: jax.Array) -> "Cuts":
        rows, zeros = jnp.zeros((count, x.size), x.dtype), jnp.zeros(count, x.dtype)
        multipliers = jnp.zeros((count, levels.size), x.dtype)
        return cls(rows, Linear(zeros - jnp.inf, rows), Linear(zeros, rows), multipliers, zeros)

    def slot(self, number: jax.Array) -> jax.Array:
        """Where the cut of this number goes: over the oldest, but for the very first ones."""
        count = len(self.points)
        first = min(int(_FIRST_KEPT * count), _MOST_FIRST_KEPT)
        return jnp.where(number < first, number, first + (number - first) % (count - first))

    def added(self, number: jax.Array, cuts: "Cuts", unless: jax.Array | bool = False) -> "Cuts":
        slot = self.slot(number)
        return jax.tree.map(
            lambda kept, new: kept.at[slot].set(jnp.where(unless, kept[slot], new)), self, cuts
        )

    def about(
        self, centre: jax.Array, curvature: jax.Array | None, cancelled: jax.Array
    ) -> tuple[Linear, Linear]:
        """Both parts about `centre`, lowered by the rounding of their values and their points."""
        (heights, slopes), move = self.tangent, centre[None] - self.points
        heights -= 2 * rounding(heights, jnp.abs(slopes * self.points).sum(-1)) + cancelled
        blur = self.rough * (rounding(self.points) * (jnp.abs(move) + jnp.abs(self.points))).sum(-1)
        rest = self.rest._replace(heights=self.rest.heights - blur)
        return Linear(heights, slopes).moved(move, curvature), rest.moved(move)

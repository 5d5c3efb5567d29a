"""The cuts that are kept, and the search for the weights that give the highest lower bound.

The best weights solve a saddle-point problem, whose other half is the point where the highest cut
is least, which is worth trying. The bound is valid however roughly the weights are found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax.solving._cuts import Certifier, Cuts, capacity, join, rounding
from ssmd_jax.solving._flat_problem import either, product
from ssmd_jax.solving._geometry import spectral_norm

_ROUNDS = 5
_NORM_MARGIN = 1.1  # The power method underestimates the norm, which would make steps unstable.
_LONGEST_ROW = 1e8  # over a typical one, so that its square stays in range
_IMBALANCE_RANGE = 0.01, 100  # It limits how far one round can move the step ratio.
_RATIO_BELOW, _RATIO_ABOVE = 10, 1e5  # how far a step ratio that is reused may be from natural
_ALL_WEIGHT = 0.999  # Cuts with this much of the weight need no help from the mean cut.
_SHORTEST_ROUND, _LONGEST_ROUND = 10, 400  # steps. The step ratio is adapted between rounds.

Pair = tuple[jax.Array, jax.Array]


class Saddle(NamedTuple):
    """How far the search has come.

    Attributes:
        point: Where the highest cut is least.
        weights: The weight of each cut.
        bound: The highest lower bound so far.
        step_ratio: How far the point moves for a unit move of the weights.
    """

    point: jax.Array
    weights: jax.Array
    bound: jax.Array
    step_ratio: jax.Array


class Bundle(NamedTuple):
    """What passes from stage to stage. The cuts are about the best point."""

    cuts: Cuts
    saddle: Saddle

    @classmethod
    def empty(cls, x: jax.Array) -> "Bundle":
        heights = jnp.full(capacity(x), -jnp.inf, x.dtype)
        saddle = Saddle(x, jnp.zeros_like(heights), heights[0], jnp.zeros((), x.dtype))
        return cls(Cuts(heights, jnp.zeros((len(heights), x.size), x.dtype)), saddle)


def _distinct(cuts: Cuts, weights: jax.Array) -> tuple[Cuts, jax.Array]:
    """Only the highest finite cut of each slope, with the weights moved onto those."""
    finite = jnp.isfinite(cuts.heights + jnp.abs(cuts.slopes).sum(-1))
    heights = jnp.where(finite, cuts.heights, -jnp.inf)
    mixer = jnp.cos(jnp.arange(cuts.slopes.shape[1], dtype=heights.dtype))
    hashes = (cuts.slopes * mixer[None]).sum(1)
    highest = jnp.where(hashes[:, None] == hashes[None], heights[None], -jnp.inf).argmax(axis=1)
    kept = finite & (highest == jnp.arange(len(heights)))
    heights = jnp.where(kept, heights, -jnp.inf)
    weights = jnp.where(kept, jnp.zeros_like(weights).at[highest].add(weights), 0)
    on_highest = (heights == heights.max()).astype(weights.dtype)
    weights = jnp.where(weights.sum() > 0, weights, on_highest)
    return Cuts(heights, jnp.where(kept[:, None], cuts.slopes, 0)), weights / weights.sum()


class _SaddleProblem(NamedTuple):
    """The cuts as top + depths + <mean + rows, δ>, with the scaling for the search.

    Since the weights sum to 1, only how the cuts differ limits its steps.

    Attributes:
        lengths: The length of each whitened row over that of a typical one, and at least 1.
        norm: The spectral norm of the whitened rows, each divided by its entry of `lengths`.
    """

    certifier: Certifier
    cuts: Cuts
    centre: jax.Array
    scale: jax.Array
    depths: jax.Array
    mean: jax.Array
    rows: jax.Array
    lengths: jax.Array
    norm: jax.Array

    @classmethod
    def of(
        cls,
        certifier: Certifier,
        cuts: Cuts,
        weights: jax.Array,
        centre: jax.Array,
        scale: jax.Array,
    ) -> "_SaddleProblem":
        filled, mean = jnp.isfinite(cuts.heights), product(weights, cuts.slopes)
        depths = jnp.where(filled, cuts.heights - cuts.heights.max(), 0)
        rows = jnp.where(filled[:, None], cuts.slopes - mean[None], 0)
        rows = jax.vmap(certifier.geometry.tangent, (None, 0))(scale, rows)
        unit = product(weights, jnp.abs(cuts.slopes)).max()
        unit = jnp.where(unit > 0, unit, 1)
        whitened = rows / unit * scale[None]
        lengths = jnp.linalg.norm(whitened, axis=1)
        typical = jnp.exp(jnp.log(lengths).mean(where=(lengths > 0) & (lengths < jnp.inf)))
        lengths = jnp.clip(lengths / jnp.nan_to_num(typical, nan=1.0), 1, _LONGEST_ROW)
        norm = _NORM_MARGIN * spectral_norm(whitened / lengths[:, None])
        norm = unit * jnp.where(norm > 0, norm, 1)
        return cls(certifier, cuts, centre, scale, depths, mean, rows, lengths, norm)

    @property
    def curvature(self) -> jax.Array | float:
        mu = self.certifier.strong_convexity
        return 0.0 if mu is None else mu

    def mean_cut(self, weights: jax.Array) -> Cuts:
        top, depth = self.cuts.heights.max(), (weights * self.depths).sum()
        return Cuts(top + depth - rounding(top, depth), product(weights, self.cuts.slopes))

    def natural_step_ratio(self) -> jax.Array:
        """A unit move of the weights should be worth about the depth of the cuts."""
        depth = -jnp.where(self.lengths <= 1, self.depths, 0).mean()
        least = float(jnp.finfo(depth.dtype).tiny) ** 0.5
        return jnp.maximum(depth, rounding(self.cuts.heights.max())) / self.norm + least

    def _imbalance(self, x: jax.Array, weights: jax.Array, bound: jax.Array) -> jax.Array:
        """The weights' share of the duality gap over the point's. A larger step ratio lowers it."""
        certifier, move, (height, slope) = self.certifier, x - self.centre, self.mean_cut(weights)
        mean = height + (move * (slope + self.curvature / 2 * move)).sum()
        if certifier.geometry.proximal:
            mean += certifier.geometry.problem.penalty_at(x)
        heights = self.depths + product(self.rows, move)
        highest = heights.max(where=jnp.isfinite(self.cuts.heights), initial=-jnp.inf)
        shares = jnp.stack([mean - bound, highest - (weights * heights).sum()])
        shares = jnp.maximum(shares, rounding(height))
        return jnp.clip(jnp.nan_to_num(shares[0] / shares[1], nan=1.0), *_IMBALANCE_RANGE)

    def _toward_simplex(self, weights: jax.Array, moved: jax.Array) -> jax.Array:
        """Two passes of Michelot's projection from the old support: exact once that rests."""
        rates = jnp.where(jnp.isfinite(self.cuts.heights), self.lengths**-2, 0)
        ratios = moved * self.lengths**2
        for _ in range(2):
            active = jnp.where(weights > 0, rates, 0)
            threshold = ((active * ratios).sum() - 1) / active.sum()
            weights = rates * jnp.maximum(ratios - threshold, 0)
        return weights

    def run_round(self, saddle: Saddle, length: jax.Array) -> Saddle:
        """A round of the primal-dual hybrid gradient method, reflected and anchored (Halpern)."""
        mu, centre, first = self.curvature, self.centre, saddle[:2]
        curvature = self.norm / saddle.step_ratio / self.scale**2 + mu
        stepsize = 1 / curvature.min()
        scale = 1 / jnp.sqrt(curvature * stepsize)

        def iterate(count: jax.Array, pairs: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
            (x, w), (_, latest) = pairs
            gradient = self.mean + product(w, self.rows) + mu * (x - centre)
            new_x = self.certifier.geometry.step(scale, x, gradient, stepsize)
            heights = self.depths + product(self.rows, 2 * new_x - x - centre)
            moved = w + heights / (self.norm * saddle.step_ratio * self.lengths**2)
            new = new_x, self._toward_simplex(latest, moved)
            pull = 1 / (count + 2).astype(x.dtype)
            reflected = jax.tree.map(lambda after, before: 2 * after - before, new, (x, w))
            return jax.tree.map(lambda a, b: a + pull * (b - a), reflected, first), new

        _, (x, w) = jax.lax.fori_loop(0, length, iterate, (first, first))
        w /= w.sum()
        height, slope = self.mean_cut(w)
        bound = height + self.certifier.least(slope, centre, product(w, jnp.abs(self.cuts.slopes)))
        step_ratio = saddle.step_ratio * self._imbalance(x, w, bound) ** 0.25
        bound = jnp.where(jnp.isfinite(bound), jnp.maximum(bound, saddle.bound), saddle.bound)
        return either(jnp.isfinite(height + x.sum()), Saddle(x, w, bound, step_ratio), saddle)

    def trimmed(self, saddle: Saddle, count: int) -> Bundle:
        """The `count` cuts that matter most. Their mean stands in for any that find no room."""
        heights = self.cuts.heights + product(self.rows, saddle.point - self.centre)
        order = jnp.lexsort((-heights, -saddle.weights))[: count - 1]
        mean = jax.tree.map(lambda part: part[None], self.mean_cut(saddle.weights))
        cuts = join(jax.tree.map(lambda part: part[order], self.cuts), mean)
        kept = saddle.weights[order]
        whole = (kept.sum() > _ALL_WEIGHT).astype(kept.dtype)
        return Bundle(cuts, saddle._replace(weights=jnp.append(kept * whole, 1 - whole)))


def tighten(
    certifier: Certifier,
    saddle: Saddle,
    cuts: Cuts,
    centre: jax.Array,
    scale: jax.Array,
    *,
    effort: jax.Array,
) -> Bundle:
    """Optimise the weights for about `effort` steps, and keep the cuts that matter.

    The first of the `cuts` are those that have weights in `saddle`.
    """
    count = len(saddle.weights)
    cuts, weights = _distinct(cuts, jnp.pad(saddle.weights, (0, len(cuts.heights) - count)))
    scale = scale if certifier.geometry.mirror is None else jnp.ones_like(scale)
    problem = _SaddleProblem.of(certifier, cuts, weights, centre, scale)
    natural = problem.natural_step_ratio()
    kept = jnp.clip(saddle.step_ratio, natural / _RATIO_BELOW, natural * _RATIO_ABOVE)
    step_ratio = jnp.where(saddle.step_ratio > 0, kept, natural)
    length = jnp.clip(effort // _ROUNDS, _SHORTEST_ROUND, _LONGEST_ROUND)
    saddle = Saddle(centre, weights, saddle.bound, step_ratio)
    saddle = jax.lax.fori_loop(0, _ROUNDS, lambda _, at: problem.run_round(at, length), saddle)
    return problem.trimmed(saddle, count)

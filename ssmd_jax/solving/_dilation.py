"""Shor's r-algorithm: subgradient steps in a space that is dilated across each kink it crosses.

See N. Z. Shor, Minimization Methods for Non-Differentiable Functions (1985). With the map W from
gradients to the dilated space, and the coefficient of dilation α, it repeats:

    d = Wᵀ·unit(W·g)
    z ← z − h·d, until the subgradient g⁺ there has <g⁺, d> ≤ 0
    ξ = unit(W·(g⁺ − g)),   W ← W + (1/α − 1)·ξ·ξᵀ·W

This is mirror descent in the quadratic mirror (WᵀW)⁻¹. It reads only the signs of slopes, never
differences of values, which suits float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax.solving._flat_problem import either, norm, polyak, product, rounding, unit
from ssmd_jax.solving._interior import scattered
from ssmd_jax.solving._oracle import Proposal, Seen
from ssmd_jax.solving._scales import zero_gap
from ssmd_jax.solving._search import Search

_DILATION = 2  # α. With 2.5, the steps may grow without end on max|x| of a hundred params.
_SHRINK = 0.995  # h, after a line of one step
_GROW = (
    0.03  # h grows by this share at a line's fourth step, by twice that at its fifth, and so on.
)
_RETREAT = 0.25  # h, where the loss is not finite
_DRIFT = 16  # times the rounding at the best point
_UNEVEN = 0.1
_SPENT = 1e-3  # of the tolerance. Steps that gain less along their own slope show nothing new.
_STEPS_TO_LEARN, _STEPS_TO_STALL, _FEWEST_TO_STALL = 2, 12, 2000  # The first two are per param.


class DilationState(NamedTuple):
    """Where the search along a line stands.

    Attributes:
        whitening: W.
        last: The latest point where the loss was finite. The next is `last − length·direction`.
        length: h. Before the first line it is the gain to aim for.
        whitened: W·g at the start of the line.
        tried: The steps along this line so far, or −1 if there is no line yet.
        lost: The gain that is lost in the rounding of `last`.
        blurred: Such a gain at which the steps have drifted off along a level direction.
        began: The steps that the search had taken before this method's first.
    """

    whitening: jax.Array
    last: jax.Array
    direction: jax.Array
    length: jax.Array
    whitened: jax.Array
    tried: jax.Array
    lost: jax.Array
    blurred: jax.Array
    began: jax.Array


class Dilation:
    def capacity(self, size: int) -> int:
        """In a max of few params, each piece is rarely seen, so relatively more are kept."""
        return 4 * size + min(4 * size + 16, 200)

    def init(self, search: Search) -> DilationState:
        """From the best point, with each param in its own units."""
        (x, value, _), zeros = search.best, jnp.zeros_like(search.lengths)
        # With equal scales, the points of a symmetric problem would never leave the diagonal.
        W = jnp.diag(unit(search.lengths * (1 + _UNEVEN * scattered(1, x, search.num_steps)[0])))
        fall = jnp.fmin(jnp.abs(value) + zero_gap(search), jnp.abs(value - search.proof.estimate))
        blurred, began = _DRIFT * search.resolution, search.num_steps
        return DilationState(W, x, zeros, fall, zeros, jnp.int32(-1), zeros[0], blurred, began)

    def is_spent(self, state: DilationState, allowance: jax.Array) -> jax.Array:
        slope = norm(state.whitened)
        short = ~(state.length * slope > jnp.maximum(_SPENT * allowance, state.lost))
        return (slope > 0) & short | (state.lost > jnp.maximum(state.blurred, allowance))

    def renewed(self, state: DilationState, search: Search, allowance: jax.Array) -> DilationState:
        """Spent steps begin again from the best point. W is kept unless rounding has spoilt it."""
        fresh, sound = self.init(search), state.length * norm(state.whitened) > state.lost
        state = state._replace(blurred=fresh.blurred)
        sound &= state.lost <= jnp.maximum(state.blurred, allowance)
        W = jnp.where(sound, state.whitening, fresh.whitening)
        again = self.is_spent(state, allowance) | ~sound
        return either(again, fresh._replace(whitening=W, began=state.began), state)

    def pace(self, state: DilationState) -> tuple[jax.Array, jax.Array]:
        size, began = state.last.size, state.began
        return began + _STEPS_TO_LEARN * size, began + _STEPS_TO_STALL * size + _FEWEST_TO_STALL

    def propose(self, state: DilationState) -> Proposal:
        return Proposal(state.last - state.length * state.direction, jnp.zeros_like(state.length))

    def tell(self, state: DilationState, seen: Seen) -> DilationState:
        W, last, direction, length, whitened, tried, _, blurred, began = state
        new, z, first = product(W, seen.slope), last - length * direction, tried < 0
        crossed = new.any() & (first | ((unit(whitened) * new).sum() <= 0))
        across, shrink = jnp.where(crossed & ~first, unit(new - whitened), 0), 1 / _DILATION - 1
        # This keeps the determinant of W, which would otherwise underflow.
        grow = jnp.where(crossed, _DILATION ** (1 / z.size), jnp.ones_like(length))
        W = grow * (W + shrink * across[:, None] * product(across, W)[None])
        new = grow * (new + shrink * (across * new).sum() * across)
        whitened = jnp.where(crossed, new, whitened)

        longer = jnp.clip(1 + _GROW * (tried - 2).astype(z.dtype), 1, 2)
        factor = jnp.where(crossed & (tried == 0), _SHRINK, jnp.where(crossed, 1, longer))
        later = length * jnp.where(seen.usable, factor, _RETREAT) / grow
        return DilationState(
            whitening=W,
            last=jnp.where(seen.usable, z, last),
            direction=product(unit(whitened), W),
            length=jnp.where(first, polyak(length, norm(whitened)), later),
            whitened=whitened,
            tried=jnp.where(crossed, 0, tried + (seen.usable & ~first).astype(tried.dtype)),
            lost=rounding(seen.slope * z).mean(),
            blurred=blurred,
            began=began,
        )

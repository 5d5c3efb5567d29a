"""Roots of decreasing functions of one number, by Newton iterations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core import control, floats
from ssmd_jax._core.vector import Vector

_PURE_NEWTON_PASSES = 20
_GROWTH = 8  # of the move on a flat piece, to reach a distant root in few passes


class Threshold(NamedTuple):
    """The unrounded sum `high + low`: a threshold may have to be 3e8 − 0.5 in float32."""

    high: jax.Array
    low: jax.Array


class Probe(NamedTuple):
    """What one pass over the data tells about a threshold."""

    excess: jax.Array  # the function's value
    size: jax.Array  # of the terms summed, which sets the rounding error
    newton: jax.Array  # the move to the root of the current piece; not finite on a flat piece
    cautious: jax.Array  # a length of move that does not pass the root


class _RootSearch(NamedTuple):
    at: Threshold
    # The bracket is kept as distances, which have finer resolution than the threshold itself.
    behind: jax.Array
    ahead: jax.Array
    move: jax.Array
    error: jax.Array
    done: jax.Array
    passes: jax.Array


def find_root(
    probe: Callable[[Threshold], Probe], start: Threshold, *, at_most: bool | jax.Array
) -> tuple[Threshold, jax.Array]:
    """The threshold where the excess is zero, and whether there is one. Works on batches.

    Where `at_most` is true, a start whose excess is negative is the answer.
    """
    info = jnp.finfo(start.high.dtype)
    eps = float(info.eps)
    # Enough to bisect the whole range of the dtype on every second pass.
    limit = 4 * (info.maxexp + info.nmant)

    def advance(search: _RootSearch) -> _RootSearch:
        seen = probe(search.at)
        error = floats.safe_divide(jnp.abs(seen.excess), seen.size + jnp.abs(seen.excess))
        error = jnp.where(at_most & (search.passes == 0) & (seen.excess <= 0), 0, error)
        rising = seen.excess > 0
        behind = jnp.where(rising, 0, search.behind)
        ahead = jnp.where(rising, search.ahead, 0)
        room = behind + ahead
        bracketed = jnp.isfinite(room)
        trusted = (search.passes < _PURE_NEWTON_PASSES) | (search.passes % 2 == 0) | ~bracketed
        newton = jnp.abs(seen.newton)
        fallback = jnp.where(bracketed, room / 2, jnp.maximum(seen.cautious, _GROWTH * search.move))
        move = jnp.where(trusted & (newton < room * (1 - 32 * eps)), newton, fallback)
        signed = jnp.where(rising, move, -move)
        # The move is added to the high part first, so that a long one keeps the low part.
        high, spill = floats.two_sum(search.at.high, signed)
        moved = Threshold(*floats.two_sum(high, spill + search.at.low))
        stuck = (moved.high == search.at.high) & (moved.low == search.at.low)
        # A narrow bracket is no reason to stop while the error is large: it may hold a steep piece.
        narrow = (room <= eps * newton) & jnp.isfinite(newton) & (error <= 32 * eps)
        stuck |= ~jnp.isfinite(moved.high) | narrow
        done = search.done | (error <= 2 * eps) | jnp.isnan(seen.excess) | stuck
        # Rounding may only ever widen the bracket.
        return _RootSearch(
            at=jax.tree.map(lambda old, new: jnp.where(done, old, new), search.at, moved),
            behind=behind * (1 + 2 * eps) + signed + 2 * eps * move,
            ahead=ahead * (1 + 2 * eps) - signed + 2 * eps * move,
            move=move,
            error=jnp.where(search.done, search.error, error),
            done=done,
            passes=search.passes + 1,
        )

    zero = jnp.zeros_like(start.high)
    far = zero + jnp.inf
    search = control.while_loop(
        lambda search: ~search.done.all() & (search.passes < limit),
        advance,
        _RootSearch(start, far, far, zero, far, zero > 0, jnp.zeros((), jnp.int32)),
    )
    return search.at, search.error <= eps**0.5


@jax.jit
def secular_root(p: Vector, q: Vector) -> jax.Array:
    """The least t ≥ 0 with ‖p/(q + t)‖₂ ≤ 1, for q ≥ 0. There is one t for each slice.

    The reciprocal of that norm is concave in t, so Newton's method on it climbs to the root without
    passing it (Moré and Sorensen, 1983). From the start on no ratio exceeds 1, so none overflows.
    """

    def squares(p: Vector, q: Vector, t: jax.Array) -> Vector:
        return p.map(floats.safe_divide, q + t).map(jnp.square)

    fixed_p, fixed_q = jax.lax.stop_gradient((p, q))

    def probe(t: Threshold) -> Probe:
        terms = squares(fixed_p, fixed_q, t.high)
        total, slope = terms.sum(), terms.map(floats.safe_divide, fixed_q + t.high).sum()
        excess = jnp.sqrt(total) - 1
        return Probe(excess, jnp.ones_like(total), excess * total / slope, jnp.zeros_like(total))

    start = jnp.maximum((abs(fixed_p) - fixed_q).max(), 0)
    root = find_root(probe, Threshold(start, jnp.zeros_like(start)), at_most=True)[0].high
    return with_derivative(lambda t: squares(p, q, t).sum() - 1, root)


def with_derivative(function: Callable[[jax.Array], jax.Array], root: jax.Array) -> jax.Array:
    """A known root ≥ 0 of `function`, differentiated implicitly. A root of 0 stays at 0."""
    return jax.lax.custom_root(
        lambda t: jnp.where(root > 0, function(t), t),
        root,
        lambda _, known: known,
        lambda slope, change: change / slope(jnp.ones_like(change)),
    )

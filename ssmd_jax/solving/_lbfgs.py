"""Proximal L-BFGS: quasi-Newton steps on the residual of the proximal gradient step.

This is PANOC, from L. Stella, A. Themelis, P. Sopasakis and P. Patrinos, "A simple and efficient
algorithm for nonlinear model predictive control" (2017). With x̄ = prox(x − γ·g), it seeks a zero of
x − x̄. Each trial lies between x̄ and the quasi-Newton point, and must lower the envelope

    f(x) + <g, x̄ − x> + ‖x̄ − x‖²/2γ + penalty(x̄).

Unlike the original it evaluates only points of the set, since a loss may be undefined outside.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax.solving._flat_problem import either, norm, polyak, rounding
from ssmd_jax.solving._oracle import Proposal, Seen
from ssmd_jax.solving._search import Search

_PAIRS = 12
_CUTS = 8
_DECREASE = 1e-4  # of ‖x̄ − x‖²/γ, by which the envelope must fall
_BACKTRACK, _LEAST_SHARE = 0.3, 1e-3  # With less of the quasi-Newton step, x̄ itself is tried.
_MARGIN = 2  # γ is this much below the reciprocal of the highest curvature seen
_MOST_CUT = 100  # γ falls by no more at once, since a far trial may meet a far higher curvature.
_TOO_CAUTIOUS = 4  # γ is raised if a whole round's curvatures were so much below its reciprocal.
_MOST_RAISE = 16  # A linear loss has no curvature at all.
_NOISE = 2  # roundings of the envelope, within which its change says nothing


class LbfgsState(NamedTuple):
    """The accepted point, and the search from it.

    Attributes:
        at: What was seen there. It is not `usable` if it must be evaluated again, for a new γ.
        direction: From x̄ to the quasi-Newton point.
        share: How much of that the next trial takes.
        moves, changes: The latest differences of the points and of their residuals, newest last.
        curvature: The highest of this round.
    """

    at: Seen
    stepsize: jax.Array
    direction: jax.Array
    share: jax.Array
    moves: jax.Array
    changes: jax.Array
    curvature: jax.Array


def _newton_step(moves: jax.Array, changes: jax.Array, residual: jax.Array) -> jax.Array:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4). An empty pair is all zeros."""
    products = (moves * changes).sum(1)
    inverses = jnp.where(products > 0, 1 / products, 0)

    def back(q: jax.Array, pair: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        move, change, inverse = pair
        along = inverse * (move * q).sum()
        return q - along * change, along

    def forth(q: jax.Array, pair: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        move, change, inverse, along = pair
        return q + (along - inverse * (change * q).sum()) * move, None

    q, alongs = jax.lax.scan(back, residual, (moves, changes, inverses), reverse=True)
    q *= jnp.where(products[-1] > 0, products[-1] / (changes[-1] ** 2).sum(), 1)
    return -jax.lax.scan(forth, q, (moves, changes, inverses, alongs))[0]


class Lbfgs:
    def capacity(self, size: int) -> int:
        return _CUTS

    def init(self, search: Search) -> LbfgsState:
        x = search.best.point
        zero, pairs = jnp.zeros((), x.dtype), jnp.zeros((_PAIRS, x.size), x.dtype)
        at = Seen(x, zero, x, x, x, zero, usable=jnp.array(False))
        return LbfgsState(at, zero, jnp.zeros_like(x), zero, pairs, pairs, zero)

    def renewed(self, state: LbfgsState, search: Search, allowance: jax.Array) -> LbfgsState:
        stepsize = jnp.minimum(1 / (_MARGIN * state.curvature), _MOST_RAISE * state.stepsize)
        raised = (stepsize > _TOO_CAUTIOUS * state.stepsize) & ~search.idle
        state = state._replace(curvature=0 * state.curvature)
        return either(raised, self._with_stepsize(state, stepsize), state)

    def is_spent(self, state: LbfgsState, allowance: jax.Array) -> jax.Array:
        return jnp.array(False)

    def pace(self, state: LbfgsState) -> tuple[jax.Array, jax.Array]:
        return jnp.int32(0), jnp.int32(0)

    def propose(self, state: LbfgsState) -> Proposal:
        at = state.at
        point = jnp.where(at.usable, at.stepped + state.share * state.direction, at.point)
        return Proposal(point, state.stepsize)

    def _with_stepsize(self, state: LbfgsState, stepsize: jax.Array) -> LbfgsState:
        """The residual depends on γ, so all that is known of it is forgotten."""
        at, none = state.at._replace(usable=jnp.array(False)), jnp.zeros_like(state.moves)
        return state._replace(at=at, stepsize=stepsize, moves=none, changes=none)

    def tell(self, state: LbfgsState, seen: Seen) -> LbfgsState:
        at, stepsize = state.at, state.stepsize
        move = seen.point - at.point
        turn = jnp.where(
            move != 0, seen.gradient - at.gradient, 0
        )  # Entries that are held do not count.
        residual, before = seen.point - seen.stepped, at.point - at.stepped
        enough = at.envelope - _DECREASE * (before * (before / stepsize)).sum()
        falls = seen.usable & (seen.envelope <= enough + _NOISE * rounding(at.envelope))
        curvature = jnp.where(at.usable & seen.usable & move.any(), norm(turn) / norm(move), 0)
        falls &= curvature * stepsize <= _MOST_CUT  # Near a pole, the envelope misleads.
        accepted = falls | ~at.usable
        change = residual - before
        paired = accepted & at.usable & ((move * change).sum() > 0)
        moves, changes = (
            jnp.where(paired, jnp.concatenate([old[1:], new[None]]), old)
            for old, new in ((state.moves, move), (state.changes, change))
        )
        shorter = jnp.where(state.share > _LEAST_SHARE, _BACKTRACK * state.share, 0)
        new = LbfgsState(
            at=either(accepted, seen, at),
            stepsize=stepsize,
            direction=jnp.where(
                accepted, _newton_step(moves, changes, residual) + residual, state.direction
            ),
            share=jnp.where(accepted, moves[-1].any().astype(stepsize.dtype), shorter),
            moves=moves,
            changes=changes,
            curvature=jnp.maximum(state.curvature, jnp.where(accepted, curvature, 0)),
        )
        too_long = at.usable & jnp.where(accepted, curvature * stepsize > 1, state.share == 0)
        curvature = jnp.where(seen.usable, curvature, jnp.inf)
        lower = jnp.clip(1 / (_MARGIN * curvature), stepsize / _MOST_CUT, stepsize / _MARGIN)
        lower = jnp.where(
            stepsize > 0, lower, polyak(seen.value, norm(seen.gradient)) / norm(seen.gradient)
        )
        lower = jnp.where(lower < jnp.inf, lower, 1)
        return either(too_long | (stepsize == 0), self._with_stepsize(new, lower), new)

"""`optax.lookahead`, which takes gradients of one copy of the params and updates two."""

from collections.abc import Callable
from typing import NamedTuple

import optax
from optax import LookaheadState

from ssmd_jax._core import floats
from ssmd_jax._core.value import PyTree
from ssmd_jax._core.vector import find_nodes


class WithSlowParams(NamedTuple):
    """The state of lookahead when it was given one copy of the params: it keeps the other."""

    inner: PyTree
    slow: PyTree


def completed_state(state: PyTree, params: PyTree) -> PyTree:
    """A new optimizer state, with the slow params if lookahead needs them and `params` has none."""
    if isinstance(params, optax.LookaheadParams) or not find_nodes(state, LookaheadState):
        return state
    return WithSlowParams(state, floats.fresh(params))


def fast_params(params: PyTree, state: PyTree) -> PyTree:
    """The params at which the loss is taken."""
    paired = isinstance(params, optax.LookaheadParams) and find_nodes(state, LookaheadState)
    return params.fast if paired else params


def advance(
    update: Callable[..., tuple[PyTree, PyTree]],
    grads: PyTree,
    state: PyTree,
    params: PyTree,
    extras: dict[str, PyTree],
) -> tuple[PyTree, PyTree]:
    """The params and the optimizer's state after one update."""
    if isinstance(state, WithSlowParams):
        pair = optax.LookaheadParams(fast=params, slow=state.slow)
        pair, inner = advance(update, grads, state.inner, pair, extras)
        return pair.fast, WithSlowParams(inner, pair.slow)
    updates, state = update(grads, state, params, **extras)
    return optax.apply_updates(params, updates), state

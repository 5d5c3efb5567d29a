"""The link that turns a subgradient into a move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import stepsizes
from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import PyTree
from ssmd_jax.transforms._link import link


class StepsizeState(NamedTuple):
    """The state of `scale_by_stepsize`.

    Attributes:
        count: The updates so far. It stops at the int32 limit.
        stepsize: That of the latest update. Before the first it is α_0, or 0 for an adaptive rule.
        memory: What an adaptive rule remembers, else None.
    """

    count: jax.Array  # type: ignore[assignment]
    stepsize: jax.Array
    memory: PyTree


def next_stepsize(
    rule: stepsizes.Rule | stepsizes.AdaptiveRule,
    state: StepsizeState,
    grads: PyTree,
    params: PyTree,
) -> StepsizeState:
    """The state after one more update. Its `stepsize` is the one for `grads`."""
    if isinstance(rule, stepsizes.AdaptiveRule):
        stepsize, memory = rule.adapt(state.memory, grads, params)
    else:
        stepsize, memory = rule.at(state.count), None
    return StepsizeState(optax.safe_increment(state.count), floats.real(stepsize), memory)


def _fitted(moves: PyTree, like: PyTree) -> PyTree:
    """The moves in the dtypes of `like`, all shortened alike if one would overflow float16."""
    pairs = zip(jax.tree.leaves(moves), jax.tree.leaves(like), strict=True)
    short = [move for move, leaf in pairs if floats.float_dtype(leaf) == jnp.float16]
    if short:
        limit = float(jnp.finfo(jnp.float16).max)
        longest = vector.largest(lambda v: abs(v).max(), short)
        moves = floats.scale(limit / jnp.maximum(longest, limit), moves)
    return floats.cast_like(moves, like)


def scale_by_stepsize(stepsize: stepsizes.Stepsize) -> optax.GradientTransformationExtraArgs:
    """g → −α_k·g. A move that is too long for float16 params is shortened to fit.

    Args:
        stepsize: A rule from `stepsizes`, a positive number or an optax schedule.
    """
    rule = stepsizes.as_rule(stepsize)

    def init(params: PyTree) -> StepsizeState:
        count = jnp.zeros((), jnp.int32)
        if isinstance(rule, stepsizes.AdaptiveRule):
            return StepsizeState(count, floats.real(0), rule.init(params))
        return StepsizeState(count, floats.fresh(floats.real(rule.at(count))), None)

    def update(
        grads: PyTree, state: StepsizeState, params: PyTree, **extra_args: object
    ) -> tuple[PyTree, StepsizeState]:
        state = next_stepsize(rule, state, grads, params)
        moves = floats.scale(-state.stepsize, grads)
        return _fitted(moves, grads if params is None else params), state

    return link("scale_by_stepsize", init, update, needs_params=False)

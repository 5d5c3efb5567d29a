"""The link that turns a subgradient into a move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import stepsizes
from ssmd_jax._core import checks, floats
from ssmd_jax._core.value import PyTree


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


def scale_by_stepsize(stepsize: Any) -> optax.GradientTransformationExtraArgs:
    """g → −α_k·g.

    Args:
        stepsize: A rule from `stepsizes`, a positive number or an optax schedule.
    """
    rule = stepsizes.as_rule(stepsize)
    adaptive = isinstance(rule, stepsizes.AdaptiveRule)

    def init(params: PyTree) -> StepsizeState:
        checks.floating_params(params)
        count = jnp.zeros((), jnp.int32)
        if adaptive:
            return StepsizeState(count, floats.real(0), rule.init(params))
        return StepsizeState(count, floats.fresh(floats.real(rule.at(count))), None)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, StepsizeState]:
        if adaptive:
            alpha, memory = rule.adapt(state.memory, updates, params)
        else:
            alpha, memory = rule.at(state.count), None
        moves = floats.cast_like(
            floats.scale(-alpha, updates), updates if params is None else params
        )
        return moves, StepsizeState(optax.safe_increment(state.count), floats.real(alpha), memory)

    return optax.GradientTransformationExtraArgs(init, update)

"""The link that turns a subgradient into a move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import stepsizes
from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import PyTree
from ssmd_jax.penalties import Penalty, subgradient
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


class LatestStepsize(NamedTuple):
    """What `chain_with_stepsize` tells each link, as its extra argument `latest_stepsize`."""

    size: jax.Array
    rose: jax.Array | bool  # A stepsize that is set from outside shows its rise in no other way.


def _next_stepsize(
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
        state = _next_stepsize(rule, state, grads, params)
        moves = floats.scale(-state.stepsize, grads)
        return _fitted(moves, grads if params is None else params), state

    return link("scale_by_stepsize", init, update, needs_params=False)


def scale_for_a_step(
    rule: stepsizes.Rule | stepsizes.AdaptiveRule, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """`scale_by_stepsize` for a step that follows at once, so the move stays in working precision.

    Until the loss has had a gradient, an adaptive rule measures that of the `penalty`. From a
    minimiser of the loss alone, its stepsize would otherwise stay zero.
    """

    def update(
        grads: PyTree, state: StepsizeState, params: PyTree, **extra_args: object
    ) -> tuple[PyTree, StepsizeState]:
        measured = grads = floats.cast_like(grads, floats.widen(params))
        if penalty is not None and isinstance(rule, stepsizes.AdaptiveRule):
            idle = (state.stepsize == 0) & (vector.largest(lambda v: abs(v).max(), grads) == 0)
            measured = optax.tree.where(idle, subgradient(penalty, params), grads)
        state = _next_stepsize(rule, state, measured, params)
        return floats.scale(-state.stepsize, grads), state

    return link("ssmd", scale_by_stepsize(rule).init, update)


def chain_with_stepsize(
    *links: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """`optax.chain`, in which the later links learn the stepsize that the first one took."""
    first, rest = links[0], optax.chain(*links[1:])

    def update(
        grads: PyTree, state: tuple[PyTree, ...], params: PyTree = None, **extra_args: object
    ) -> tuple[PyTree, tuple[PyTree, ...]]:
        moves, head = first.update(grads, state[0], params, **extra_args)
        before, after = (vector.find_nodes(s, StepsizeState)[-1].stepsize for s in (state[0], head))
        latest = LatestStepsize(after, stepsizes.rises(before, after))
        moves, tail = rest.update(moves, tuple(state[1:]), params, latest_stepsize=latest)
        return moves, (head, *tail)

    return optax.GradientTransformationExtraArgs(optax.chain(*links).init, update)

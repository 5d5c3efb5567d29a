"""The loop itself: one run of an optimizer as a scan."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from ssmd_jax._core import control, floats, vector
from ssmd_jax._core.progress_bar import ProgressBar
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops._fixed_leaves import Fixed
from ssmd_jax.loops._lookahead import advance, fast_params
from ssmd_jax.transforms import AverageState, averaged_params

_REPORTS = 100  # to the progress bar in one run, since each is a call back to the host


class LoopState(NamedTuple):
    """What a run needs, beside its params, to go on.

    Attributes:
        step: The steps taken. Step k uses the key `jax.random.fold_in(key, k)`.
        optimizer: The optimizer's state.
    """

    step: jax.Array
    optimizer: PyTree


class Result(NamedTuple):
    """The outcome of `minimize` or `sweep`. In a sweep every leaf has the seeds on axis 0.

    Attributes:
        average: The answer: the optimizer's average, or the last iterate if it keeps none.
        params: The last iterate.
        state: A `LoopState`, to continue from.
        history: What `record` returned, stacked over time, or None.
        steps: The number of steps taken at each record, or None.
    """

    average: PyTree
    params: PyTree
    state: LoopState
    history: PyTree
    steps: PyTree


class Plan(NamedTuple):
    """What fixes the shape of the compiled loop."""

    num_steps: int
    record_every: int
    progress: bool
    extra_args: bool  # whether the optimizer takes the loss's value, as a line search does


Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps
Functions = tuple[Callable[..., PyTree], ...]
"""The loss, the optimizer's update, and `record` or None."""
_Carry = tuple[PyTree, LoopState, jax.Array]


class Inputs(NamedTuple):
    """What the loss takes beside the params and the key."""

    fixed: Fixed
    args: tuple[PyTree, ...]


def _answer(params: PyTree, state: LoopState) -> PyTree:
    return averaged_params(state, params) if vector.find_nodes(state, AverageState) else params


def _report(bar: ProgressBar, done: jax.Array, num_steps: int, enabled: bool | jax.Array) -> None:
    def show(done: jax.Array) -> None:
        bar.show(done, num_steps)
        if int(done) == num_steps:
            bar.close()

    due = (done == 1) | (done % max(1, num_steps // _REPORTS) == 0) | (done == num_steps)
    jax.lax.cond(due & enabled, lambda: jax.debug.callback(show, done), lambda: None)


def _offers(
    objective: Callable[[PyTree], jax.Array], value: jax.Array, grads: PyTree
) -> list[dict[str, PyTree]]:
    """The extra arguments that optimizers ask for. Some refuse all but their own."""
    usual = {"value": value, "grad": grads, "value_fn": objective}
    sharpness_aware = {"grad_fn": lambda params, _: jax.grad(objective)(params)}
    return [usual, usual | {"obj_fn": objective}, sharpness_aware]


def _first_that_fits(update: Callable[..., PyTree], offers: list[dict[str, PyTree]]) -> PyTree:
    refusals = []
    for extras in offers:
        try:
            return update(extras)
        except (TypeError, ValueError) as refusal:
            refusals.append(refusal)
    raise refusals[0]


def run(
    functions: Functions,
    plan: Plan,
    params: PyTree,
    state: LoopState,
    key: jax.Array,
    inputs: Inputs,
    reports: bool | jax.Array = True,
) -> Result:
    """Take `plan.num_steps` steps. `reports` lets one device of many own the progress bar."""
    loss, update, record = functions
    bar = ProgressBar() if plan.progress else None

    def advance_once(carry: _Carry) -> _Carry:
        params, state, done = carry
        step_key = jax.random.fold_in(key, state.step)

        def objective(params: PyTree) -> jax.Array:
            model = fast_params(inputs.fixed.join(params), state.optimizer)
            return loss(model, step_key, *inputs.args)

        value, grads = jax.value_and_grad(objective)(params)
        grads = fast_params(grads, state.optimizer)
        extras = _offers(objective, value, grads) if plan.extra_args else [{}]
        params, inner = _first_that_fits(
            functools.partial(advance, update, grads, state.optimizer, params), extras
        )
        if bar is not None:
            _report(bar, done + 1, plan.num_steps, reports)
        return params, LoopState(state.step + 1, inner), done + 1

    def take(carry: _Carry, steps: int) -> _Carry:
        return (
            jax.lax.scan(lambda c, _: (step(c), None), carry, length=steps)[0] if steps else carry
        )

    def take_and_record(carry: _Carry, _: None) -> tuple[_Carry, PyTree]:
        carry = take(carry, plan.record_every)
        return carry, (record(inputs.fixed.join(_answer(*carry[:2]))), carry[1].step)

    start = (floats.cast_like(params, params), state, jnp.zeros((), jnp.int32))
    step, carry = control.settle(advance_once, start)
    history, steps, left = None, None, plan.num_steps
    if record is not None:
        records, left = divmod(plan.num_steps, plan.record_every)
        carry, (history, steps) = jax.lax.scan(take_and_record, carry, length=records)
    params, state, _ = take(carry, left)
    return Result(_answer(params, state), params, state, history, steps)

"""The loop itself: one run of an optimizer as a scan."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax._core import floats
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops._progress import step_reporter
from ssmd_jax.transforms._average import averaged_params, find_averages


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
    steps: Any


class Plan(NamedTuple):
    """What fixes the shape of the compiled loop."""

    num_steps: int
    record_every: int
    progress: bool
    extra_args: bool  # whether the optimizer takes the loss's value, as a line search does


def _answer(params: PyTree, state: LoopState) -> PyTree:
    return averaged_params(state, params) if find_averages(state) else params


def run(
    functions: tuple[Any, ...],
    plan: Plan,
    params: PyTree,
    state: LoopState,
    key: jax.Array,
    args: tuple[Any, ...],
    reports: Any = True,
) -> Result:
    """Take `plan.num_steps` steps. `reports` lets one device of many own the progress bar."""
    loss, update, record = functions
    report = step_reporter(plan.num_steps, reports) if plan.progress else None

    def step(carry: Any, _: None) -> tuple[Any, None]:
        params, state, done = carry
        step_key = jax.random.fold_in(key, state.step)

        def objective(params: PyTree) -> jax.Array:
            return loss(params, step_key, *args)

        value, grads = jax.value_and_grad(objective)(params)
        extras = {"value": value, "grad": grads, "value_fn": objective} if plan.extra_args else {}
        updates, inner = update(grads, state.optimizer, params, **extras)
        if report is not None:
            report(done + 1)
        return (
            optax.apply_updates(params, updates),
            LoopState(state.step + 1, inner),
            done + 1,
        ), None

    def take(carry: Any, steps: int) -> Any:
        return jax.lax.scan(step, carry, length=steps)[0] if steps else carry

    def take_and_record(carry: Any, _: None) -> tuple[Any, Any]:
        carry = take(carry, plan.record_every)
        return carry, (record(_answer(*carry[:2])), carry[1].step)

    carry = (floats.cast_like(params, params), state, jnp.zeros((), jnp.int32))
    history, steps, left = None, None, plan.num_steps
    if record is not None:
        records, left = divmod(plan.num_steps, plan.record_every)
        carry, (history, steps) = jax.lax.scan(take_and_record, carry, length=records)
    params, state, _ = take(carry, left)
    return Result(_answer(params, state), params, state, history, steps)

"""The loop itself: one run of an optimizer as a scan."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ssmd_jax._core import control, floats, vector
from ssmd_jax._core.progress_bar import ProgressBar
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops import _epochs, _model
from ssmd_jax.loops._lookahead import advance, fast_params
from ssmd_jax.transforms import (
    AverageState,
    LagrangianState,
    averaged_params,
    lagrangian,
    multipliers,
)

_REPORTS = 100  # to the progress bar in one run, since each is a call back to the host
# These are folded into a run's key. No step has such a number, so no step shares their noise.
_EPOCH_STREAM, START_STREAM = np.uint32(2**32 - 1), np.uint32(2**32 - 2)


class LoopState(NamedTuple):
    """What a run needs, beside its params, to go on.

    Attributes:
        step: The steps taken. Step k uses the key `jax.random.fold_in(key, k)`.
        optimizer: The optimizer's state.
    """

    step: jax.Array
    optimizer: PyTree


class WithMultipliers(NamedTuple):
    """The state of an optimizer without a `lagrangian` of its own, in a run with inequalities."""

    lagrangian: LagrangianState
    inner: PyTree


class Result(NamedTuple):
    """The outcome of `minimize` or `sweep`. In a sweep every leaf has the seeds on axis 0.

    Attributes:
        average: The answer: the optimizer's average, or the last iterate if it keeps none.
        params: The last iterate.
        state: A `LoopState`, to continue from.
        history: What `record` or `monitor` returned, stacked over time, or None.
        steps: The number of steps taken at each record, or None.
    """

    average: PyTree
    params: PyTree
    state: LoopState
    history: PyTree
    steps: PyTree


class Snapshot(NamedTuple):
    """What `monitor` sees of a run.

    Attributes:
        step: The steps taken.
        average: The optimizer's average, or the last iterate if it keeps none.
        params: The last iterate.
        state: The optimizer's state.
        loss: The mean of the loss over the steps since the last record.
        args: The loss's `args`, with all their rows.
    """

    step: jax.Array
    average: PyTree
    params: PyTree
    state: PyTree
    loss: jax.Array
    args: tuple[PyTree, ...]


class Plan(NamedTuple):
    """What fixes the shape of the compiled loop."""

    num_steps: int
    record_every: int
    progress: bool
    extra_args: bool  # whether the optimizer takes the loss's value, as a line search does
    batch_size: int | None


class Functions(NamedTuple):
    """The user's part of the loop. At most one of `record` and `monitor` is given."""

    loss: Callable[..., jax.Array]
    update: Callable[..., tuple[PyTree, PyTree]]
    inequalities: Callable[..., jax.Array] | None
    record: Callable[[PyTree], PyTree] | None
    monitor: Callable[[Snapshot], PyTree] | None


class Inputs(NamedTuple):
    """What the loss takes beside the params and the key."""

    fixed: _model.Fixed
    args: tuple[PyTree, ...]


class LossSum(NamedTuple):
    """The losses since the last record. The sum is compensated, since it may have many terms."""

    total: jax.Array
    error: jax.Array
    terms: jax.Array

    @classmethod
    def empty(cls) -> "LossSum":
        return cls(floats.real(0), floats.real(0), jnp.zeros((), jnp.int32))

    def add(self, loss: jax.Array) -> "LossSum":
        total, error = floats.two_sum(self.total, floats.real(loss) + self.error)
        return LossSum(total, jnp.where(jnp.isfinite(total), error, 0), self.terms + 1)


class Carry(NamedTuple):
    params: PyTree
    state: LoopState
    losses: LossSum | None  # Only a monitor reads them.


Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps
Extras: TypeAlias = dict[str, PyTree]


def _report(bar: ProgressBar, done: jax.Array, num_steps: int, enabled: bool | jax.Array) -> None:
    def show(done: jax.Array) -> None:
        bar.show(done, num_steps)
        if int(done) == num_steps:
            bar.close()

    due = (done == 1) | (done % max(1, num_steps // _REPORTS) == 0) | (done == num_steps)
    jax.lax.cond(due & enabled, lambda: jax.debug.callback(show, done), lambda: None)


def _offers(
    objective: Callable[[PyTree], jax.Array], value: jax.Array, grads: PyTree
) -> list[Extras]:
    """The extra arguments that optimizers ask for. Some refuse all but their own."""
    usual = {"value": value, "grad": grads, "value_fn": objective}
    sharpness_aware = {"grad_fn": lambda params, _: jax.grad(objective)(params)}
    return [usual, usual | {"obj_fn": objective}, sharpness_aware]


def _first_that_fits(update: Callable[..., PyTree], offers: list[Extras]) -> PyTree:
    refusals = []
    for extras in offers:
        try:
            return update(extras)
        except (TypeError, ValueError) as refusal:
            refusals.append(refusal)
    raise refusals[0]


def answer(params: PyTree, state: LoopState) -> PyTree:
    """The optimizer's average of the weights, if it keeps one, with the model's latest state."""
    if not vector.find_nodes(state, AverageState):
        return params
    return _model.merged(params, averaged_params(state, _model.weights_of(params)))


class Loop:
    """The step and the record of one run."""

    def __init__(self, functions: Functions, plan: Plan, key: jax.Array, inputs: Inputs) -> None:
        self._functions, self._plan, self._key = functions, plan, key
        self._fixed, self._args = inputs
        if plan.batch_size is not None:
            self._round_keys = _epochs.draw_round_keys(jax.random.fold_in(key, _EPOCH_STREAM))

    def _batch(self, step: jax.Array) -> tuple[PyTree, ...]:
        if (size := self._plan.batch_size) is None:
            return self._args
        rows = _epochs.rows_at(self._round_keys, step, _epochs.count_rows(self._args, size), size)
        return _epochs.take_rows(self._args, rows)

    def _count_levels(self, params: PyTree, state: LoopState) -> int:
        def levels(batched: bool) -> jax.Array:
            model = fast_params(self._fixed.join(params), state.optimizer)
            args = self._batch(state.step) if batched else self._args
            found = self._functions.inequalities(model, self._key, *args)  # type: ignore[misc]
            if found is None or isinstance(found, dict) or jnp.asarray(found).dtype == bool:
                raise TypeError(
                    f"inequalities must return an array of numbers, got {found}. For a ≤ b, "
                    "return a - b."
                )
            return jnp.asarray(found)

        batch = jax.eval_shape(lambda: levels(True))
        whole = batch if self._plan.batch_size is None else jax.eval_shape(lambda: levels(False))
        if whole.size != batch.size:
            raise ValueError(
                f"inequalities returns {whole.size} entries on all rows and {batch.size} on a "
                "batch. Return means over the rows, or leave out batch_size."
            )
        return batch.size

    def start(self, params: PyTree, state: LoopState) -> Carry:
        """The first carry. It gets multipliers if there are inequalities and the state has none."""
        params, inner = _model.as_arrays(params), state.optimizer
        if self._functions.inequalities is None and isinstance(inner, WithMultipliers):
            raise ValueError("state is of a run with inequalities. Pass the same ones again.")
        if self._functions.inequalities is not None:
            size = self._count_levels(params, state)
            if not vector.find_nodes(inner, LagrangianState):
                inner = WithMultipliers(lagrangian(size).init(None), inner)
        losses = None if self._functions.monitor is None else LossSum.empty()
        return Carry(params, LoopState(state.step, inner), losses)

    def _evaluator(self, params: PyTree, state: LoopState) -> Callable[[PyTree], PyTree]:
        """From the weights to one step's loss, its levels and the model's new state."""
        key, batch = jax.random.fold_in(self._key, state.step), self._batch(state.step)

        def called(function: Callable[..., jax.Array], weights: PyTree) -> tuple[jax.Array, PyTree]:
            model = self._fixed.join(_model.merged(params, weights))
            return function(fast_params(model, state.optimizer), key, *batch), model

        def evaluate(weights: PyTree) -> PyTree:
            (value, model), levels = called(self._functions.loss, weights), None
            if self._functions.inequalities is not None:
                levels = floats.real(called(self._functions.inequalities, weights)[0]).ravel()
            return value, levels, _model.state_after(model, _model.state_of(params))

        return evaluate

    def _updated(
        self, grads: PyTree, state: PyTree, weights: PyTree, offers: list[Extras], levels: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The weights and the optimizer's state after one update."""
        if isinstance(state, WithMultipliers):
            grads, link = lagrangian(levels.size).update(grads, state.lagrangian, levels=levels)
            weights, inner = self._updated(grads, state.inner, weights, offers, None)
            return weights, WithMultipliers(link, inner)
        offers = [extras if levels is None else extras | {"levels": levels} for extras in offers]
        update = functools.partial(advance, self._functions.update, grads, state, weights)
        return _first_that_fits(update, offers)

    def step(self, carry: Carry) -> Carry:
        (params, state, losses), weights = carry, _model.weights_of(carry.params)
        evaluate = self._evaluator(params, state)

        def objective(weights: PyTree) -> tuple[jax.Array, PyTree]:
            found = value, levels, _ = evaluate(weights)
            # For a wrong number of levels, the link has the clear error.
            if levels is None or levels.shape != multipliers(state).shape:
                return value, found
            return floats.real(value) + (multipliers(state) * levels).sum(), found

        (total, found), grads = jax.value_and_grad(objective, has_aux=True)(weights)
        (value, levels, model_state), grads = found, fast_params(grads, state.optimizer)
        offers = _offers(lambda x: objective(x)[0], total, grads) if self._plan.extra_args else [{}]
        weights, inner = self._updated(grads, state.optimizer, weights, offers, levels)
        params = _model.merged(params, weights, model_state)
        return Carry(params, LoopState(state.step + 1, inner), losses and losses.add(value))

    def observe(self, carry: Carry) -> PyTree:
        """One entry of the history, or None."""
        (params, state, losses), (*_, record, monitor) = carry, self._functions
        average = self._fixed.join(answer(params, state))
        if monitor is None or losses is None:
            return None if record is None else record(average)
        loss, model = losses.total / floats.real(losses.terms), self._fixed.join(params)
        return monitor(Snapshot(state.step, average, model, state.optimizer, loss, self._args))


def run(
    functions: tuple[PyTree, ...],
    plan: Plan,
    params: PyTree,
    state: LoopState,
    key: jax.Array,
    inputs: Inputs,
    reports: bool | jax.Array = True,
) -> Result:
    """Take `plan.num_steps` steps. `reports` lets one device of many own the progress bar."""
    given = Functions(*functions)
    loop, bar = Loop(given, plan, key, inputs), ProgressBar() if plan.progress else None

    def counted_step(counted: tuple[Carry, jax.Array]) -> tuple[Carry, jax.Array]:
        carry, done = loop.step(counted[0]), counted[1] + 1
        if bar is not None:
            _report(bar, done, plan.num_steps, reports)
        return carry, done

    def take(counted: tuple[Carry, jax.Array], steps: int) -> tuple[Carry, jax.Array]:
        if not steps:
            return counted
        return jax.lax.scan(lambda c, _: (step(c), None), counted, length=steps)[0]

    def take_and_record(counted: tuple[Carry, jax.Array], _: None) -> tuple[PyTree, PyTree]:
        carry, done = take(counted, plan.record_every)
        emptied = carry._replace(losses=start[0].losses)
        return (emptied, done), (loop.observe(carry), carry.state.step)

    first = loop.start(params, state), jnp.zeros((), jnp.int32)
    step, start = control.settle(counted_step, first)
    counted, history, steps, left = start, None, None, plan.num_steps
    if given.record is not None or given.monitor is not None:
        records, left = divmod(plan.num_steps, plan.record_every)
        counted, (history, steps) = jax.lax.scan(take_and_record, counted, length=records)
    params, state, _ = take(counted, left)[0]
    return Result(answer(params, state), params, state, history, steps)

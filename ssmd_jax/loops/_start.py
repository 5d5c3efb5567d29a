"""The start of a run: its plan, its params and its state, from what the user gave."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.compiling import compiled
from ssmd_jax._core.models import is_nnx
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops import _epochs, _model
from ssmd_jax.loops._lookahead import completed_state
from ssmd_jax.loops._scan import (
    START_STREAM,
    Functions,
    LoopState,
    Optimizer,
    Plan,
    Snapshot,
    WithMultipliers,
)
from ssmd_jax.transforms import is_outdated, upgrade_state


class WithOwnArrays(NamedTuple):
    """The optimizer's state in a sweep whose seeds each have their own fixed arrays.

    Those of a shared start have no axis for the seeds, and a shape cannot tell the two apart.
    """

    inner: PyTree


def make_functions(
    loss: Callable[..., jax.Array],
    optimizer: Optimizer,
    inequalities: Callable[..., jax.Array] | None,
    record: Callable[[PyTree], PyTree] | None,
    monitor: Callable[[Snapshot], PyTree] | None,
) -> Functions:
    if record is not None and monitor is not None:
        raise ValueError(
            "monitor takes the place of record, so pass only one. What record would get is the "
            "snapshot's average."
        )
    return Functions(loss, optimizer.update, inequalities, record, monitor)


def make_plan(
    optimizer: Optimizer,
    args: tuple[PyTree, ...],
    num_steps: int,
    record_every: int,
    batch_size: int | None,
    *,
    progress: bool = False,
) -> Plan:
    checks.follows("optimizer", optimizer, "update", "ssmd(0.1) or optax.adam(0.1)")
    checks.whole("num_steps", num_steps, 0)
    checks.whole("record_every", record_every, 1)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. Write args=(data,).")
    if batch_size is not None:
        _epochs.count_rows(args, batch_size)
        batch_size = int(batch_size)
    # MultiSteps passes extra arguments on, though its type does not say so.
    accumulates = isinstance(getattr(optimizer.update, "__self__", None), optax.MultiSteps)
    extra_args = accumulates or isinstance(optimizer, optax.GradientTransformationExtraArgs)
    return Plan(int(num_steps), int(record_every), bool(progress), extra_args, batch_size)


def is_function(params: PyTree) -> bool:
    """Whether the start is a function of a key. A model can be called too, but has leaves."""
    return callable(params) and jax.tree_util.all_leaves([params])


def _drawn(
    functions: tuple[Callable[[jax.Array], PyTree]], num_seeds: int | None, key: jax.Array
) -> tuple[PyTree, _model.Fixed]:
    def draw(key: jax.Array) -> tuple[PyTree, _model.Fixed]:
        params, fixed = _model.split_model(functions[0](jax.random.fold_in(key, START_STREAM)))
        checks.floating_params(_model.weights_of(params))
        return params, fixed

    return draw(key) if num_seeds is None else jax.vmap(draw)(jax.random.split(key, num_seeds))


def start_params(
    params: PyTree, key: jax.Array, state: LoopState | None, num_seeds: int | None = None
) -> tuple[PyTree, _model.Fixed]:
    """The loop's params and the model's fixed leaves. A function is called for each seed."""
    if not is_function(params):
        return _model.split_model(params)
    if state is not None:
        raise TypeError(
            "With state, params must be the .params of the same earlier result, got a function."
        )
    return compiled(_drawn, (params,), num_seeds)(key)


def _without_spare_leaves(stored: PyTree, like: PyTree) -> PyTree:
    """Up to release 0.3.0 the optimizer was given a model's state too, and kept moments for it."""
    have, need = dict(jax.tree.leaves_with_path(stored)), dict(jax.tree.leaves_with_path(like))
    spare = need.keys() < have.keys()
    return vector.structure(like).unflatten(have[path] for path in need) if spare else stored


def start_state(
    optimizer: Optimizer, params: PyTree, state: LoopState | None, *, seeds: bool = False
) -> LoopState:
    """A new state, or the given one in this release's form. `seeds`: `params` has that axis."""
    weights = _model.weights_of(params)
    checks.floating_params(weights)

    def new_state(weights: PyTree) -> LoopState:
        inner = completed_state(optimizer.init(floats.cast_like(weights, weights)), weights)
        return LoopState(jnp.zeros((), jnp.int32), inner)

    if state is None:
        return jax.vmap(new_state)(weights) if seeds else new_state(weights)
    if not isinstance(state, LoopState):
        raise TypeError(
            f"state must be the .state of an earlier Result, got {type(state).__name__}. For an "
            "optimizer's own state, pass LoopState(step, that_state)."
        )
    step, inner = jnp.asarray(state.step, jnp.int32), state.optimizer
    inner = inner.inner if isinstance(inner, WithOwnArrays) else inner
    link, inner = inner if isinstance(inner, WithMultipliers) else (None, inner)
    like = jax.vmap(new_state) if step.ndim else new_state
    if _model.state_of(params) or any(map(is_nnx, jax.tree.leaves(params, is_leaf=is_nnx))):
        inner = _without_spare_leaves(inner, jax.eval_shape(like, weights).optimizer)
    if is_outdated(inner):
        inner = upgrade_state(inner, like(weights).optimizer)
    return LoopState(step, inner if link is None else WithMultipliers(link, inner))

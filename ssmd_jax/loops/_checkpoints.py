"""A run that survives being killed."""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks, host
from ssmd_jax._core.compiling import compiled
from ssmd_jax._core.extras import import_extra
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops import _checkpoint_format, _epochs, _folder, _model
from ssmd_jax.loops._minimize import with_whole_models
from ssmd_jax.loops._scan import (
    Carry,
    Functions,
    Inputs,
    Loop,
    LossSum,
    Optimizer,
    Plan,
    Result,
    Snapshot,
    answer,
)
from ssmd_jax.loops._start import make_functions, make_plan, start_params, start_state


class _Records(NamedTuple):
    history: PyTree
    steps: PyTree


def _stretch(
    functions: tuple[PyTree, ...],
    plan: Plan,
    carry: Carry,
    stop: jax.Array,
    key: jax.Array,
    inputs: Inputs,
) -> tuple[Carry, _Records | None]:
    """Go on to the step `stop`, which is at most `plan.num_steps` away.

    One program serves wherever the records fall in the stretch. It has room for the most that can,
    and the step of an unused record is 0.
    """
    given = Functions(*functions)
    loop, every = Loop(given, plan, key, inputs), plan.record_every

    def until(carry: Carry, end: jax.Array) -> Carry:
        return jax.lax.while_loop(lambda carry: carry.state.step < end, loop.step, carry)

    def recorded(carry: Carry) -> tuple[Carry, _Records]:
        emptied = carry._replace(losses=carry.losses and LossSum.empty())
        return emptied, _Records(loop.observe(carry), carry.state.step)

    def unrecorded(carry: Carry) -> tuple[Carry, _Records]:
        return carry, jax.tree.map(jnp.zeros_like, jax.eval_shape(recorded, carry)[1])

    def to_next_record(carry: Carry, _: None) -> tuple[Carry, _Records]:
        wanted, left = every - carry.state.step % every, stop - carry.state.step
        carry = until(carry, carry.state.step + jnp.minimum(wanted, left))
        return jax.lax.cond(wanted <= left, recorded, unrecorded, carry)

    if given.record is None and given.monitor is None:
        return until(carry, stop), None
    return jax.lax.scan(to_next_record, carry, length=plan.num_steps // every + 2)


def _appended(records: _Records | None, more: _Records | None) -> _Records | None:
    """The records on the host, with those of one more stretch."""
    if more is None:
        return None
    more = jax.tree.map(host.to_host, more)
    used = jax.tree.map(lambda leaf: leaf[more.steps > 0], more)
    return used if records is None else jax.tree.map(lambda *p: np.concatenate(p), records, used)


def _identity(
    key: jax.Array, plan: Plan, params: PyTree, inputs: Inputs
) -> _checkpoint_format.Identity:
    def paths(tree: PyTree) -> set[str]:
        return {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)}

    size = plan.batch_size
    return _checkpoint_format.Identity(
        key=np.asarray(jax.random.key_data(key)).tolist(),
        batches=None if size is None else [size, _epochs.count_rows(inputs.args, size)],
        untrained=tuple(paths(inputs.fixed.join(params)) - paths(_model.weights_of(params))),
    )


def minimize_resumable(
    loss: Callable[..., jax.Array],
    params: PyTree,
    optimizer: Optimizer,
    *,
    key: jax.Array,
    num_steps: int,
    directory: str | os.PathLike[str],
    save_every: int,
    args: tuple[PyTree, ...] = (),
    record: Callable[[PyTree], PyTree] | None = None,
    record_every: int = 1,
    batch_size: int | None = None,
    monitor: Callable[[Snapshot], PyTree] | None = None,
    inequalities: Callable[..., jax.Array] | None = None,
) -> Result:
    """`minimize`, with an Orbax checkpoint every `save_every` steps and at the end.

    Called again after a crash, it takes up the latest checkpoint and ends bit for bit as an
    uninterrupted call does, with the whole history. It writes files, so it cannot run under `jit`.
    With several processes, all make the same call, with a directory that all can reach. The other
    arguments are those of `minimize`.

    Args:
        num_steps: The steps of the whole run, those already saved included.
        directory: Where the two latest checkpoints are kept: a path, or a URL that Orbax can
            open. Use one directory per run. Whatever else is in it is left alone.
        save_every: The steps between checkpoints.
    """
    orbax = import_extra("orbax.checkpoint", "checkpoint")
    checks.whole("num_steps", num_steps, 1)
    checks.whole("save_every", save_every, 1)
    plan = make_plan(optimizer, args, min(save_every, num_steps), record_every, batch_size)
    functions = make_functions(loss, optimizer, inequalities, record, monitor)
    stretch = compiled(_stretch, functions, plan)
    folder = _folder.locate(directory)
    _folder.mend(folder)
    params, fixed = start_params(params, key, None)
    state = jax.tree.map(jnp.asarray, start_state(optimizer, params, None))
    inputs = Inputs(fixed, tuple(args))
    carry = Loop(functions, plan, key, inputs).start(params, state)
    identity = _identity(key, plan, params, inputs)

    # The layout decides the order of the sums. So after the first stretch, whether or not the run
    # was interrupted, every stretch starts from the layout that the first one ends with.
    unmoved, blank = stretch(carry, np.int32(0), key, inputs)
    layout, records = jax.tree.map(lambda leaf: leaf.sharding, unmoved), _appended(None, blank)
    placed = any(sharding.num_devices > 1 for sharding in jax.tree.leaves(layout))
    placed |= any(leaf.committed for leaf in jax.tree.leaves(carry))
    del unmoved
    options = orbax.CheckpointManagerOptions(
        max_to_keep=_folder.KEPT, step_name_format=_folder.OwnSteps()
    )

    with orbax.CheckpointManager(folder, options=options) as manager:
        done = manager.latest_step() or 0
        if done > num_steps:
            raise ValueError(
                f"The checkpoint in {folder} is at step {done}, past num_steps={num_steps}. "
                "Raise num_steps, or choose a new directory."
            )
        if done:
            saved = _checkpoint_format.read_header(manager, done)
            room = jax.tree.map(lambda v: np.resize(v, (saved["records"], *v.shape[1:])), records)
            *parts, records = _checkpoint_format.restore(
                manager, done, saved, (*carry, room), layout, identity
            )
            carry = Carry(*parts)
        _folder.prepare(folder, done, num_steps, save_every)
        while True:
            if done and placed:
                carry = jax.device_put(carry, layout)
            stop = min(done + save_every - done % save_every, num_steps)
            carry, more = stretch(carry, np.int32(stop), key, inputs)
            records = _appended(records, more)
            if stop > done:
                length = 0 if records is None else len(records.steps)
                _checkpoint_format.save(manager, stop, (*carry, records), identity, length)
            if (done := stop) == num_steps:
                break
    kept = jax.tree.map(lambda bits, like: jnp.asarray(host.from_bits(bits, like)), records, blank)
    average = jax.jit(answer)(carry.params, carry.state)
    return with_whole_models(Result(average, *carry[:2], *(kept or (None, None))), fixed)

"""A run that survives being killed."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.compiling import compiled
from ssmd_jax._core.extras import import_extra
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops import _folder
from ssmd_jax.loops._fixed_leaves import split_model
from ssmd_jax.loops._minimize import make_plan, start_state, with_whole_models
from ssmd_jax.loops._scan import Inputs, Optimizer, Result, run

FORMAT_VERSION = 1
# What `upgrade_state` drops from a state of release 0.2.0, and what it adds.
_DROPPED, _ADDED = re.compile(r"\.momentum_weights\b"), re.compile(r"\.(normal_state|missed)\b")


def _by_description(tree: PyTree) -> dict[str, jax.Array]:
    """Each leaf under its path, dtype and shape."""
    return {
        f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}": leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _header(tree: PyTree, key: jax.Array) -> dict[str, object]:
    """What must agree between a checkpoint and the run that takes it up."""
    return {
        "format_version": FORMAT_VERSION,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "leaves": list(_by_description(tree)),
    }


def _is_key(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _stored(tree: PyTree) -> list[jax.Array | np.ndarray]:
    """The leaves that go in the file.

    Orbax refuses an array with no entries, and one that only this process of several can see.
    """
    leaves = [jax.random.key_data(v) if _is_key(v) else v for v in jax.tree.leaves(tree) if v.size]
    if jax.process_count() == 1:
        return leaves
    return [np.asarray(leaf) if leaf.is_fully_addressable else leaf for leaf in leaves]


def _targets(like: PyTree, shardings: PyTree) -> list[jax.ShapeDtypeStruct | np.ndarray]:
    """What to read `_stored` leaves into: an array that spans processes, or one on the host."""

    def target(
        leaf: jax.Array, sharding: jax.sharding.Sharding
    ) -> jax.ShapeDtypeStruct | np.ndarray:
        data = jax.eval_shape(jax.random.key_data, leaf) if _is_key(leaf) else leaf
        if sharding.is_fully_addressable:
            return np.empty(data.shape, data.dtype)
        return jax.ShapeDtypeStruct(data.shape, data.dtype, sharding=sharding)

    pairs = zip(jax.tree.leaves(like), jax.tree.leaves(shardings), strict=True)
    return [target(leaf, sharding) for leaf, sharding in pairs if leaf.size]


def _restored(stored: list[jax.Array | np.ndarray], like: PyTree) -> PyTree:
    remaining = iter(stored)

    def restored(leaf: jax.Array) -> jax.Array | np.ndarray:
        if leaf.size and _is_key(leaf):
            data = jnp.asarray(next(remaining))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        return next(remaining) if leaf.size else leaf

    return jax.tree.map(restored, like)


def _as_saved(saved: list[str], carry: PyTree, layout: PyTree) -> tuple[list[Any], list[Any]]:
    """For each leaf that a header describes, one like it and its sharding."""
    leaves: dict[str, Any] = _by_description(carry)
    shardings = dict(zip(leaves, jax.tree.leaves(layout), strict=True))
    for description in set(saved) - leaves.keys():
        dtype, bracket, shape = description.rpartition(" float")[2].partition("[")
        leaves[description] = np.empty(json.loads(bracket + shape), f"float{dtype}")
    here = jax.sharding.SingleDeviceSharding(jax.local_devices()[0])
    return [leaves[name] for name in saved], [shardings.get(name, here) for name in saved]


def _check_header(saved: dict[str, Any], header: dict[str, Any], directory: Path) -> None:
    if saved.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint in {directory} has format version {saved.get('format_version')}, and "
            f"this release reads version {FORMAT_VERSION}. Upgrade ssmd_jax."
        )
    kept = [name for name in saved["leaves"] if not _DROPPED.search(name)]
    needed = [name for name in header["leaves"] if name in kept or not _ADDED.search(name)]
    if saved["key"] != header["key"] or kept != needed:
        cause = "other params or another optimizer" if kept != needed else "another key"
        raise ValueError(
            f"The checkpoint in {directory} is of a run with {cause}. Restart with the same "
            "arguments, or choose a new directory."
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
) -> Result:
    """`minimize`, with an Orbax checkpoint every `save_every` steps and at the end.

    Called again after a crash, it takes up the latest checkpoint and ends bit for bit as an
    uninterrupted call does. It writes files, so it cannot run under `jit`. It records no history.
    With several processes, all make the same call, with a directory that all can reach.

    Each checkpoint is a folder named for its step, with two items. `header` is JSON: the
    `format_version`, which is 1, the random `key`, and the path, dtype and shape of each of the
    `leaves`. `leaves` holds the arrays of the params and the `LoopState` in tree order, without any
    that have no entries.

    Args:
        num_steps: The steps of the whole run, those already saved included.
        directory: Where the two latest checkpoints are kept: a path, or a URL that Orbax can
            open. Use one directory per run. Whatever else is in it is left alone.
        save_every: The steps between checkpoints.
    """
    orbax = import_extra("orbax.checkpoint", "checkpoint")
    checks.whole("num_steps", num_steps, 1)
    checks.whole("save_every", save_every, 1)
    folder = _folder.locate(directory)
    _folder.mend(folder)
    params, fixed = split_model(params)
    checks.floating_params(params)
    params, inputs = floats.fresh(params), Inputs(fixed, args)
    carry = (params, jax.tree.map(jnp.asarray, start_state(optimizer, params, None)))
    header = _header(carry, key)

    def loop(steps: int) -> jax.stages.Wrapped:
        plan = make_plan(optimizer, steps, 1, False, args)
        return compiled(run, (loss, optimizer.update, None), plan)

    # The layout decides the order of the sums. So after the first stretch, whether or not the run
    # was interrupted, every stretch starts from the layout that the first one ends with.
    first = loop(min(save_every, num_steps)).lower(*carry, key, inputs).compile().output_shardings
    layout = (first.params, first.state)
    placed = any(sharding.num_devices > 1 for sharding in jax.tree.leaves(layout))
    placed |= any(leaf.committed for leaf in jax.tree.leaves(carry))
    options = orbax.CheckpointManagerOptions(max_to_keep=2, step_name_format=_folder.OwnSteps())

    with orbax.CheckpointManager(folder, options=options) as manager:
        done = manager.latest_step() or 0
        if done > num_steps:
            raise ValueError(
                f"The checkpoint in {folder} is at step {done}, past num_steps={num_steps}. "
                "Raise num_steps, or choose a new directory."
            )
        if done:
            wanted = orbax.args.Composite(header=orbax.args.JsonRestore())
            saved = manager.restore(done, args=wanted).header
            _check_header(saved, header, folder)
            like, shardings = _as_saved(saved["leaves"], carry, layout)
            wanted = orbax.args.Composite(
                leaves=orbax.args.StandardRestore(_targets(like, shardings))
            )
            found = _restored(manager.restore(done, args=wanted).leaves, like)
            leaves = _by_description(carry) | dict(zip(saved["leaves"], found, strict=True))
            carry = vector.structure(carry).unflatten(leaves[n] for n in _by_description(carry))
        _folder.prepare(folder, done, num_steps, save_every)
        while True:
            steps = min(save_every - done % save_every, num_steps - done)
            if done and placed:
                carry = jax.device_put(carry, layout)
            result = loop(steps)(*carry, key, inputs)
            carry, done = (result.params, result.state), done + steps
            if steps:
                items = orbax.args.Composite(
                    header=orbax.args.JsonSave(header),
                    leaves=orbax.args.StandardSave(_stored(carry)),
                )
                manager.save(done, args=items)
            if done == num_steps:
                return with_whole_models(result, fixed)

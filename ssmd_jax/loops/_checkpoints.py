"""A run that survives being killed."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ssmd_jax._core import checks, floats
from ssmd_jax._core.extras import import_extra
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops._minimize import minimize, start_state
from ssmd_jax.loops._scan import Result

FORMAT_VERSION = 1


def _header(tree: PyTree, key: jax.Array) -> dict[str, Any]:
    """What must agree between a checkpoint and the run that takes it up."""
    return {
        "format_version": FORMAT_VERSION,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "leaves": [
            f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}"
            for path, leaf in jax.tree.leaves_with_path(tree)
        ],
    }


def _stored(tree: PyTree) -> list[jax.Array]:
    """The leaves that go in the file. Orbax refuses an array with no entries."""
    return [leaf for leaf in jax.tree.leaves(tree) if leaf.size]


def _restored(stored: list[jax.Array], like: PyTree) -> PyTree:
    remaining = iter(stored)
    return jax.tree.map(lambda leaf: next(remaining) if leaf.size else leaf, like)


def _check_header(saved: dict[str, Any], header: dict[str, Any], directory: Path) -> None:
    if saved.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint in {directory} has format version {saved.get('format_version')}, and "
            f"this release reads version {FORMAT_VERSION}. Upgrade ssmd_jax."
        )
    for field, cause in (("key", "another key"), ("leaves", "other params or another optimizer")):
        if saved[field] != header[field]:
            raise ValueError(
                f"The checkpoint in {directory} is of a run with {cause}. Restart with the same "
                "arguments, or choose a new directory."
            )


def minimize_resumable(
    loss: Callable[..., jax.Array],
    params: PyTree,
    optimizer: Any,
    *,
    key: jax.Array,
    num_steps: int,
    directory: str | os.PathLike[str],
    save_every: int,
    args: tuple[Any, ...] = (),
) -> Result:
    """`minimize`, with an Orbax checkpoint every `save_every` steps and at the end.

    Called again after a crash, it takes up the latest checkpoint and ends bit for bit as an
    uninterrupted call does. It writes files, so it cannot run under `jit`. It records no history.

    Args:
        num_steps: The steps of the whole run, those already saved included.
        directory: Where the two latest checkpoints are kept. Use one directory per run.
        save_every: The steps between checkpoints.
    """
    orbax = import_extra("orbax.checkpoint", "checkpoint")
    checks.whole("num_steps", num_steps, 1)
    checks.whole("save_every", save_every, 1)
    directory = Path(directory).absolute()
    params = floats.fresh(params)
    state = start_state(optimizer, params, None)
    header = _header((params, state), key)
    options = orbax.CheckpointManagerOptions(max_to_keep=2, cleanup_tmp_directories=True)

    with orbax.CheckpointManager(directory, options=options) as manager:
        done = manager.latest_step() or 0
        if done > num_steps:
            raise ValueError(
                f"The checkpoint in {directory} is at step {done}, past num_steps={num_steps}. "
                "Raise num_steps, or choose a new directory."
            )
        if done:
            saved = manager.restore(
                done, args=orbax.args.Composite(header=orbax.args.JsonRestore())
            )
            _check_header(saved.header, header, directory)
            wanted = orbax.args.Composite(
                leaves=orbax.args.StandardRestore(_stored((params, state)))
            )
            params, state = _restored(manager.restore(done, args=wanted).leaves, (params, state))
        while True:
            steps = min(save_every - done % save_every, num_steps - done)
            result = minimize(
                loss, params, optimizer, key=key, num_steps=steps, args=args, state=state
            )
            params, state, done = result.params, result.state, done + steps
            if steps:
                items = orbax.args.Composite(
                    header=orbax.args.JsonSave(header),
                    leaves=orbax.args.StandardSave(_stored((params, state))),
                )
                manager.save(done, args=items)
            if done == num_steps:
                return result

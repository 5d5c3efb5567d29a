"""What a checkpoint holds, and whether a run may take it up.

It has two items. `header` is JSON: the `format_version`, the random `key`, and the path, dtype and
shape of each of the `leaves`. `leaves` holds those arrays in order, without any that have no
entries: the params, the `LoopState`, a monitor's sum of losses, the history and its steps. A run
with a `batch_size` adds it and the number of rows to the header, as `batches`. A run with a history
adds its length, as `records`.
"""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmd_jax._core import host, vector
from ssmd_jax._core.extras import import_extra
from ssmd_jax._core.value import PyTree

Header = dict[str, Any]

FORMAT_VERSION = 1
# What `upgrade_state` drops from a state of release 0.2.0, and what it adds.
_DROPPED, _ADDED = re.compile(r"\.momentum_weights\b"), re.compile(r"\.(normal_state|missed)\b")
_DESCRIPTION = re.compile(r"(?P<path>.*) (?P<dtype>\S+)(?P<shape>\[[0-9, ]*\])", re.DOTALL)
_OF_THE_RUN = ("[0]", "[1]")  # how the paths of the params and of the state begin


class Identity(NamedTuple):
    """What must agree between a checkpoint and the run that takes it up, beside the leaves.

    Attributes:
        batches: The batch size and the number of rows, or None.
        untrained: The paths of a model's leaves that are not weights. Up to release 0.3.0 the
            optimizer kept moments for them, which are passed over.
    """

    key: list[int]
    batches: list[int] | None
    untrained: tuple[str, ...]


def _by_description(tree: PyTree) -> dict[str, Any]:
    """Each leaf under its path, dtype and shape."""
    return {
        f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}": leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _parts(description: str) -> re.Match[str]:
    return next(_DESCRIPTION.finditer(description))


def save(manager: Any, step: int, contents: PyTree, identity: Identity, records: int) -> None:
    """`contents` is the tuple of the params, the state and whatever belongs to the history."""
    names = list(_by_description(contents))
    header: Header = {"format_version": FORMAT_VERSION, "key": identity.key, "leaves": names}
    optional = {"batches": identity.batches, "records": records}
    header |= {name: value for name, value in optional.items() if value}
    # Orbax refuses an array with no entries, and one that only this process of several can see.
    leaves: list[Any] = [host.bits_of(leaf) for leaf in jax.tree.leaves(contents) if leaf.size]
    if jax.process_count() > 1:
        leaves = [np.asarray(v) if getattr(v, "is_fully_addressable", True) else v for v in leaves]
    args = import_extra("orbax.checkpoint", "checkpoint").args
    items = args.Composite(header=args.JsonSave(header), leaves=args.StandardSave(leaves))
    manager.save(step, args=items)


def read_header(manager: Any, step: int) -> Header:
    args = import_extra("orbax.checkpoint", "checkpoint").args
    header = manager.restore(step, args=args.Composite(header=args.JsonRestore())).header
    if header.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint in {manager.directory} has format version "
            f"{header.get('format_version')}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade ssmd_jax."
        )
    return {"batches": None, "records": 0} | header


def _check(saved: Header, wanted: list[str], identity: Identity, directory: Path) -> None:
    def is_spare(name: str) -> bool:
        is_untrained = _parts(name)["path"].endswith(identity.untrained)
        return bool(_DROPPED.search(name)) or (is_untrained and name not in wanted)

    def divided(names: list[str]) -> list[list[str]]:
        return [[n for n in names if n.startswith(_OF_THE_RUN) == run] for run in (True, False)]

    have, have_history = divided([name for name in saved["leaves"] if not is_spare(name)])
    need, need_history = divided([n for n in wanted if n in have or not _ADDED.search(n)])
    differences = {
        "other params or another optimizer": have != need,
        "another key": saved["key"] != identity.key,
        "another batch_size or number of rows": saved["batches"] != identity.batches,
        "another record or monitor": have_history not in ([], need_history),
    }
    for cause in filter(differences.get, differences):
        raise ValueError(
            f"The checkpoint in {directory} is of a run with {cause}. Restart with the same "
            "arguments, or choose a new directory."
        )


def _target(like: jax.Array, sharding: jax.sharding.Sharding | None) -> PyTree:
    """What to read a leaf into: an array that spans processes, or one on the host."""
    bits = jax.eval_shape(host.bits_of, like) if host.is_key(like) else like
    if sharding is None or sharding.is_fully_addressable:
        return np.empty(bits.shape, bits.dtype)
    return jax.ShapeDtypeStruct(bits.shape, bits.dtype, sharding=sharding)


def _blank(description: str) -> PyTree:
    """For a leaf that was saved and is no longer needed. All such leaves are floats."""
    parts = _parts(description)
    return np.empty(json.loads(parts["shape"]), parts["dtype"])


def restore(
    manager: Any, step: int, saved: Header, like: PyTree, layout: PyTree, identity: Identity
) -> PyTree:
    """`like`, with each leaf that was saved. `layout` has the shardings of its first leaves."""
    leaves = _by_description(like)
    _check(saved, list(leaves), identity, manager.directory)
    shardings = dict(zip(leaves, jax.tree.leaves(layout), strict=False))
    stored = {name: leaves[name] if name in leaves else _blank(name) for name in saved["leaves"]}
    stored = {name: leaf for name, leaf in stored.items() if leaf.size}
    args = import_extra("orbax.checkpoint", "checkpoint").args
    targets = args.StandardRestore([_target(v, shardings.get(name)) for name, v in stored.items()])
    found = manager.restore(step, args=args.Composite(leaves=targets)).leaves
    restored = dict(zip(stored, map(host.from_bits, found, stored.values()), strict=True))
    return vector.structure(like).unflatten(restored.get(name, leaves[name]) for name in leaves)

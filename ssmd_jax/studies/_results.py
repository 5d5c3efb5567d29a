"""The arrays that a study fills in, chunk by chunk."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ssmd_jax._core import vector
from ssmd_jax._core.memory import memory_of
from ssmd_jax._core.value import PyTree

_SCANNED_AT_ONCE = 2**14  # runs, so that no index is as long as the study


class Chunk(NamedTuple):
    """Some runs: the position of each one's setting, and its seed."""

    settings: np.ndarray
    seeds: np.ndarray

    def only(self, which: np.ndarray | slice) -> "Chunk":
        return Chunk(self.settings[which], self.seeds[which])


def describe(shapes: PyTree) -> list[str]:
    """The path, dtype and shape of each leaf of one run's results."""
    return [
        f"results{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(shapes)
    ]


def difference(have: list[str], need: list[str]) -> str:
    """Where two descriptions of results differ."""
    first, second = ([a for a in x if a not in y] for x, y in ((have, need), (need, have)))
    return f"{', '.join(first) or 'nothing'} in place of {', '.join(second) or 'nothing'}"


class Results:
    """The results of all runs, and which runs are done.

    Attributes:
        leaves: Arrays with the axes (settings, seeds, ...).
        description: What `describe` says of one run.
    """

    def __init__(self, shapes: PyTree, num_settings: int, num_seeds: int) -> None:
        leaves, runs = jax.tree.leaves(shapes), num_settings * num_seeds
        if not leaves:
            raise ValueError("run returned no array. Return what is to be measured.")
        size = runs * (1 + sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves))
        if size > memory_of():
            raise MemoryError(
                f"The results of {runs:,} runs would take {size / 1e9:,.1f} GB, and this machine "
                f"has {memory_of() / 1e9:,.1f} GB. Return less from run, such as a score in place "
                "of the params, or record less often."
            )
        self._structure, self.description = vector.structure(shapes), describe(shapes)
        self.done = np.zeros((num_settings, num_seeds), bool)
        self.leaves = [np.zeros((*self.done.shape, *leaf.shape), leaf.dtype) for leaf in leaves]

    def check(self, shapes: PyTree) -> None:
        if (other := describe(shapes)) != self.description:
            raise ValueError(
                f"Every setting must give results of the same shapes and dtypes, but this one has "
                f"{difference(other, self.description)}. Return only what they have in common."
            )

    def put(self, chunk: Chunk, leaves: list[np.ndarray]) -> None:
        for whole, part in zip(self.leaves, leaves, strict=True):
            whole[chunk] = part
        self.done[chunk] = True

    def tree(self, settings: np.ndarray | slice = slice(None)) -> PyTree:
        return self._structure.unflatten(leaf[settings] for leaf in self.leaves)


def chunks_of(done: np.ndarray, settings: np.ndarray, size: int) -> Iterator[Chunk]:
    """The runs of those settings that are not done, in order. Only the last chunk may be short."""
    num_seeds, waiting = done.shape[1], np.empty(0, np.int64)

    def chunk(runs: np.ndarray) -> Chunk:
        return Chunk(settings[runs // num_seeds], runs % num_seeds)

    num_runs = len(settings) * num_seeds
    for first in range(0, num_runs, _SCANNED_AT_ONCE):
        runs = np.arange(first, min(first + _SCANNED_AT_ONCE, num_runs))
        waiting = np.concatenate([waiting, runs[~done[chunk(runs)]]])
        while len(waiting) >= size:
            yield chunk(waiting[:size])
            waiting = waiting[size:]
    if len(waiting):
        yield chunk(waiting)

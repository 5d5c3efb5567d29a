"""Several processes that each do a share of a study, and all end with the whole of it."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from ssmd_jax.studies._results import Results, chunks_of

_MESSAGE = 2**24  # bytes


def _broadcast(array: np.ndarray, process: int) -> np.ndarray:
    """It goes as bytes, since a broadcast is a sum and would not keep every float as it is."""
    data = np.frombuffer(array.tobytes(), np.uint8)
    sent = multihost_utils.broadcast_one_to_all(data, is_source=jax.process_index() == process)
    return np.asarray(sent, np.uint8).view(array.dtype).reshape(array.shape)


def spans_processes(devices: list[Any]) -> bool:
    return len({device.process_index for device in devices}) > 1


@contextlib.contextmanager
def failing_together(devices: list[Any]) -> Iterator[None]:
    """An error in the block on one process is raised on all, so that none waits for it for ever."""
    if not spans_processes(devices):
        yield
        return
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failed = multihost_utils.process_allgather(np.array(failure is not None))
    if failure is not None:
        raise failure
    if failed.any():
        raise RuntimeError(f"The study failed in process {failed.argmax()}, which has the cause.")


def share(results: Results, devices: list[Any]) -> None:
    """Give every process the runs that any has done."""
    if not spans_processes(devices):
        return
    done = multihost_utils.process_allgather(results.done)
    shared, settings = done.all(axis=0), np.arange(len(results.done))
    size = math.ceil(_MESSAGE / max(1, *(leaf[0, 0].nbytes for leaf in results.leaves)))
    for process, theirs in enumerate(done):
        for chunk in chunks_of(shared | ~theirs, settings, size):
            parts = [leaf[chunk] for leaf in results.leaves]
            results.put(chunk, [_broadcast(part, process) if part.size else part for part in parts])
        shared |= theirs

"""The chunks of one program, spread over threads, devices and processes.

Each device runs a program of its own, as it would with no mesh, and none waits for another.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from ssmd_jax._core import cpus
from ssmd_jax._core.memory import memory_of
from ssmd_jax.studies import _chunk_size
from ssmd_jax.studies._processes import spans_processes
from ssmd_jax.studies._program import Program, Runner
from ssmd_jax.studies._results import Chunk, chunks_of

Keep = Callable[[Chunk, list[np.ndarray]], None]
Blame = Callable[[int], contextlib.AbstractContextManager[None]]
"""Puts the name of the setting at a position into any error that is raised inside it."""


def _threads_on(devices: list[Any]) -> int:
    """For each device. All processes must agree on it, since it decides the chunks."""
    if devices[0].platform != "cpu" or spans_processes(devices):
        return 1
    return max(1, cpus.thread_count() // len(devices))


def _finish(
    pool: ThreadPoolExecutor, idle: list[Runner], chunks: Iterator[Chunk], keep: Keep
) -> list[tuple[Chunk, BaseException]]:
    """Run the chunks until one fails, and give the failures.

    Only the calling thread keeps results. So after Ctrl-C nothing is kept of a chunk that it may
    have cut short.
    """
    busy: dict[Future[list[np.ndarray]], tuple[Runner, Chunk]] = {}
    finished: list[tuple[Chunk, list[np.ndarray]]] = []
    failures: list[tuple[Chunk, BaseException]] = []
    while True:
        for chunk in itertools.islice(chunks, 0 if failures else len(idle)):
            runner = idle.pop()
            busy[pool.submit(runner, *chunk)] = runner, chunk
        while finished:
            keep(*finished.pop())
        if not busy:
            return failures
        for future in wait(busy, return_when=FIRST_COMPLETED).done:
            runner, chunk = busy.pop(future)
            idle.append(runner)
            if (error := future.exception()) is None:
                finished.append((chunk, future.result()))
            else:
                failures.append((chunk, error))


def run_program(
    program: Program,
    done: np.ndarray,
    devices: list[Any],
    chunk_size: int | None,
    *,
    keep: Keep,
    blame: Blame,
) -> None:
    """Do this process's share of the program's runs that are not `done`.

    The size of the chunks ignores what is done. So a study that was killed goes on with the very
    chunks that it had left, and rounds as it would have.
    """
    num_runs, threads = len(program.members) * done.shape[1], _threads_on(devices)
    own = [device for device in devices if device.process_index == jax.process_index()]
    if not (left := num_runs - sum(np.count_nonzero(done[i]) for i in program.members)):
        return
    pool = ThreadPoolExecutor(threads * len(own))
    try:
        with blame(program.members[0]):
            if chunk_size is None:
                probe = program.jaxpr(_chunk_size.PROBE)
                chunk_size = _chunk_size.choose(probe, own[0], num_runs, threads * len(devices))
            size = min(chunk_size, num_runs)
            runners = [program.on(device, size) for device in own[: math.ceil(left / size)]]
            need = max(1, *pool.map(Runner.compile, runners))
        threads = int(max(1, min(threads, memory_of(own[0]) / 2 / need)))
        is_mine = itertools.cycle([device in own for device in devices])
        chunks = itertools.compress(chunks_of(done, program.members, size), is_mine)
        for chunk, error in _finish(pool, runners * threads, chunks, keep):
            for setting in np.unique(chunk.settings):  # Each alone, to find the one at fault.
                with blame(setting):
                    if (chunk.settings == setting).all():
                        raise error
                    part = chunk.only(chunk.settings == setting)
                    leaves = pool.submit(runners[0], *part).result()
                keep(part, leaves)
            with blame(chunk.settings[0]):
                raise error
    finally:
        pool.shutdown(wait=False)  # A call into XLA cannot be stopped, and Ctrl-C does not wait.

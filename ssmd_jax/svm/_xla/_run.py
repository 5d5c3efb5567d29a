"""Run the solver on the XLA backend, with several problems side by side under `vmap`."""

import functools
import itertools
from collections.abc import Sequence

import jax
import numpy as np

from ssmd_jax._core.value import Number
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._problem import Limits, Matrix, Method, Report, Request, Task
from ssmd_jax.svm._result import Result
from ssmd_jax.svm._solver import Chunk, Outcome, Own, Shared, advance, with_chunk
from ssmd_jax.svm._xla._from_host import HostData
from ssmd_jax.svm._xla._in_graph import fit_in_graph
from ssmd_jax.svm._xla._rows import XlaRows
from ssmd_jax.svm._xla._tasks import solve_task, stack_trees, trimmed

_reports: dict[int, Report] = {}
_listeners = itertools.count()


def _tell(listener: Number, epochs: Number, gap: Number) -> None:
    _reports.get(int(listener), lambda *_: None)(epochs, gap)


def _fit(
    rows: XlaRows, task: Task, method: Method, _: None, shared: tuple[Limits, Number]
) -> Result:
    limits, listener = shared
    report = None if listener is None else functools.partial(jax.debug.callback, _tell, listener)
    return solve_task(rows, task, limits, method, report)


def run(X: Matrix, tasks: Sequence[Task], request: Request) -> Result:
    """Solve each task. They are on axis 0 of the result, which is on the host if the input is."""
    loss, limits, method, report, mesh = request
    if mesh is not None or not _inputs.is_on_host(X, tasks, loss, limits):
        return fit_in_graph(X, tasks, request)
    data = HostData(_inputs.on_host(X), method)
    limits = Limits(np.float64(limits.tol), np.int64(limits.max_epochs), np.int64(limits.seed))
    # The compiled code knows the listener by a number, so that a new one compiles nothing.
    number = next(_listeners)
    listener = None if report is None else np.int32(number)
    if report is not None:
        _reports[number] = report
    try:
        fits = data.map(
            _fit, tasks, loss=loss, extras=[None] * len(tasks), shared=(limits, listener)
        )
        jax.effects_barrier()
    finally:
        _reports.pop(number, None)
    return trimmed(stack_trees(fits, np), data.shape, data.count, data.width, np)


def _advance(rows: XlaRows, task: Task, method: Method, own: Own, shared: Shared) -> Outcome:
    return advance(rows, task.penalty, method, own, shared, with_chunk(rows, method, shared))


def take_chunk(chunk: Chunk) -> list[Outcome]:
    """Take each problem of a stream through a chunk."""
    data = HostData(chunk.X, chunk.method)
    shared, owns = chunk.before(data.shape.width)
    tasks = list(map(chunk.task, range(len(owns))))
    return data.map(_advance, tasks, loss=chunk.loss, extras=owns, shared=shared)

"""Run the solver on the native backend, with a thread for each of several problems."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from ssmd_jax.losses import Loss
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._native._column_steps import column_descent
from ssmd_jax.svm._native._matrix import NativeMatrix
from ssmd_jax.svm._native._row_steps import coordinate_descent
from ssmd_jax.svm._native._rows import NativeRows
from ssmd_jax.svm._native._workers import Workers
from ssmd_jax.svm._problem import (
    Array,
    Corners,
    Limits,
    LinearProblem,
    Matrix,
    Method,
    Model,
    Request,
    Task,
)
from ssmd_jax.svm._result import BackendName, Fit
from ssmd_jax.svm._solver import Chunk, Outcome, advance, solve, with_chunk

_CHAIN = 8
"""A path is cut into chains of this many penalties, each started from the one before it."""

_SMALL = 2**15
"""A sparse matrix up to this size is made dense, so that both forms of it give the same model."""

_PHASES = (
    functools.partial(column_descent, if_few=True),
    coordinate_descent,
    functools.partial(column_descent, if_few=False),
)


class NativeData:
    """A matrix that has been read once, and from which each problem takes its rows."""

    def __init__(self, X: Matrix, workers: Workers) -> None:
        self.matrix = NativeMatrix(X, workers)
        self.squared_norms, repeats = self.matrix.measure()
        if repeats:
            self.matrix = NativeMatrix(_inputs.without_repeats(X), workers)
            self.squared_norms, _ = self.matrix.measure()
        if not np.isfinite(self.squared_norms.sum()):
            _inputs.check_finite(X)

    def rows(self, task: Task, loss: Loss, method: Method) -> tuple[NativeRows, np.ndarray | slice]:
        """The rows of positive weight, and their positions."""
        matrix, present = self.matrix, slice(None)
        if task.weights is None:
            weights = np.full(matrix.count, 1 / matrix.count)
        else:
            weights = np.asarray(task.weights, float)
            weights = weights / weights.max()  # The sum cannot overflow.
            weights /= weights.sum()
            if not weights.all():
                present = np.flatnonzero(weights)  # type: ignore[assignment]
                matrix, weights = matrix.select(present), weights[present]  # type: ignore[arg-type]
        targets = np.asarray(task.targets)[present]
        targets = 2.0 * (targets > 0) - 1 if loss.classifies else np.array(targets, float)
        norms = self.squared_norms[present]
        rows = NativeRows(
            matrix,
            norms,
            targets=targets,
            weights=weights,
            loss=loss,
            method=method,
            phases=_PHASES,
        )
        return rows, present


def in_float64(task: Task) -> Task:
    l2, corners = task.penalty
    if corners is not None:
        corners = Corners(*(np.asarray(part, float)[()] for part in corners))
    start = task.start and Model(np.array(task.start.coef, float), np.float64(task.start.intercept))
    dual = None if task.dual is None else np.asarray(task.dual, float)
    penalty = task.penalty._replace(l2=np.float64(l2), corners=corners)
    return task._replace(penalty=penalty, start=start, dual=dual)


def _chains(tasks: Sequence[Task]) -> list[list[int]]:
    """The tasks that differ in their penalty alone, from the strongest penalty down."""
    paths: dict[tuple[int, ...], list[int]] = {}
    for index, task in enumerate(tasks):
        paths.setdefault((id(task.targets), id(task.weights), id(task.start)), []).append(index)
    chains = []
    for path in paths.values():
        path.sort(
            key=lambda i: (float(tasks[i].penalty.l1), float(tasks[i].penalty.l2)), reverse=True
        )
        chains += [path[first : first + _CHAIN] for first in range(0, len(path), _CHAIN)]
    return chains


def run(X: Matrix, tasks: Sequence[Task], request: Request) -> Fit:
    """Solve each task. The result holds NumPy arrays, with the tasks on axis 0."""
    loss, limits, method, report, _ = request
    limits = Limits(np.float64(limits.tol), int(limits.max_epochs), int(limits.seed))
    fits: dict[int, Fit] = {}
    if not isinstance(X, np.ndarray) and X.shape[0] * X.shape[1] <= _SMALL:
        X = X.toarray()

    def solve_chain(chain: list[int]) -> None:
        rows, present = data.rows(tasks[chain[0]], loss, method)
        before: Fit | None = None
        for index in chain:
            task = in_float64(tasks[index])
            start, dual = task.start, None if task.dual is None else task.dual[present]
            if before is not None and not method.plain:
                start = Model(np.array(before.coef, float), np.float64(before.intercept))
                dual = np.asarray(before.dual, float)
            before = solve(rows, LinearProblem(task.penalty, limits, method, report), start, dual)
            whole: Array = np.zeros(X.shape[0], before.dual.dtype)
            whole[present] = before.dual
            fits[index] = dataclasses.replace(before, dual=whole, _backend=BackendName("native"))

    with Workers() as workers, np.errstate(all="ignore"):
        data = NativeData(X, workers)
        workers.map(solve_chain, _chains(tasks))
    return jax.tree.map(lambda *each: np.stack(each), *map(fits.get, range(len(tasks))))


def take_chunk(chunk: Chunk) -> list[Outcome]:
    """Take each problem of a stream through a chunk."""
    shared, owns = chunk.before(chunk.X.shape[1])
    penalty, method = in_float64(chunk.task(0)).penalty, chunk.method
    with Workers() as workers, np.errstate(all="ignore"):
        data = NativeData(chunk.X, workers)
        first = data.rows(chunk.task(0), chunk.loss, method)[0]
        moments = with_chunk(first, method, shared)
        if not np.isfinite(moments.spread).all():
            _inputs.refuse_data(chunk.X)

        def one(problem: int) -> Outcome:
            rows = data.rows(chunk.task(problem), chunk.loss, method)[0] if problem else first
            return advance(rows, penalty, method, owns[problem], shared, moments)

        return workers.map(one, range(len(owns)))

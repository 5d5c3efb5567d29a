"""Many problems on one matrix, a group at a time so that their memory stays bounded."""

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ssmd_jax import svm
from ssmd_jax.estimators._diagnosis import cause_of_miss, hidden_cell
from ssmd_jax.svm import AnyLoss, Backend, Fit, Limits, Matrix, Method, Task

_GROUP_NUMBERS = 2**23  # A task holds one for each row and each feature until its group ends.
_MOST_IN_GROUP = 256


class FitSettings(NamedTuple):
    """An estimator's checked parameters, as the solver takes them."""

    loss: AnyLoss
    method: Method
    backend: Backend  # never "auto"


class Solved(NamedTuple):
    """A `Fit` without its dual point. Several are stacked on axis 0."""

    coef: np.ndarray
    intercept: np.ndarray
    objective: np.ndarray
    dual_gap: np.ndarray
    converged: np.ndarray
    num_epochs: np.ndarray


def _is_absent(task: Task) -> bool:
    """Whether the class has no weight."""
    return task.weights is not None and not task.weights[task.targets].any()


class PathSolver:
    """Solves paths of tasks, and remembers those that missed the tolerance."""

    def __init__(self, X: Matrix, settings: FitSettings, limits: Limits, verbose: bool) -> None:
        self._X, self._settings, self._limits, self._verbose = X, settings, limits, verbose
        self._misses: list[tuple[float, int]] = []  # the relative gap and the epochs

    def solve(self, paths: Iterable[Sequence[Task]], *, each: int) -> Iterator[list[Solved]]:
        """For every `each` paths of equal length, their stacked results at each step of a path."""
        results = self._one_by_one(iter(paths))
        for first in results:
            stacks = [
                Solved._make(np.empty((each, *np.shape(part)), part.dtype) for part in solved)
                for solved in first
            ]
            together = itertools.chain([first], itertools.islice(results, each - 1))
            for row, path in enumerate(together):
                for stack, solved in zip(stacks, path, strict=True):
                    for array, part in zip(stack, solved, strict=True):
                        array[row] = part
            yield stacks

    def _one_by_one(self, paths: Iterator[Sequence[Task]]) -> Iterator[list[Solved]]:
        numbers = sum(self._X.shape) * math.prod(self._settings.method.classes)
        most = max(min(_GROUP_NUMBERS // numbers, _MOST_IN_GROUP), os.cpu_count() or 1)
        with svm.progress_bar(self._verbose, float(self._limits.tol)) as report:
            for first in paths:
                steps = len(first)
                group = [first, *itertools.islice(paths, max(most // steps - 1, 0))]
                solved = self._group([task for path in group for task in path], report)
                yield from (solved[at : at + steps] for at in range(0, len(solved), steps))

    def _group(self, tasks: list[Task], report: svm.Report | None) -> list[Solved]:
        loss, method, backend = self._settings
        request = svm.Request(loss, self._limits, method, report)
        fits = svm.fit_on_host(self._X, tasks, request, backend)
        return [self._judged(task, fits, index) for index, task in enumerate(tasks)]

    def _judged(self, task: Task, fits: Fit, index: int) -> Solved:
        fit = Solved._make(np.asarray(getattr(fits, name)[index]) for name in Solved._fields)
        loss, method, _ = self._settings
        if loss.classifies and not method.classes and _is_absent(task):
            empty = svm.without_rows(fits, task.penalty, np)
            return Solved._make(np.asarray(getattr(empty, name)) for name in Solved._fields)
        if fit.converged:
            return fit
        gap = float(fit.dual_gap / fit.objective) if 0 < fit.objective < np.inf else np.inf
        self._misses.append((gap, int(fit.num_epochs)))
        return fit

    def warn(self, coef: np.ndarray, names: Sequence[object] | None, stacklevel: int) -> None:
        """Of fits that missed the tolerance, or else of a cell that spoils the model `coef`."""
        if self._misses:
            warnings.warn(self._worst_miss(names), ConvergenceWarning, stacklevel=stacklevel + 1)
        elif cell := hidden_cell(self._X, coef, names):
            warnings.warn(cell, UserWarning, stacklevel=stacklevel + 1)

    def _worst_miss(self, names: Sequence[object] | None) -> str:
        """How far the worst fit is from the tolerance, why it ended and what to change."""
        (gap, epochs), (tol, max_epochs, _) = max(self._misses), self._limits
        method, state = self._settings.method, f"above tol={tol:g}"
        if gap <= tol:
            state = f"which meets tol={tol:g} only because outliers inflate the objective"
        if epochs < max_epochs:
            ending = f"{epochs} epochs, {state}, and rounding errors keep it from falling"
            remedy = "Raise tol"
        else:
            ending = f"max_iter={max_epochs} epochs, {state}"
            remedy = "Raise max_iter or tol" if method.finish else "Set finish=True, raise max_iter"
        cause = cause_of_miss(
            self._X, gap, method.fit_intercept, names, stalled=epochs < max_epochs
        )
        return (
            f"The certified gap is {gap:.2g} of the objective after {ending}. {remedy}, "
            f"standardise the features, or use a larger alpha. {cause or ''}"
        ).rstrip()

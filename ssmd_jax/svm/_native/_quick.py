"""The first try at small problems: steps on single rows, with no Python between the rounds.

A kernel takes a group of problems, and steps on each until an estimate of its gap is met. Then one
certificate judges the whole group. A problem that it does not pass is left to the full solver.
"""

from typing import NamedTuple

import jax
import numpy as np

from ssmd_jax.svm._native import _row_steps, _working
from ssmd_jax.svm._native._batch import Inputs
from ssmd_jax.svm._native._data import NativeData
from ssmd_jax.svm._native._features_in_use import FEW_ROWS
from ssmd_jax.svm._native._many_rows import ManyRows
from ssmd_jax.svm._native._matrix import NativeMatrix
from ssmd_jax.svm._native._weighted import LARGEST_COPY
from ssmd_jax.svm._problem import Array, LinearProblem, Method, Model, Task
from ssmd_jax.svm._result import Fit
from ssmd_jax.svm._solver import Best, Opening, answer, goal, is_open, judge

_SMALL = 2**19  # entries, for each problem on a matrix. Beyond this, Python's share is small.
_SEVERAL = 4  # With fewer problems, Newton's method is the better start on a tall matrix,
_TINY = 25_000  # unless a pass over it costs under this.
_DENSE_GRAM_ROWS, _SPARSE_GRAM_ROWS = 30, 4  # that each problem pays for by its shorter steps
_MOST_GRAM_ROWS = 3000
_SPARSE_ENTRY = 4  # A step on a sparse entry takes as long as one on so many of a Gram matrix.
_GROUP_ENTRIES = 2**19  # of all the problems in a group,
_GROUP_NUMBERS = 2**18  # of their vectors, which should stay in the cache,
_MOST_IN_GROUP = 32  # and the most problems. Small groups spread evenly over the threads.
_FLOAT32_TOL = 1e-5  # the least that float32 weights are sure to reach
_SAFETY = 0.95  # The estimate aims this much lower, since it leaves out rounding.


class _Pacing(NamedTuple):
    """The kernel's struct of that name. Lengths are in passes over the matrix."""

    warm_up: float = 3.0  # epochs that are not averaged
    first_round: float = 14.0  # It ends sooner if the gaps that its steps see are small enough.
    shortest_round: float = 3.0
    estimate_cost: float = 2.0
    # An easy problem ends in the first round. It converges so fast that only the latest iterates
    # are worth averaging, that long steps overshoot, and that a wrongly skipped row costs a round.
    first_power: float = 10.0
    first_relaxation: float = 1.2
    first_skip_factor: float = 1.8
    hope: float = 1.2  # the gaps that the steps see, over that of their average
    # The intercept and β can circle each other for ever. So after a round that leaves this share
    # of the gap, the intercept's centre follows it more slowly.
    stalled: float = 0.9
    damping: float = 0.5
    least_recentring: float = 0.25
    needed_share: float = 0.8  # These three are as in `_row_steps`.
    spent_share: float = _row_steps.SPENT_SHARE
    recent: float = _row_steps.RECENT
    least_patience: float = 1 / 16  # the share of the full solver's cost that is always risked


_PACING = np.array(_Pacing())


def group_size(entries: int, numbers: int) -> int:
    """For problems of so many entries, and so many rows plus features."""
    return max(1, min(_GROUP_ENTRIES // max(entries, 1), _GROUP_NUMBERS // numbers, _MOST_IN_GROUP))


class Tried(NamedTuple):
    fit: Fit
    unfinished: np.ndarray


def is_worth_a_try(
    matrix: NativeMatrix, every: Task, method: Method, *, problems: int, in_all: int
) -> bool:
    """False if the full solver should have the problems from the start.

    Args:
        every: The values that occur in any task.
        problems: Those on this matrix.
        in_all: Those of the whole call.
    """
    if method.classes or every.load is not None:
        return False
    alone = in_all < _SEVERAL
    # Only Newton's method gains from a model to start from.
    if method.plain or (alone and every.start is not None and not method.grade):
        return False
    if alone and _row_steps.is_tall(matrix):
        return matrix.pass_cost <= _TINY
    if alone and matrix.count <= min(FEW_ROWS, matrix.width) and np.any(every.penalty.l1):
        return False
    packs = every.penalty.corners is None and _working.gains_from_packing(matrix)
    return matrix.entries <= (LARGEST_COPY if packs else min(_SMALL * problems, LARGEST_COPY))


def _gains_from_gram(data: NativeData, problems: int) -> bool:
    """A Gram matrix costs half a pass for each row, and repays it if the rows are long."""
    matrix, count = data.matrix, data.count
    affordable = problems * (_SPARSE_GRAM_ROWS if matrix.is_sparse else _DENSE_GRAM_ROWS)
    work = matrix.entries * (_SPARSE_ENTRY if matrix.is_sparse else 1)
    return count <= min(_MOST_GRAM_ROWS, affordable) and count**2 < work


def _working_copy(
    data: NativeData, dense: np.ndarray | None, fit_intercept: bool, *, problems: int, corners: bool
) -> _working.Working:
    """An L1 term or a bound ties a problem to its columns, so those then stay as they are."""
    rotates = not corners and data.matrices == 1
    if rotates and _gains_from_gram(data, problems):
        data.matrix.workers.use_blas()
        if working := _working.factored(data, dense, fit_intercept):
            return working
    if dense is not None:
        return _working.centred(dense, fit_intercept)
    packs = rotates and _working.gains_from_packing(data.matrix)
    return _working.packed(data) if packs else _working.as_given(data)


class Quick:
    """The working copy of some matrices, each of which has so many `problems`, and fits on it."""

    def __init__(self, data: NativeData, method: Method, *, problems: int, corners: bool) -> None:
        matrix, self._data, self._method, self._dense = data.matrix, data, method, None
        if not matrix.is_sparse:
            matrix.workers.use_blas()
            self._dense = np.ascontiguousarray(matrix.X, float).reshape(
                -1, data.count, matrix.width
            )
        self._working = _working_copy(
            data, self._dense, method.fit_intercept, problems=problems, corners=corners
        )
        self.group_size = group_size(self._working.entries, data.count + matrix.width)

    def fit(self, inputs: Inputs) -> Tried:
        """The fits of a group, in which each matrix has the same number of problems."""
        task, loss, limits = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1), inputs)
        rows = ManyRows(self._data, self._dense, task, loss)
        unfinished = np.zeros((rows.size, 1), bool)
        kept_back = limits.max_epochs - limits.max_epochs // 2  # for the full solver

        def improve(rows: ManyRows, problem: LinearProblem, opening: Opening) -> Best:
            best = opening.best
            if is_open(rows, problem, best).any():
                left = np.maximum(problem.limits.max_epochs - kept_back, 0)
                best = self._rounds(rows, problem, opening, most_epochs=left)
            unfinished[:] |= is_open(rows, problem, best)
            return best

        fit = answer(
            rows, LinearProblem(task.penalty, limits, self._method), task.start, task.dual, improve
        )
        if not self._method.grade:
            unfinished |= ~fit.converged & (fit.num_epochs < limits.max_epochs)
        # The full solver leaves out the rows of no weight, which may be what overflowed.
        return Tried(fit, (unfinished | np.isnan(fit.objective))[:, 0])

    def _rounds(
        self, rows: ManyRows, problem: LinearProblem, opening: Opening, *, most_epochs: Array
    ) -> Best:
        working, best = self._working, opening.best
        penalty, limits = problem.penalty, problem.limits
        mean_square = rows.sum(rows.weights * rows.per_problem(working.squared_norms))
        ridge = _row_steps.ridge_for(rows, penalty, opening.curvature * mean_square / rows.present)
        skipping = np.where(ridge > penalty.l2, _row_steps.PROXIMAL_SKIPPING, _row_steps.SKIPPING)
        going = is_open(rows, problem, best) & (mean_square > 0) & np.isfinite(mean_square / ridge)
        visits = rows.spread(going * most_epochs * rows.count, dtype=np.int64)
        curved = _row_steps.is_curved(rows)
        other_cost = _row_steps.finish_cost(
            self._data.own_rows(0), limits.tol, curved=curved, rows_left=rows.count
        )

        def lift(coef: Array) -> Array:
            return 0 if working.centre is None else rows.dot(coef, rows.per_problem(working.centre))

        # Only a proximal term needs the weights to start from, and it comes with corners.
        coef, corners = np.zeros((rows.size, working.width)), None
        if penalty.corners is not None:
            coef += best.model.coef
            bounds = np.broadcast_arrays(penalty.corners.lower, penalty.corners.upper)
            corners = rows.spread(penalty.l1), *map(np.ascontiguousarray, bounds)
        intercept = rows.spread(best.model.intercept + lift(best.model.coef))
        dual = rows.spread(best.dual, rows.count).copy()
        rows.terms.run_rounds(
            working.kernel,
            squared_norms=working.squared_norms,
            coef=coef,
            intercept=intercept,
            dual=dual,
            l2=penalty.l2,
            ridge=ridge,
            corners=corners,
            intercept_square=self._method.fit_intercept * _row_steps.INTERCEPT_SQUARE * mean_square,
            skip_factor=skipping[:, 0].copy(),
            round_share=skipping[:, 1].copy(),
            relaxation=_row_steps.RELAXATION,
            aim=np.maximum(_SAFETY * goal(rows, problem), _row_steps.SMALLEST_GOAL),
            float32=working.float32 & (limits.tol >= _FLOAT32_TOL),
            other_cost=other_cost,
            pacing=_PACING,
            seed=limits.seed,
            visits=visits,
            poll=self._data.matrix.workers.poll,
        )
        coef = working.restore(coef)
        best = best._replace(epochs=np.minimum(visits // rows.count, most_epochs))
        model = Model(coef, intercept - lift(coef))
        return judge(rows, problem, opening.reach, best, model, dual)[0]

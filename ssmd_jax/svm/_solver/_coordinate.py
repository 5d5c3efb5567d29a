"""Mirror steps on single rows, with a memory of each row's slope. Native backend only.

Keep for each row β_i, minus the latest slope of its loss, and the sum z = Σ c_i·β_i·x_i / l2. The
weights are z mapped through the L1 term and the bounds, which is a mirror step. The slope of one
row's loss plus its β_i·x_i is then an unbiased subgradient, whose noise vanishes at the optimum. An
implicit step along it is the coordinate step of SDCA (Shalev-Shwartz and Zhang, 2013). The model
that is certified is the average of the iterates with the paper's weights, which grow like k.

The intercept has no penalty to make such a sum of, so it gets a proximal term that is centred anew
after each epoch. So do the weights, where there is an L1 term and too little L2.

Whether to go on is decided by the fall of the gap per unit of work, and never by the clock, so that
a seed fixes the result. The unit of work is one entry of the matrix.
"""

import math

import numpy as np

from ssmd_jax import losses
from ssmd_jax.svm._problem import Problem
from ssmd_jax.svm._rows._native import NativeRows
from ssmd_jax.svm._rows._native_coordinates import CoordinatePlan, Coordinates
from ssmd_jax.svm._rows._native_matrix import factoring_cost
from ssmd_jax.svm._solver._mirror import column_reach
from ssmd_jax.svm._solver._progress import Best, goal, is_open, judge

# A round's length, in passes over the matrix. An epoch in which every row moves is two.
_FIRST_ROUND = 4.0
_SHORTEST_ROUND = 1.0
_ROUND_OVERHEAD = 200_000  # the Python around a certificate, as work
_INTERCEPT_SQUARE = 0.1  # The intercept is a feature with this share of a row's squared norm.
_RELAXATION = 1.5
_SMALLEST_GOAL = 1e-13
_CACHED_ENTRIES = 2**22
_EASY = 0.25  # Below this difficulty, steps on two halves of the rows hardly disturb each other.


def _is_tall(rows: NativeRows) -> bool:
    return rows.count > 5 * rows.width


def is_curved(rows: NativeRows) -> bool:
    """Whether the loss has no corners."""
    return not isinstance(rows.loss, losses.Piecewise) or rows.loss.gamma > 0


def _difficulty(rows: NativeRows, curvature: float) -> float:
    """Over the ridge, this is about the number of epochs that noisy data needs."""
    return curvature * float(rows.dot(rows.weights, rows.squared_norms)) / rows.count


def needed_ridge(rows: NativeRows, problem: Problem, curvature: float) -> float:
    """l2, or more where there is an L1 term and too little L2 for steps on rows."""
    least = _difficulty(rows, curvature) / (4 if _is_tall(rows) else 30)
    return max(float(problem.penalty.l2), least if problem.penalty.l1 > 0 else 0.0)


def _finish_cost(rows: NativeRows, problem: Problem, rows_left: int) -> float:
    """A guess at the work of the other two phases."""
    curved = is_curved(rows)
    near_corner = rows_left if curved else min(rows_left, 0.03 * rows.count + 2 * rows.width)
    share = max(near_corner, 1) / rows.count
    by_iterations = 100 * (2 * share * rows.pass_cost + 8 * rows.width + 30_000)
    by_features = share * min(rows.matrix.gram_costs()) / 2 + 2 * factoring_cost(rows.width)
    step = 1.5 * rows.pass_cost + 20 * rows.count + 500_000 + min(by_features, by_iterations)
    decades = math.log10(1e-3 / min(max(problem.limits.tol, _SMALLEST_GOAL), 1e-3))
    steps = 6 + decades if curved else 8 + 5 * decades
    return steps * step * (1 if _is_tall(rows) else 4)


def _plan(rows: NativeRows, problem: Problem, curvature: float) -> CoordinatePlan | None:
    """How to step, or None if the other phases are sure to be quicker."""
    penalty, method = problem.penalty, problem.method
    mean_square = float(rows.dot(rows.weights, rows.squared_norms))
    difficulty, ridge = _difficulty(rows, curvature), needed_ridge(rows, problem, curvature)
    if not 0 < difficulty / ridge < math.inf:
        return None
    quick_finish = method.finish and _finish_cost(rows, problem, rows.count) < 30 * rows.pass_cost
    if quick_finish and difficulty > 20 * ridge:
        return None
    # Weights that a proximal term holds back go on drifting one way, so fewer rows are skipped.
    skip_factor, round_share = (2.0, 0.25) if ridge > penalty.l2 else (1.0, 0.1)
    large = rows.matrix.entries > _CACHED_ENTRIES
    return CoordinatePlan(
        penalty,
        ridge=ridge,
        intercept_square=method.fit_intercept * _INTERCEPT_SQUARE * mean_square,
        relaxation=_RELAXATION,
        skip_factor=skip_factor,
        round_share=round_share,
        neighbours=16 if large else 1,
        halves=large and ridge == penalty.l2 and difficulty < _EASY * ridge,
    )


def _work_needed(history: list[tuple[float, float]], aim: float) -> float:
    """To reach a relative gap of `aim`, at the rate of the later part of `history`."""
    spent, gap = history[-1]
    then, earlier = next(past for past in reversed(history) if past[0] <= 0.6 * spent)
    fall = math.log(earlier / gap)
    return math.log(gap / aim) * (spent - then) / fall if fall > 0 else math.inf


def coordinate_descent(
    rows: NativeRows, problem: Problem, reach: np.ndarray, best: Best, curvature: float
) -> Best:
    """Rounds of epochs, each ended by a certificate, for as long as the gap falls fast enough."""
    plan = _plan(rows, problem, curvature) if is_open(rows, problem, best) else None
    limits, finish = problem.limits, problem.method.finish
    if plan is None:
        return best
    coordinates = Coordinates(rows, plan, best.model, best.dual)
    aim = max(goal(rows, problem), _SMALLEST_GOAL)
    most_epochs = -(-limits.max_epochs // 2) if finish else limits.max_epochs
    history = [(0.0, 1.0)]  # the work so far, and the relative gap
    budget, visits = _FIRST_ROUND * rows.pass_cost, best.epochs * rows.count
    while True:
        done = coordinates.run(
            budget=budget,
            most_visits=most_epochs * rows.count - visits,
            seed=limits.seed + len(history),
        )
        visits = max(visits + done.visits, (best.epochs + 1) * rows.count)
        best = best._replace(epochs=min(visits // rows.count, limits.max_epochs))
        best, proof = judge(rows, problem, reach, best, done.average, coordinates.dual)
        if not is_open(rows, problem, best) or best.epochs >= most_epochs:
            return best
        coordinates.observe(proof.scores)
        if proof.allowance > 0.02 * aim * best.upper:
            reach = column_reach(rows)

        spent = history[-1][0] + done.work + 1.5 * rows.pass_cost + _ROUND_OVERHEAD
        history.append((spent, best.gap / best.upper))
        needed, other = _work_needed(history, aim), _finish_cost(rows, problem, done.rows_left)
        # The rate is low at first, so the worse it looks, the less is spent on making sure.
        crawling = needed > other and spent > other * other / needed / 4
        if crawling and (finish or best.gap > best.upper / 2):
            return best
        # Skipping rows makes each round quicker than the last, so `needed` is too high.
        wanted = min(0.6 * needed, 0.7 * spent)
        budget = max(wanted, _SHORTEST_ROUND * rows.pass_cost, 2 * _ROUND_OVERHEAD)

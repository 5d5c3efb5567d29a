"""The order of the phases, and the answer that comes of them."""

import numpy as np

from ssmd_jax._core.value import Number
from ssmd_jax.svm._problem import Array, LinearProblem, Model
from ssmd_jax.svm._result import Fit
from ssmd_jax.svm._solver._batches import first_stepsize, plain_ssmd, restarted_ssmd
from ssmd_jax.svm._solver._best import begin, is_open, judge, slopes
from ssmd_jax.svm._solver._certificate import FLOAT32_UNIT, certify
from ssmd_jax.svm._solver._mirror import column_reach, effective_ridge, fitted_mirror, measure
from ssmd_jax.svm._solver._newton import newton_finish
from ssmd_jax.svm._solver._rows import FULL_UP_TO, Best, Rows

_NEAR = 0.2  # With a relative gap below this, minibatch steps have nothing to add.


def _batches_and_newton(
    rows: Rows, problem: LinearProblem, best: Best, *, curvature: Number, warm: Number
) -> Best:
    """Minibatch SSMD, unless the model is near already, and then Newton's method."""
    penalty, method, reach = problem.penalty, problem.method, column_reach(rows)
    near = best.gap < _NEAR * best.upper
    wanted = ~(near | warm) | (not method.finish)

    def stages() -> Best:
        full = rows.width <= FULL_UP_TO and penalty.corners is None
        moments = measure(rows, method.fit_intercept, full)
        ridge = effective_ridge(penalty, best.upper) / curvature
        mirror, row_length = fitted_mirror(rows, moments, ridge)
        stepsize = first_stepsize(rows, row_length, curvature)
        return restarted_ssmd(
            rows, problem, reach, best, mirror=mirror, stepsize=stepsize, curvature=curvature
        )

    staged = rows.when(wanted, stages, best)
    if not method.finish:
        return staged

    def finish() -> Best:
        return newton_finish(rows, problem, reach, staged, curvature=curvature, anchored=near)

    return rows.when(is_open(rows, problem, staged), finish, staged)


def _minimise(rows: Rows, problem: LinearProblem, start: Model | None, dual: Array | None) -> Best:
    reach = rows.quick_reach() if start is None and not problem.method.plain else column_reach(rows)
    cold, curvature = begin(rows, problem, reach)
    best = cold
    if start is not None:
        dual = slopes(rows, rows.products(start, None)[0]) if dual is None else dual
        best = judge(rows, problem, reach, cold, start, dual)[0]
    if problem.method.plain:
        origin = Model(rows.xp.zeros(rows.width), rows.xp.zeros(()))
        return plain_ssmd(rows, problem, reach, best, origin if start is None else start)

    warm = best.upper < cold.upper
    # A backend's own phases start from a dual point, so only Newton's method gains from a model.
    if rows.phases and not (warm and problem.method.finish and rows.width <= FULL_UP_TO):
        for phase in rows.phases:
            best = phase(rows, problem, reach, best, curvature)
    return rows.when(
        is_open(rows, problem, best),
        lambda: _batches_and_newton(rows, problem, best, curvature=curvature, warm=warm),
        best,
    )


def _grade(rows: Rows, problem: LinearProblem, model: Model, dual: Array | None) -> Best:
    """The bounds of a given model, with a given dual point or else the one that a fit finds."""
    xp, reach, corners = rows.xp, column_reach(rows), problem.penalty.corners
    if dual is None:
        solving = problem._replace(method=problem.method._replace(grade=False, float32=False))
        best = _minimise(rows, solving, model, None)
    else:
        best = begin(rows, problem, reach)[0]
    proof = certify(rows, problem, reach, model, best.dual if dual is None else dual)
    upper = proof.upper + 0 * best.upper
    if corners is not None:
        inside = corners.clip(xp, model.coef)
        # Equal bounds may have no float32 between them.
        rounded = (corners.lower == corners.upper) & (model.coef == rows.in_float32(inside))
        upper += xp.where(xp.all((model.coef == inside) | rounded), 0, xp.inf)
    return Best(model, upper, proof.dual, xp.fmax(proof.lower, best.lower), best.epochs)


def _rounded_up(rows: Rows, problem: LinearProblem, number: Number) -> Number:
    if not problem.method.float32:
        return number * (1 + 2.0**-51)
    smallest = (number > 0) * float(np.finfo(np.float32).tiny)
    return rows.in_float32(rows.xp.maximum(number * (1 + FLOAT32_UNIT), smallest))


def solve(rows: Rows, problem: LinearProblem, start: Model | None, dual: Array | None) -> Fit:
    """One fit. If its input is not valid, its model and its objective are NaN.

    Args:
        dual: A dual point to go with `start`, as `Fit.dual` gives it.
    """
    xp, method = rows.xp, problem.method
    sign = rows.targets if rows.loss.classifies else 1.0
    dual = None if dual is None else sign * dual
    if start is not None and not method.fit_intercept:
        start = Model(start.coef, xp.zeros_like(start.intercept))
    if method.grade and start is not None:
        best = _grade(rows, problem, start, dual)
    else:
        best = _minimise(rows, problem, start, dual)

    objective = _rounded_up(rows, problem, best.upper)
    gap = _rounded_up(rows, problem, xp.maximum(objective - best.lower, 0))
    spoiled = rows.choose(xp.isnan(objective), objective, xp.zeros_like(objective))
    dtype = np.float32 if method.float32 else np.float64
    return Fit(
        coef=xp.asarray(best.model.coef + spoiled, dtype),
        intercept=xp.asarray(best.model.intercept + spoiled, dtype),
        objective=xp.asarray(objective, dtype),
        dual_gap=xp.asarray(gap, dtype),
        converged=xp.asarray(gap <= problem.limits.tol * objective),
        num_epochs=xp.asarray(best.epochs, np.int32),
        dual=xp.asarray(sign * best.dual + 0.0, dtype),
    )

"""What comes before and after the phases: the start of a fit, and its answer."""

import numpy as np

from ssmd_jax._core.value import Number
from ssmd_jax.svm._problem import Array, LinearProblem, Model
from ssmd_jax.svm._result import Fit
from ssmd_jax.svm._solver._best import Improve, begin, opening_at
from ssmd_jax.svm._solver._certificate import FLOAT32_UNIT, certify
from ssmd_jax.svm._solver._mirror import column_reach
from ssmd_jax.svm._solver._outliers import despite_outliers
from ssmd_jax.svm._solver._rows import Best, ProofRows


def _grade(
    rows: ProofRows, problem: LinearProblem, model: Model, dual: Array | None, improve: Improve
) -> Best:
    """The bounds of a given model, with a given dual point or else the one that a fit finds."""
    xp, reach, corners = rows.xp, column_reach(rows), problem.penalty.corners
    if dual is None:
        solving = problem._replace(method=problem.method._replace(grade=False, float32=False))
        best = improve(rows, solving, opening_at(rows, solving, model, None))
    else:
        best = begin(rows, problem, reach)[0]
    proof = certify(rows, problem, reach, model, best.dual if dual is None else dual)
    upper = proof.upper + 0 * best.upper
    if corners is not None:
        inside = corners.clip(xp, model.coef)
        # Equal bounds may have no float32 between them.
        rounded = (corners.lower == corners.upper) & (model.coef == rows.in_float32(inside))
        upper += xp.where(rows.reduce(xp.all, (model.coef == inside) | rounded), 0, xp.inf)
    return Best(model, upper, proof.dual, xp.fmax(proof.lower, best.lower), best.epochs, None)


def _rounded_up(rows: ProofRows, problem: LinearProblem, number: Number) -> Number:
    if not problem.method.float32:
        return number * (1 + 2.0**-51)
    smallest = (number > 0) * float(np.finfo(np.float32).tiny)
    return rows.in_float32(rows.xp.maximum(number * (1 + FLOAT32_UNIT), smallest))


def answer(
    rows: ProofRows,
    problem: LinearProblem,
    start: Model | None,
    dual: Array | None,
    improve: Improve,
) -> Fit:
    """One fit. If its input is not valid, its model and its objective are NaN.

    Args:
        dual: A dual point to go with `start`, as `Fit.dual` gives it.
        improve: Runs the phases.
    """
    xp, method = rows.xp, problem.method
    sign = rows.targets if rows.loss.classifies else 1.0
    dual = None if dual is None else sign * dual
    if start is not None and not method.fit_intercept:
        refused = (start.intercept != 0) if method.grade else ~xp.isfinite(start.intercept)
        start = Model(start.coef, xp.where(refused, xp.nan, xp.zeros_like(start.intercept))[()])
    sound: Number = True
    if method.grade and start is not None:
        best = _grade(rows, problem, start, dual, improve)
    elif rows.loss.classifies:
        best = improve(rows, problem, opening_at(rows, problem, start, dual))
    else:
        best, sound = despite_outliers(rows, problem, start, dual, improve)

    objective = _rounded_up(rows, problem, best.upper)
    gap = _rounded_up(rows, problem, xp.maximum(objective - best.lower, 0))
    spoiled = rows.choose(xp.isnan(objective), objective, xp.zeros_like(objective))
    dtype = np.float32 if method.float32 else np.float64
    return Fit(
        coef=xp.asarray(best.model.coef + spoiled, dtype),
        intercept=xp.asarray(best.model.intercept + spoiled, dtype),
        objective=xp.asarray(objective, dtype),
        dual_gap=xp.asarray(gap, dtype),
        converged=xp.asarray(sound & (gap <= problem.limits.tol * objective)),
        num_epochs=xp.asarray(best.epochs, np.int32),
        dual=xp.asarray(sign * best.dual + 0.0, dtype),
    )

"""What comes before and after the phases: the start of a fit, and its answer."""

from typing import NamedTuple

import numpy as np

from ssmd_jax._core.value import Number
from ssmd_jax.svm._problem import NEVER, Array, LinearProblem, Model
from ssmd_jax.svm._result import Fit, Polished
from ssmd_jax.svm._solver._best import Improve, begin, opening_at
from ssmd_jax.svm._solver._certificate import FLOAT32_UNIT, certify
from ssmd_jax.svm._solver._mirror import column_reach
from ssmd_jax.svm._solver._outliers import despite_outliers
from ssmd_jax.svm._solver._polish import Pieces, no_pieces, polish
from ssmd_jax.svm._solver._rows import Best, ProofRows, Rows, per_feature, per_row

BEFORE_POLISH = 1e-6
"""The `tol` of the fit that is polished first."""
_CLOSER, _ATTEMPTS = 1e-3, 4  # Each time that polishing fails, `tol` is multiplied by this.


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


def _sign(rows: ProofRows) -> Array:
    """What turns β into `Fit.dual`, and back."""
    return rows.targets if rows.loss.classifies and not rows.classes else 1.0


def _as_given(
    rows: ProofRows, problem: LinearProblem, start: Model | None, dual: Array | None
) -> tuple[Model | None, Array | None]:
    """A start and its dual point as the solver holds them."""
    xp, method = rows.xp, problem.method
    if start is not None and rows.classes:
        start = Model(start.coef, start.intercept[:, None])
    if start is not None and not method.fit_intercept:
        left_out = start.intercept == NEVER
        refused = (
            (start.intercept != 0) & ~left_out if method.grade else ~xp.isfinite(start.intercept)
        )
        kept = xp.where(left_out & method.grade, NEVER, xp.zeros_like(start.intercept))
        start = Model(start.coef, xp.where(refused, xp.nan, kept)[()])
    return start, None if dual is None else _sign(rows) * dual


def _best(
    rows: ProofRows,
    problem: LinearProblem,
    start: Model | None,
    dual: Array | None,
    improve: Improve,
) -> tuple[Best, Number]:
    """The end of the phases, and whether outliers have no part in its meeting the tolerance."""
    if problem.method.grade and start is not None:
        return _grade(rows, problem, start, dual, improve), True
    if rows.loss.classifies:
        return improve(rows, problem, opening_at(rows, problem, start, dual)), True
    return despite_outliers(rows, problem, start, dual, improve)


def _as_fit(rows: ProofRows, problem: LinearProblem, best: Best, sound: Number) -> Fit:
    xp, (coef, intercept) = rows.xp, best.model
    objective = _rounded_up(rows, problem, best.upper)
    gap = _rounded_up(rows, problem, xp.maximum(objective - best.lower, 0))
    spoiled = rows.choose(xp.isnan(objective), objective, xp.zeros_like(objective))
    dtype = np.float32 if problem.method.float32 else np.float64
    return Fit(
        coef=xp.asarray(coef + spoiled, dtype),
        intercept=xp.asarray((intercept[:, 0] if rows.classes else intercept) + spoiled, dtype),
        objective=xp.asarray(objective, dtype),
        dual_gap=xp.asarray(gap, dtype),
        converged=xp.asarray(sound & (gap <= problem.limits.tol * objective)),
        num_epochs=xp.asarray(best.epochs, np.int32),
        dual=xp.asarray(_sign(rows) * best.dual + 0.0, dtype),
    )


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
    start, dual = _as_given(rows, problem, start, dual)
    return _as_fit(rows, problem, *_best(rows, problem, start, dual, improve))


class _Attempt(NamedTuple):
    best: Best  # of the phases
    sound: Number
    pieces: Pieces
    exact: Number
    hopeful: Number  # whether another may succeed


def polished_answer(
    rows: Rows, problem: LinearProblem, start: Model | None, dual: Array | None, improve: Improve
) -> Polished:
    """`answer`, at the exact optimum if that can be reached, whatever `tol` is."""
    xp, limits = rows.xp, problem.limits
    precise = problem._replace(method=problem.method._replace(float32=False))

    def attempt(index: Number, last: _Attempt) -> _Attempt:
        tol = xp.minimum(limits.tol, BEFORE_POLISH) * _CLOSER ** xp.asarray(index, float)
        # A traced loop needs a model to carry, but one that Python runs can start without.
        fresh, spent = cold and isinstance(index, int) and index == 0, last.best.epochs
        start, dual = (None, None) if fresh else (last.best.model, last.best.dual)
        left = limits._replace(tol=tol, max_epochs=limits.max_epochs - spent)
        best, sound = _best(rows, precise._replace(limits=left), start, dual, improve)
        best = best._replace(epochs=spent + best.epochs, scores=None)
        pieces, exact, epochs = polish(rows, precise, best)
        valid = best.upper >= 0
        hopeful = valid & ~exact & (epochs < limits.max_epochs) & (index + 1 < _ATTEMPTS)
        return _Attempt(best._replace(epochs=epochs), sound, pieces, exact & valid, hopeful)

    start, dual = _as_given(rows, problem, start, dual)
    cold = start is None
    if dual is None:
        dual = per_row(rows) if start is None else rows.slopes(rows.products(start, None)[0])
    start = start or Model(
        per_feature(rows), xp.zeros((*rows.classes, 1) if rows.classes else ())[()]
    )
    unknown, no = xp.float64(xp.nan), xp.bool_(False)
    first = _Attempt(
        Best(start, unknown, dual, unknown, 0, None), no, no_pieces(start, dual, xp), no, ~no
    )
    best, sound, pieces, exact, _ = rows.repeat(lambda last: last.hopeful, attempt, first)

    model, dual = rows.choose(exact, (pieces.model, pieces.dual), (best.model, best.dual))
    proof = certify(rows, problem, column_reach(rows), model, dual)
    upper, lower = proof.upper + 0 * best.upper, xp.fmax(proof.lower, best.lower)
    end = Best(proof.model, upper, proof.pull.dual, lower, best.epochs, None)
    fit, load = _as_fit(rows, problem, end, sound | exact), pieces.load
    stiffness, signs, reaction = (
        xp.asarray(part, fit.coef.dtype) for part in (load.stiffness, pieces.signs, pieces.reaction)
    )
    return Polished(fit, xp.asarray(exact), stiffness, load.corner, load.free, signs, reaction)

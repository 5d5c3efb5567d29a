"""A stop that a few huge errors cannot satisfy.

One target of 1e9 makes the objective so large that a useless model is within `tol` of it. But where
a loss is a straight line, moving a target along it changes the objective by a constant. So such
targets are pulled in towards their predictions, and the phases solve that problem instead. The fit
ends when its model meets `tol` both with the targets pulled in around it, and with the true ones.
"""

from typing import NamedTuple

from ssmd_jax._core.value import Number
from ssmd_jax.losses import Piecewise
from ssmd_jax.svm._problem import Array, LinearProblem
from ssmd_jax.svm._solver._best import Improve, Opening, is_met, judge, opening_at
from ssmd_jax.svm._solver._certificate import penalty_value
from ssmd_jax.svm._solver._mirror import column_reach
from ssmd_jax.svm._solver._rows import Best, ProofRows

_TRIM = 2  # A typical size leaves out what is more than this many times itself.
_FAR = 10  # A target is pulled in to so many typical errors,
_INFLATED = 4  # if that divides the objective by this.
# If most rows are fitted exactly, the typical error counts as this share of the targets' spread,
_OF_SPREAD = 1e-3
_OF_CENTRE = {False: 1e-7, True: 1e-3}  # or of their centre, by whether the model is float32.
_RELEASE = 100  # A target that its prediction has reached is let out by this factor.
_STRAIGHT = 1e-6  # the most by which pulling a target in may change its slope
_STRICTER = 0.1  # on `tol` with such targets, and again whenever only the true gap is left
_MOST_ROUNDS = 12


class _Typical(NamedTuple):
    centre: Number
    spread: Number  # the mean distance from it, among the rows that have one
    untrimmed: Number  # the spread with all rows


def _typical(rows: ProofRows, values: Array, *, centred: bool) -> _Typical:
    """Means without the far values, which are trimmed for as long as that halves the spread.

    It withstands a quarter of the weight on one side, and needs no sorting across devices.
    """
    xp = rows.xp

    def means(weights: Array) -> tuple[Number, Number]:
        centre = rows.sum(weights * values) / rows.sum(weights) if centred else 0.0
        distances = xp.abs(values - centre)
        return centre, rows.sum(weights * distances) / rows.sum(weights * (distances > 0))

    def trim(_: Number, state: tuple[Number, Number, Number]) -> tuple[Number, Number, Number]:
        centre, spread, _ = state
        trimmed = means(rows.weights * (xp.abs(values - centre) <= _TRIM * spread))
        falls = _TRIM * trimmed[1] < spread
        return *rows.choose(falls, trimmed, (centre, spread)), falls

    centre, spread = means(rows.weights)
    end = rows.repeat(lambda state: state[2], trim, (centre + 0 * spread, spread, spread > 0))
    return _Typical(*end[:2], spread)


def _corner(rows: ProofRows) -> Number:
    """The error beyond which the loss is a straight line, as far as that is known."""
    loss = rows.loss
    if not isinstance(loss, Piecewise):
        return 0.0
    return loss.epsilon + loss.gamma * rows.xp.maximum(loss.upper, -loss.lower)


def _pulled_in(
    rows: ProofRows, scores: Array, radius: Array, penalty: Number
) -> tuple[Array, Number]:
    """The targets within `radius` of the scores, if the true ones inflate the objective."""
    xp, slopes = rows.xp, rows.slopes(scores)
    targets = xp.clip(rows.targets, scores - radius, scores + radius)
    change = xp.abs(rows.with_targets(targets).slopes(scores) - slopes)
    targets = xp.where(change <= _STRAIGHT * xp.abs(slopes), targets, rows.targets)
    capped, whole = (r.loss_sums(scores, 0.0)[0] for r in (rows.with_targets(targets), rows))
    inflated = _INFLATED * (penalty + capped) < penalty + whole
    return rows.choose(inflated, targets, rows.targets), inflated


class _Round(NamedTuple):
    targets: Array
    pulled: Number  # whether they differ from the true ones
    opening: Opening  # with those targets
    best: Best  # with the true ones
    strictness: Number
    sound: Number  # whether outliers have no part in meeting the tolerance
    going: Number


def despite_outliers(
    rows: ProofRows, problem: LinearProblem, opening: Opening, improve: Improve
) -> tuple[Best, Number]:
    """The best of a regression, and whether it is near the optimum for the other rows too."""
    xp, limits, corner = rows.xp, problem.limits, _corner(rows)
    of_targets, no = _typical(rows, rows.targets, centred=True), xp.isnan(0 * limits.tol)
    least = xp.maximum(
        _OF_SPREAD * of_targets.spread,
        _OF_CENTRE[problem.method.float32] * xp.abs(of_targets.centre),
    )

    def around(
        scores: Array, errors: _Typical, last: Array, penalty: Number
    ) -> tuple[Array, Number]:
        def pull() -> tuple[Array, Number]:
            radius = 2 * corner + _FAR * xp.fmax(errors.spread, least)
            left = xp.sign(rows.targets - last) * (last - scores)
            reached = (last != rows.targets) & (left < radius / 2)
            radius = radius + reached * _RELEASE * xp.abs(scores - of_targets.centre)
            return _pulled_in(rows, scores, radius, penalty)

        return rows.when(errors.spread < errors.untrimmed, pull, (rows.targets, no))

    def reopened(targets: Array, best: Best) -> Opening:
        return opening_at(rows.with_targets(targets), problem, best.model, best.dual)

    def solve(index: Number, state: _Round) -> _Round:
        spent, tol = state.best.epochs, limits.tol * xp.where(state.pulled, state.strictness, 1)
        left = limits._replace(tol=tol[()], max_epochs=limits.max_epochs - spent)
        found = improve(
            rows.with_targets(state.targets), problem._replace(limits=left), state.opening
        )
        found = found._replace(epochs=spent + found.epochs)
        errors = _typical(rows, rows.targets - found.scores, centred=False)
        penalty = penalty_value(rows, problem.penalty, found.model.coef)
        targets, pulled = around(found.scores, errors, state.targets, penalty)

        def checked() -> _Round:
            near = reopened(targets, found)
            # The true objectives of two models may differ by less than their rounding.
            before = state.best._replace(upper=state.best.upper + xp.inf, epochs=found.epochs)
            best = judge(
                rows, problem, column_reach(rows), before, near.best.model, near.best.dual
            )[0]
            met = is_met(rows, problem, near.best)
            going = ~(met & is_met(rows, problem, best)) & (found.epochs < limits.max_epochs)
            going &= is_met(rows, problem, found) & (index < _MOST_ROUNDS)
            strictness = state.strictness * xp.where(met, _STRICTER, 1)
            # If the other rows are fitted exactly, their objective may be lost in rounding.
            usual = rows.with_targets(xp.zeros(rows.count) + of_targets.spread)
            size = usual.loss_sums(xp.zeros_like(found.scores), 0.0)[0]
            sound = met | (near.best.gap <= limits.tol * size)
            return _Round(targets, pulled, near, best, strictness, sound, going)

        clean = state._replace(best=found, sound=~no, going=no)
        return rows.when(state.pulled | pulled, checked, clean)

    targets, pulled = around(
        xp.zeros(rows.count) + of_targets.centre, of_targets, rows.targets, 0.0
    )
    first = rows.when(pulled, lambda: reopened(targets, opening.best), opening)
    state = _Round(targets, pulled, first, opening.best, _STRICTER, no, ~no)
    end = rows.repeat(lambda state: state.going, solve, state)
    return end.best, end.sound

"""The one test that ends a run, whatever its method, and what is then in doubt.

A run ends when the bound from its cuts has closed on its value. If it stops gaining before that, it
is in doubt. A run with random gradients that seeks no proof has no bound, and ends when it stops.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core.control import in_any_problem
from ssmd_jax.solving import _solution
from ssmd_jax.solving._bound import Effort, can_prove
from ssmd_jax.solving._flat_problem import FlatProblem, either, largest_param, rounding
from ssmd_jax.solving._proof import examined, looks_wrong
from ssmd_jax.solving._scales import COARSE, RESOLVED, ZERO_GAP, zero_gap
from ssmd_jax.solving._search import FEW_PARAMS, Plan, Report, Search
from ssmd_jax.solving._solution import CERTIFIED, DIVERGED, OUT_OF_STEPS, RUNNING, STALLED

_SMALL_GAIN = 0.1  # of the tolerance, in all of the latest rounds together
_LAST_GAIN = 3  # Out of steps, a run has stalled if the last half made so many small gains,
_FEWEST_TO_SETTLE = 10_000  # and the steps were at least so many.
_NARROWING = 0.9  # A gap that two rounds cut below this share is still closing.
_MOST_FAILURES = 3
_MOST_FAULTS = 2  # So many contradicted gradients may be accidents of rounding.
_PENALTY_ALLOWANCE = 0.8  # With a penalty, the rest of the tolerance pays for exact zeros.
_EARLY_ZERO = 0.01  # of the gap that is fair at a value of 0. The optimum may be just below it.
_WIDE = 100  # times the params' lengths: the ball in which a bound must close to end a run early
_SLIVER, _SIZE_ROUNDINGS = 0.01, 16  # of tol and of its size, by which an inequality may miss


class _Limits(NamedTuple):
    """Differences of values.

    Attributes:
        small: A gain that is not worth more steps.
        closed: A gap that ends the run.
        fair: A gap that leaves no doubt, once the run has stalled.
        coarse: A resolution that leaves no doubt.
    """

    small: jax.Array
    closed: jax.Array
    fair: jax.Array
    coarse: jax.Array

    @classmethod
    def of(cls, search: Search, plan: Plan, report: Report) -> "_Limits":
        (_, value, levels), zero = search.best, zero_gap(search)
        size, wanted = jnp.abs(value), plan.goal.allowance(value) + zero
        worth = plan.goal.allowance(size + (search.prices * jnp.maximum(levels, 0)).sum())
        lost = RESOLVED * search.resolution + rounding(value) + jnp.finfo(size.dtype).tiny ** 0.5
        coarse = jnp.maximum(wanted, COARSE * size)
        small = jnp.maximum(_SMALL_GAIN * worth, zero / ZERO_GAP)
        return cls(
            small,
            wanted - (1 - _EARLY_ZERO) * zero + lost,
            jnp.maximum(coarse, report.leeway * size) + lost,
            coarse,
        )


def _first_of(reasons: dict[int, jax.Array], default: int) -> jax.Array:
    code = jnp.int32(default)
    for number, holds in reversed(reasons.items()):
        code = jnp.where(holds, number, code)
    return code


def _doubt(
    problem: FlatProblem, search: Search, plan: Plan, report: Report, limits: _Limits
) -> jax.Array:
    (x, value, levels), proof = search.best, search.proof
    slack = (_SLIVER * plan.goal.tol + _SIZE_ROUNDINGS * float(jnp.finfo(x.dtype).eps)) * plan.sizes
    left = report.left if problem.stochastic else value - proof.estimate
    stuck = ~(left <= limits.fair)
    # A gradient of zeros fails its test and leaves the others unsuspected. Runs step over a few.
    harmful = proof.suspect | stuck | problem.stochastic
    doubts = {
        _solution.VIOLATED: (levels > slack + report.slack).any(),
        _solution.NOT_CONVEX: proof.refuted,
        _solution.WRONG_GRADIENT: (proof.faults > _MOST_FAULTS) & harmful,
        _solution.COARSE: search.resolution > limits.coarse,
        _solution.STUCK: stuck,
    }
    return _first_of(doubts, 0)


def _has_stalled(search: Search, plan: Plan, report: Report, limits: _Limits) -> jax.Array:
    gains, steps = search.gains, search.num_steps
    # An estimate holds only in a ball, so it counts once the points have closed in.
    bound = jnp.where(report.settled, search.proof.estimate, search.proof.proven)
    sure = search.best.value - bound <= limits.fair
    patient = (gains.sum() <= limits.small) & (sure | (steps >= report.patience))
    # A bound that has leeway will not close, so there is nothing to wait for.
    early = sure & (report.leeway > 0) & (gains[-2:].sum() <= limits.small)
    spent = (steps >= plan.goal.max_steps) & (steps >= _FEWEST_TO_SETTLE)
    fading = gains[len(gains) // 2 :].sum() <= _LAST_GAIN * limits.small
    return patient | early | spent & fading


def _examined_if(
    due: jax.Array, problem: FlatProblem, search: Search, plan: Plan, report: Report, effort: Effort
) -> Search:
    """The cuts stay out of the branches, which would copy them."""
    old = search._replace(cuts=None)  # type: ignore[arg-type]

    due &= search.status == RUNNING
    # Under `vmap` all problems are examined together, and the others should not hold that up.
    effort = effort._replace(enough=jnp.where(due, effort.enough, -jnp.inf))

    def examine() -> Search:
        new = examined(problem, search, plan, report, effort)
        return either(due, new._replace(cuts=old.cuts), old)

    new = jax.lax.cond(in_any_problem(due), examine, lambda: old)
    return new._replace(cuts=search.cuts)


def with_status(problem: FlatProblem, search: Search, plan: Plan, report: Report) -> Search:
    """Record a round, examine the cuts if it may have been the last, and set the status."""
    search = search._replace(gains=jnp.append(search.gains[1:], report.gain))
    (x, value, levels), limits = search.best, _Limits.of(search, plan, report)
    stalled = _has_stalled(search, plan, report, limits)
    spent, few = search.num_steps >= plan.goal.max_steps, x.size <= FEW_PARAMS
    last, provable = stalled | spent, can_prove(problem, search.cuts)
    fair = value - search.proof.estimate <= limits.fair
    effort = Effort(
        target=limits.closed,
        enough=jnp.where(last, jnp.inf, 2 * limits.fair),
        radii=search.lengths
        * (jnp.where(last, x.size, _WIDE * x.size).astype(x.dtype) if few else x.size**0.5),
        thorough=report.surrounds & (few | stalled & (provable | ~fair)),
    )
    due = (report.gain <= limits.small) | report.settled | last
    if problem.exact:
        due |= problem.stochastic | looks_wrong(problem, search, plan)
    search = _examined_if(due, problem, search, plan, report, effort)

    doubt, feasible = _doubt(problem, search, plan, report, limits), (levels <= 0).all()
    open_gap = value - search.proof.estimate
    wanted = plan.goal.allowance(value) * (1 if problem.penalty is None else _PENALTY_ALLOWANCE)
    closed = (open_gap <= limits.closed) & ((doubt == 0) | (doubt == _solution.COARSE))
    if provable:  # It goes on to the proof, unless rounding leaves no room for one.
        closed &= jnp.maximum(zero_gap(search), search.resolution) > wanted
    gap = search.gap(value) if provable else open_gap
    narrowing = (gap < _NARROWING * search.gaps[0]) & (search.gaps[0] < jnp.inf)
    narrowing &= provable | (doubt > 0)
    failures = jnp.where(report.failed, search.failures + 1, 0)
    unbounded = jnp.abs(x).max() > largest_param(x) / 4
    reasons = {
        CERTIFIED: (gap <= wanted) & feasible & provable,
        DIVERGED: unbounded | (failures >= _MOST_FAILURES) | (report.failed & spent),
        STALLED: due & closed & feasible | stalled & (~narrowing | spent) & ~report.failed,
        OUT_OF_STEPS: spent,
    }
    return search._replace(
        gaps=jnp.append(search.gaps[1:], gap),
        idle=(report.gain <= limits.small) & ~(gap < search.gaps[-1] / 2),
        failures=failures,
        doubt=doubt,
        status=_first_of(reasons, RUNNING),
    )

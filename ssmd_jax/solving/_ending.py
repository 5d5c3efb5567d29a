"""The state of the search, when it ends, and what is then in doubt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core.value import Number
from ssmd_jax.solving import _solution
from ssmd_jax.solving._bundle import Bundle
from ssmd_jax.solving._cuts import rounding
from ssmd_jax.solving._flat_problem import FlatProblem, largest_param
from ssmd_jax.solving._geometry import Geometry, Metric
from ssmd_jax.solving._gradient_check import Verdict, Visits
from ssmd_jax.solving._solution import CERTIFIED, DIVERGED, OUT_OF_STEPS, RUNNING, STALLED
from ssmd_jax.solving._stage import Anchor
from ssmd_jax.solving._stepsize_grid import StepsizeGrid

_WINDOW = 6
"""The stages over which progress is measured. They hold three quarters of all steps so far."""
STALL_GAIN = 0.1
"""A stall gains under this share of the tolerance."""
_STALL_GAP = 0.9  # A stall also keeps this share of its gap.
_FEWEST_TO_STALL = 1000
_FEWEST_IN_DOUBT = 10_000  # if there is a gap or a doubt, or the user fixed the mirror
_FEWEST_IF_STUCK = 30_000  # if the steps drift or are too short, which later stages may mend
_MOST_FAILURES = 3
_MOST_FAULTS = 2  # So many contradicted gradients may be accidents of rounding.
_PENALTY_ALLOWANCE = 0.8  # With a penalty, the rest of tol is kept to pay for exact zeros.
_FEWEST_WITH_PENALTY = 500  # The zeros take this many steps to show.
_LAST_GAIN = 0.3  # Out of steps, it has stalled if the last half of them gained this share.
_VANISHED = 2  # A value of at most so many roundings of the params' effect on it counts as 0.
_COARSE = 1e-3  # Rounding the params should change the value by less, whatever tol is.
_LARGEST_ZERO = 0.01  # A larger value is not passed off as 0, however large the start's was.
_OPEN_SHARE = 0.25  # of the value. If the steps leave open a larger gain, much may be left.


class Goal(NamedTuple):
    """When to stop."""

    tol: Number
    atol: Number
    max_steps: Number

    def allowance(self, value: jax.Array) -> jax.Array:
        return self.tol * jnp.abs(value) + self.atol


class Evidence(NamedTuple):
    """What the stages so far say about the answer.

    Attributes:
        gains: How much each of the latest stages improved on the best point.
        gaps: The gap after each.
        failures: The stages in a row in which every stepsize that moved gave NaN.
        peak: The largest size that each entry of the best point has had.
        blur: How much the rounding of the best point changes the loss.
        vanished: Whether the value is lost in the rounding of params of the peak's size.
        doubt: The first reason not to trust an answer that is not certified, or 0.
        drifted: Whether the start is still unbeaten, and the steps have drifted or are noisy.
        suspect: Whether a gradient has failed its test, so that cuts must be confirmed.
        faults: How many of those were taken at points about as good as the start, or better.
        refuted: Whether a confirmed cut or the bound lay above the loss, so that none is trusted.
    """

    gains: jax.Array
    gaps: jax.Array
    failures: jax.Array
    peak: jax.Array
    blur: jax.Array
    vanished: jax.Array
    doubt: jax.Array
    drifted: jax.Array
    suspect: jax.Array
    faults: jax.Array
    refuted: jax.Array

    @classmethod
    def none(cls, x: jax.Array) -> "Evidence":
        unknown, no, zero = jnp.full(_WINDOW, jnp.inf, x.dtype), jnp.array(False), jnp.int32(0)
        return cls(
            gains=unknown,
            gaps=unknown,
            failures=zero,
            peak=jnp.abs(x),
            blur=jnp.zeros((), x.dtype),
            vanished=no,
            doubt=zero,
            drifted=no,
            suspect=no,
            faults=zero,
            refuted=no,
        )


class RestartSearch(NamedTuple):
    """What passes from stage to stage.

    Attributes:
        value: The loss plus the penalty at the anchor.
        first_value: The same at the start.
        witness: The same at the set's point nearest to 0, or infinity. No bound may exceed it.
        gradient: The Lagrangian's mean gradient near the anchor.
        starts: Where each stepsize begins the next stage.
        prices: What a unit of each violation costs, or 0 before the first stage.
    """

    anchor: Anchor
    value: jax.Array
    first_value: jax.Array
    witness: jax.Array
    gradient: jax.Array
    starts: jax.Array
    metric: Metric
    grid: StepsizeGrid
    prices: jax.Array
    bundle: Bundle | None
    evidence: Evidence
    num_steps: jax.Array
    status: jax.Array


class Outcome(NamedTuple):
    """What one stage found.

    Attributes:
        failed: Whether every stepsize that moved gave NaN.
        ruined: Whether the run that is followed lost more than the value's size.
        slope: The size of each entry of the gradients near the best point.
        open_gain: What their mean would gain over a move about as long as the params are.
        tied: Whether the search is still on a plateau of tied pieces at its start.
        violated: Whether an inequality is violated by more than the tolerance.
        one_sided: Whether a free entry's gradient is steady, so that its steps are too short.
        steady_gain: What such entries would gain on a move of their own size.
        unused: What the room inside the inequalities is worth, by their multipliers.
        margin_cost: What it costs to aim inside the inequalities by more than their rounding.
    """

    gain: jax.Array
    failed: jax.Array
    ruined: jax.Array
    slope: jax.Array
    open_gain: jax.Array
    tied: jax.Array
    violated: jax.Array
    one_sided: jax.Array
    steady_gain: jax.Array
    unused: jax.Array
    margin_cost: jax.Array


def gap_of(value: jax.Array, search: RestartSearch) -> jax.Array:
    if search.bundle is None:
        return jnp.full_like(value, jnp.inf)
    # A bound above the value shows that the loss's values are off by that much.
    gap = jnp.maximum(jnp.abs(value - search.bundle.saddle.bound), search.evidence.blur)
    return jnp.where(jnp.isfinite(value) & ~search.evidence.refuted, gap, jnp.inf)


def proven(value: jax.Array, search: RestartSearch, goal: Goal, problem: FlatProblem) -> jax.Array:
    gap, allowance = gap_of(value, search), goal.allowance(value)
    if problem.penalty is None:
        return gap <= allowance
    return (gap <= _PENALTY_ALLOWANCE * allowance) & (search.num_steps >= _FEWEST_WITH_PENALTY)


def with_verdict(search: RestartSearch, visits: Visits, verdict: Verdict) -> RestartSearch:
    nonzero, first = visits.gradients.any(-1), search.first_value
    misleading = verdict.failed & (nonzero | ~nonzero.any())  # Runs step over occasional zeros.
    near = jnp.abs(visits.values - first) <= jnp.abs(first) + jnp.abs(search.value)
    faults = search.evidence.faults + (misleading & near).sum(dtype=jnp.int32)
    return search._replace(
        evidence=search.evidence._replace(suspect=verdict.suspect, faults=faults)
    )


def at_start(search: RestartSearch, goal: Goal) -> jax.Array:
    return jnp.abs(search.first_value - search.value) <= goal.allowance(search.value)


def sets_no_length(search: RestartSearch, slope: jax.Array, goal: Goal) -> jax.Array:
    """Whether the run is still at a start so near 0 that no drift could show over that distance."""
    effect = (slope * jnp.abs(search.anchor.point)).sum()
    return at_start(search, goal) & (effect <= _OPEN_SHARE * jnp.abs(search.value))


def _first_of(reasons: dict[int, jax.Array], default: int) -> jax.Array:
    code = jnp.int32(default)
    for number, holds in reversed(reasons.items()):
        code = jnp.where(holds, number, code)
    return code


def with_status(
    search: RestartSearch, outcome: Outcome, geometry: Geometry, goal: Goal
) -> RestartSearch:
    """Record a stage, and set the status."""
    before, (x, _, levels, *_), value = search.evidence, search.anchor, search.value
    problem, slope, failed = geometry.problem, outcome.slope, outcome.failed
    if problem.penalty is not None:
        slope += jnp.abs(jax.grad(problem.penalty_at)(x))
    slope, peak = jnp.where(slope < jnp.inf, slope, 0), jnp.maximum(before.peak, jnp.abs(x))
    vanished = jnp.abs(value) <= _VANISHED * rounding(slope * peak).sum()
    # A full metric finds its way along kinks, so a run that has come far in one is believed.
    progress = jnp.abs(search.first_value - value) if geometry.rank == x.size else 0
    stuck = outcome.open_gain > _OPEN_SHARE * (jnp.abs(value) + progress) + goal.atol
    stuck = stuck & ~vanished | outcome.tied
    error, size = rounding(geometry.rounded_size(x)) / 2, jnp.abs(value)
    blur, swamped = (slope * error).sum(), error > _COARSE * jnp.maximum(jnp.abs(x), 1)
    may_be_zero = vanished | (size <= _COARSE**1.5 * jnp.abs(search.first_value))
    coarse = blur + outcome.margin_cost > jnp.maximum(goal.allowance(value), _COARSE * size)
    coarse &= ~may_be_zero | (size > _LARGEST_ZERO) | (swamped & (slope > 0)).any()
    coarse |= swamped.any() & outcome.ruined
    left = outcome.unused + jnp.where(vanished, 0, outcome.steady_gain)
    doubts = {
        _solution.VIOLATED: outcome.violated,
        _solution.NOT_CONVEX: before.refuted,
        _solution.WRONG_GRADIENT: before.faults > _MOST_FAULTS,
        _solution.STUCK: stuck & (not problem.noisy) | (left > _OPEN_SHARE * size + goal.atol),
        _solution.COARSE: coarse,
    }
    evidence = before._replace(
        gains=jnp.append(before.gains[1:], jnp.where(vanished & before.vanished, 0, outcome.gain)),
        failures=jnp.where(failed, before.failures + 1, 0),
        peak=peak,
        blur=blur,
        vanished=vanished,
        doubt=_first_of(doubts, 0),
        drifted=(before.drifted | stuck | problem.noisy) & at_start(search, goal),
    )
    search, spent = search._replace(evidence=evidence), search.num_steps >= goal.max_steps
    gap = gap_of(value, search)
    evidence = evidence._replace(gaps=jnp.append(before.gaps[1:], gap))
    allowance = goal.allowance(jnp.abs(value) + (search.prices * jnp.maximum(levels, 0)).sum())
    stalled = evidence.gains.sum() <= STALL_GAIN * allowance
    stalled &= ~(gap < _STALL_GAP * before.gaps[0]) | vanished
    settled = evidence.gains[_WINDOW // 2 :].sum() <= _LAST_GAIN * allowance
    stalled |= spent & settled & (search.num_steps >= _FEWEST_IN_DOUBT)
    slow = (jnp.isfinite(gap) | (geometry.mirror is not None)) & ~vanished
    slow |= (levels > 0).any() | (evidence.doubt > 0) | evidence.drifted
    patience = jnp.where(slow, _FEWEST_IN_DOUBT, _FEWEST_TO_STALL)
    longer = (evidence.doubt == _solution.STUCK) | outcome.one_sided & ~vanished
    patience = jnp.where(longer & ~spent, _FEWEST_IF_STUCK, patience)
    unbounded = jnp.abs(x).max() > largest_param(x) / 4
    reasons = {
        CERTIFIED: proven(search.value, search, goal, problem) & (levels <= 0).all(),
        DIVERGED: unbounded | (evidence.failures >= _MOST_FAILURES) | (failed & spent),
        STALLED: stalled & ~failed & (search.num_steps >= patience),
        OUT_OF_STEPS: spent,
    }
    return search._replace(evidence=evidence, status=_first_of(reasons, RUNNING))

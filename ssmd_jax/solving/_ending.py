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
_FEW_TO_PROVE = 16  # With so few params and exact gradients, the cuts close in on an optimum.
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
        unspent: What such entries would gain on a move of their own size, plus what the room
            inside the inequalities is worth by their multipliers.
        cancelled: The rounding of the inequalities' terms, which cancel in the Lagrangian.
    """

    gain: jax.Array
    failed: jax.Array
    ruined: jax.Array
    slope: jax.Array
    open_gain: jax.Array
    tied: jax.Array
    violated: jax.Array
    one_sided: jax.Array
    unspent: jax.Array
    cancelled: jax.Array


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


def _drifts(search: RestartSearch, outcome: Outcome, geometry: Geometry, goal: Goal) -> jax.Array:
    value = search.value
    # A full metric finds its way along kinks, so a run that has come far in one is believed.
    full = geometry.rank == search.anchor.point.size
    progress = jnp.abs(search.first_value - value) if full else 0
    drifts = outcome.open_gain > _OPEN_SHARE * (jnp.abs(value) + progress) + goal.atol
    return drifts & ~search.evidence.vanished | outcome.tied


def _doubt(
    search: RestartSearch, outcome: Outcome, geometry: Geometry, goal: Goal, *, drifts: jax.Array
) -> jax.Array:
    """The first reason not to trust a stall, or 0."""
    problem, evidence, x = geometry.problem, search.evidence, search.anchor.point
    size, gap = jnp.abs(search.value), evidence.gaps[-1]
    may_be_zero = evidence.vanished | (size <= _COARSE**1.5 * jnp.abs(search.first_value))
    may_be_zero &= size <= _LARGEST_ZERO
    much = _OPEN_SHARE * size + goal.atol

    swamped = rounding(geometry.rounded_size(x)) / 2 > _COARSE * jnp.maximum(jnp.abs(x), 1)
    coarse = evidence.blur + outcome.cancelled > jnp.maximum(goal.allowance(size), _COARSE * size)
    coarse &= ~may_be_zero | (swamped & (outcome.slope > 0)).any()
    unproven = (gap > much + jnp.where(may_be_zero, _LARGEST_ZERO, 0)) & (gap < jnp.inf)
    doubts = {
        _solution.VIOLATED: outcome.violated,
        _solution.NOT_CONVEX: evidence.refuted,
        _solution.WRONG_GRADIENT: evidence.faults > _MOST_FAULTS,
        _solution.STUCK: drifts & (not problem.noisy) | ~may_be_zero & (outcome.unspent > much),
        _solution.COARSE: coarse | swamped.any() & outcome.ruined,
        _solution.UNPROVEN: unproven & (x.size <= _FEW_TO_PROVE and not problem.stochastic),
    }
    return _first_of(doubts, 0)


def _recorded(search: RestartSearch, outcome: Outcome, geometry: Geometry, goal: Goal) -> Evidence:
    """The evidence, with that of one more stage."""
    before, x, size = search.evidence, search.anchor.point, jnp.abs(search.value)
    problem, slope = geometry.problem, outcome.slope
    if problem.penalty is not None:
        slope += jnp.abs(jax.grad(problem.penalty_at)(x))
    slope, peak = jnp.where(slope < jnp.inf, slope, 0), jnp.maximum(before.peak, jnp.abs(x))
    # Near an optimum of 0 the squares in a gradient may underflow, which is no divergence.
    underflow = outcome.failed & (size < jnp.minimum(rounding(search.first_value), _LARGEST_ZERO))
    vanished = underflow | (size <= _VANISHED * rounding(slope * peak).sum())
    evidence = before._replace(
        gains=jnp.append(before.gains[1:], jnp.where(vanished & before.vanished, 0, outcome.gain)),
        failures=jnp.where(outcome.failed & ~underflow, before.failures + 1, 0),
        peak=peak,
        blur=(slope * rounding(geometry.rounded_size(x))).sum() / 2,
        vanished=vanished,
    )
    gap = gap_of(search.value, search._replace(evidence=evidence))
    search = search._replace(evidence=evidence._replace(gaps=jnp.append(before.gaps[1:], gap)))
    drifts = _drifts(search, outcome, geometry, goal)
    return search.evidence._replace(
        doubt=_doubt(search, outcome._replace(slope=slope), geometry, goal, drifts=drifts),
        drifted=(before.drifted | drifts | problem.noisy) & at_start(search, goal),
    )


def with_status(
    search: RestartSearch, outcome: Outcome, geometry: Geometry, goal: Goal
) -> RestartSearch:
    """Record a stage, and set the status."""
    before, (x, _, levels, *_), value = search.evidence, search.anchor, search.value
    problem, evidence = geometry.problem, _recorded(search, outcome, geometry, goal)
    gap, vanished, failed = evidence.gaps[-1], evidence.vanished, evidence.failures > 0
    search, spent = search._replace(evidence=evidence), search.num_steps >= goal.max_steps
    allowance = goal.allowance(jnp.abs(value) + (search.prices * jnp.maximum(levels, 0)).sum())
    stalled = evidence.gains.sum() <= STALL_GAIN * allowance
    stalled &= ~(gap < _STALL_GAP * before.gaps[0]) | vanished
    settled = evidence.gains[_WINDOW // 2 :].sum() <= _LAST_GAIN * allowance
    stalled |= spent & (settled | vanished) & (search.num_steps >= _FEWEST_IN_DOUBT)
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

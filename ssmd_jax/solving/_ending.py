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
from ssmd_jax.solving._gradient_test import LOSS_ROUNDINGS
from ssmd_jax.solving._solution import CERTIFIED, DIVERGED, OUT_OF_STEPS, RUNNING, STALLED
from ssmd_jax.solving._stage import Anchor
from ssmd_jax.solving._stepsize_grid import StepsizeGrid

WINDOW = 6
"""The stages over which progress is measured. They hold three quarters of all steps so far."""
STALL_GAIN = 0.1
"""A stall gains under this share of the tolerance."""
_STALL_GAP = 0.9  # A stall also keeps this share of its gap.
_FEWEST_TO_STALL = 1000
_FEWEST_IN_DOUBT = 10_000
"""Replaces `_FEWEST_TO_STALL` if there is a gap or a doubt, or the user fixed the mirror."""
_MOST_FAILURES = 3
_MOST_FAULTS = 2  # So many contradicted gradients may be accidents of rounding.
_PENALTY_ALLOWANCE = 0.8  # With a penalty, the rest of tol is kept to pay for exact zeros.
_FEWEST_WITH_PENALTY = 500  # The zeros take this many steps to show.
_NOISE_DEVIATIONS = 4  # by which the estimate of a random inequality may seem violated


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
        vanished: Whether the value is lost in the rounding of params of that size.
        unexplained: How much the latest steps leave open that the best point could gain.
        suspect: Whether a gradient has failed its test, so that cuts must be confirmed.
        faults: How many of those were taken at points about as good as the start, or better.
        refuted: Whether a confirmed cut lay above the loss, so that none can be trusted.
    """

    gains: jax.Array
    gaps: jax.Array
    failures: jax.Array
    peak: jax.Array
    vanished: jax.Array
    unexplained: jax.Array
    suspect: jax.Array
    faults: jax.Array
    refuted: jax.Array

    @classmethod
    def none(cls, x: jax.Array) -> "Evidence":
        unknown, no, zero = jnp.full(WINDOW, jnp.inf, x.dtype), jnp.array(False), jnp.int32(0)
        return cls(unknown, unknown, zero, jnp.abs(x), no, unknown[0], no, zero, no)


class RestartSearch(NamedTuple):
    """What passes from stage to stage.

    Attributes:
        value: The loss plus the penalty at the anchor.
        first_value: The same at the start.
        gradient: The Lagrangian's mean gradient near the anchor.
        starts: Where each stepsize begins the next stage.
        prices: What a unit of each violation costs, or 0 before the first stage.
        sizes: The size of each inequality's terms.
        noise: The standard deviation of the estimate of each.
    """

    anchor: Anchor
    value: jax.Array
    first_value: jax.Array
    gradient: jax.Array
    starts: jax.Array
    metric: Metric
    grid: StepsizeGrid
    prices: jax.Array
    sizes: jax.Array
    noise: jax.Array
    bundle: Bundle | None
    evidence: Evidence
    num_steps: jax.Array
    status: jax.Array


def gap_of(value: jax.Array, search: RestartSearch) -> jax.Array:
    if search.bundle is None:
        return jnp.full_like(value, jnp.inf)
    gap = jnp.maximum(value - search.bundle.saddle.bound, 0)
    return jnp.where(jnp.isfinite(value) & ~search.evidence.refuted, gap, jnp.inf)


def proven(value: jax.Array, search: RestartSearch, goal: Goal, problem: FlatProblem) -> jax.Array:
    gap, allowance = gap_of(value, search), goal.allowance(value)
    if problem.penalty is None:
        return gap <= allowance
    return (gap <= _PENALTY_ALLOWANCE * allowance) & (search.num_steps >= _FEWEST_WITH_PENALTY)


def doubt_about(search: RestartSearch, goal: Goal, problem: FlatProblem) -> jax.Array:
    """The first reason not to trust an answer that is not certified, or 0."""
    evidence, levels, allowance = search.evidence, search.anchor.levels, goal.allowance(search.value)
    excess = levels - _NOISE_DEVIATIONS * search.noise - LOSS_ROUNDINGS * rounding(search.sizes)
    # The price of an inequality that cannot hold grows without end, however small the violation.
    violated = (excess > goal.tol * search.sizes) | (search.prices * excess > allowance)
    unbeaten = jnp.abs(search.first_value - search.value) <= allowance
    shown = evidence.vanished | (evidence.unexplained <= 1)
    reasons = {
        _solution.VIOLATED: violated.any(),
        _solution.NOT_CONVEX: evidence.refuted,
        _solution.WRONG_GRADIENT: evidence.faults > _MOST_FAULTS,
        _solution.UNBEATEN: unbeaten & ~shown,
    }
    return _first_of(reasons, 0)


def _first_of(reasons: dict[int, jax.Array], default: int) -> jax.Array:
    code = jnp.int32(default)
    for number, holds in reversed(reasons.items()):
        code = jnp.where(holds, number, code)
    return code


def with_status(
    search: RestartSearch, geometry: Geometry, goal: Goal, *, gain: jax.Array, failed: jax.Array
) -> RestartSearch:
    """Record a stage, and set the status."""
    before, x, levels = search.evidence, search.anchor.point, search.anchor.levels
    gap, problem = gap_of(search.value, search), geometry.problem
    evidence = before._replace(
        gains=jnp.append(before.gains[1:], gain),
        gaps=jnp.append(before.gaps[1:], gap),
        failures=jnp.where(failed, before.failures + 1, 0),
    )
    size = jnp.abs(search.value) + (search.prices * jnp.maximum(levels, 0)).sum()
    stalled = evidence.gains.sum() <= STALL_GAIN * goal.allowance(size)
    stalled &= ~(gap < _STALL_GAP * before.gaps[0]) | evidence.vanished
    in_doubt = jnp.isfinite(gap) | (geometry.mirror is not None)
    in_doubt = in_doubt & ~evidence.vanished | (levels > 0).any()
    in_doubt |= doubt_about(search, goal, problem) > 0
    patience = jnp.where(in_doubt, _FEWEST_IN_DOUBT, _FEWEST_TO_STALL)
    spent, unbounded = search.num_steps >= goal.max_steps, jnp.abs(x).max() > largest_param(x) / 4
    reasons = {
        CERTIFIED: proven(search.value, search, goal, problem) & (levels <= 0).all(),
        DIVERGED: unbounded | (evidence.failures >= _MOST_FAILURES) | (failed & spent),
        STALLED: stalled & ~failed & (search.num_steps >= patience),
        OUT_OF_STEPS: spent,
    }
    return search._replace(evidence=evidence, status=_first_of(reasons, RUNNING))

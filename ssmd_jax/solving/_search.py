"""What all methods share: the state of the search, and the protocol that a method follows."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.solving._cuts import Cuts
from ssmd_jax.solving._flat_problem import FlatProblem, Sample, rounding
from ssmd_jax.solving._solution import DIVERGED, RUNNING, STALLED, STUCK

FEW_PARAMS = 300
"""For so few, weighing every cut costs no more than the steps do."""
_WINDOW = 6
"""The rounds over which progress is measured. They hold three quarters of all steps so far."""


class Goal(NamedTuple):
    """When to stop."""

    tol: Number
    atol: Number
    max_steps: Number

    def allowance(self, value: jax.Array) -> jax.Array:
        return self.tol * jnp.abs(value) + self.atol


class Best(NamedTuple):
    """A point, the loss plus the penalty there, and the inequalities."""

    point: jax.Array
    value: jax.Array
    levels: jax.Array


class Proof(NamedTuple):
    """The highest bounds so far, and what speaks against them.

    Attributes:
        witness: The least value seen far from the path. No bound may exceed it.
        suspect: Whether a gradient has failed its test, so that cuts must be confirmed.
        faults: How many of those were taken at points about as good as the start, or better.
        refuted: Whether a confirmed cut or a bound lay above the loss, so that none is trusted.
    """

    proven: jax.Array
    estimate: jax.Array
    witness: jax.Array
    suspect: jax.Array
    faults: jax.Array
    refuted: jax.Array


class Search(NamedTuple):
    """What passes from round to round.

    Attributes:
        first_value: The value at the start.
        gradient: The Lagrangian's mean gradient near the best point.
        prices: What a unit of each violation costs, when points are compared.
        steepest: Each entry's largest slope where the value is within its own size of the best.
        lengths: For each param its own size, or the move that would change the value by its size.
        resolution: How much rounding the best point changes the value.
        gains: How much each of the latest rounds improved on the best point.
        gaps: The gap after each of the last two.
        idle: Whether the last round neither gained much nor narrowed the gap.
        failures: The rounds in a row that saw nothing finite.
        doubt: The first reason not to trust an answer that is not certified, or 0.
    """

    best: Best
    first_value: jax.Array
    gradient: jax.Array
    multipliers: jax.Array
    prices: jax.Array
    cuts: Cuts
    proof: Proof
    steepest: jax.Array
    lengths: jax.Array
    resolution: jax.Array
    gains: jax.Array
    gaps: jax.Array
    idle: jax.Array
    failures: jax.Array
    doubt: jax.Array
    num_steps: jax.Array
    status: jax.Array

    @classmethod
    def at(cls, problem: FlatProblem, params: jax.Array, key: jax.Array) -> "Search":
        """The search before its first round, at the projection of `params`."""
        # A clip can make a loss flat far from 0, where every test of a gradient would pass.
        points = jax.lax.map(problem.project, jnp.stack([params, 0 * params][: 1 + problem.exact]))
        values, levels = jax.lax.map(lambda x: problem.objective(x, key), points)
        x, value = points[0], values[0]
        unknown, no, zero = jnp.full_like(value, jnp.inf), jnp.array(False), jnp.int32(0)
        witness = jnp.where((levels[-1] <= 0).all() & jnp.isfinite(values[-1]), values[-1], unknown)
        return cls(
            best=Best(x, value, levels[0]),
            first_value=value,
            gradient=jnp.zeros_like(x),
            multipliers=jnp.zeros_like(levels[0]),
            prices=jnp.zeros_like(levels[0]),
            cuts=Cuts.empty(0, x, levels[0]),
            proof=Proof(-unknown, -unknown, witness, suspect=no, faults=zero, refuted=no),
            steepest=jnp.zeros_like(x),
            lengths=jnp.full_like(x, jnp.where(x.any(), jnp.abs(x).max(), 1)),
            resolution=jnp.zeros_like(value),
            gains=jnp.full(_WINDOW, unknown),
            gaps=jnp.full(2, unknown),
            idle=no,
            failures=zero,
            doubt=zero,
            num_steps=zero,
            status=jnp.where(jnp.isfinite(value + levels[0].sum()), RUNNING, jnp.int32(DIVERGED)),
        )

    def reopened(self, goal: Goal) -> "Search":
        """For another method, if the last one stalled with steps to spare and its bound open."""
        stuck = (self.status == STALLED) & (self.doubt == STUCK) & (self.num_steps < goal.max_steps)
        return self._replace(
            status=jnp.where(stuck, RUNNING, self.status), gains=self.gains + jnp.inf
        )

    def gap(self, value: jax.Array) -> jax.Array:
        """The proven one. A bound above the value shows that values are off by that much."""
        gap = jnp.maximum(jnp.abs(value - self.proof.proven), self.resolution)
        return jnp.where(jnp.isfinite(value) & ~self.proof.refuted, gap, jnp.inf)


class Plan(NamedTuple):
    """What a method is given for one round.

    Attributes:
        done: The steps of its earlier rounds. Like `length`, it is the same under all of a `vmap`.
        landmarks: Points of the set around the best one.
        interior: Their mean, toward which gradients are nudged.
        lengths: Those of the search.
        sizes: That of each inequality's terms, in its own units, if the params have these `spans`.
    """

    done: jax.Array
    length: jax.Array
    sample: Sample
    landmarks: jax.Array
    interior: jax.Array
    lengths: jax.Array
    sizes: jax.Array
    spans: jax.Array
    allowance: jax.Array
    goal: Goal

    def cancelled(self, cuts: Cuts) -> jax.Array:
        """The rounding of the inequalities' terms in each cut, which its slope does not show."""
        farther = jnp.maximum(jnp.abs(cuts.points / self.spans[None]).max(1), 1)
        return (rounding(cuts.multipliers * self.sizes[None]) * farther[:, None]).sum(1)


class Report(NamedTuple):
    """What a method says of one round.

    Attributes:
        gain: On the best point, with any violation at its price.
        failed: Whether it saw nothing finite.
        newest: The number of its latest cut.
        sample: What the cuts were taken on.
        surrounds: Whether the cuts may lie on all sides of the solution, so that all are worth
            testing and weighing.
        settled: Whether its points have closed in on the best one from all sides.
        patience: The number of steps before which the run has not stalled.
        leeway: The share of the value by which its cuts may leave the bound open at a solution.
        slack: By how much noise may make each inequality seem violated.
        left: What its noisy gradients show is left to gain, where there is no bound.
    """

    gain: jax.Array
    failed: jax.Array
    newest: jax.Array
    sample: Sample
    surrounds: jax.Array
    settled: jax.Array
    patience: jax.Array
    leeway: jax.Array
    slack: jax.Array
    left: jax.Array


class Method(Protocol):
    """It proposes points, round by round. It never decides when to stop, or what is proven."""

    def capacity(self, size: int) -> int:
        """How many cuts to keep, for so many params."""

    def init(self, search: Search, plan: Plan) -> PyTree: ...

    def advance(self, search: Search, state: PyTree, plan: Plan) -> tuple[Search, PyTree, Report]:
        """Take one round of steps, and put its best point and its cuts into the search."""

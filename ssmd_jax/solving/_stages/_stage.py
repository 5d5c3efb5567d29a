"""One stage: mirror steps and their weighted average, with several stepsizes side by side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core import floats
from ssmd_jax._core.value import PyTree
from ssmd_jax.solving._cuts import Linear
from ssmd_jax.solving._flat_problem import FlatProblem, Sample, rounding
from ssmd_jax.solving._interior import RETRIES, nudged
from ssmd_jax.solving._stages._geometry import Geometry, Stepper
from ssmd_jax.solving._stages._inequalities import Ascent

_MOMENTUM = 0.9
_STEADY = 4  # A mean gradient of so many standard deviations does not come from a minimum.
# The powers of the stepsize's decay and of the average's weights.
_EXACT_POWERS = 2, 8  # Steps that die down end close to a kink, however far they travelled.
_NOISY_POWERS = 0.5, 3  # Noise needs a long mean.


class Anchor(NamedTuple):
    """The best point so far.

    Attributes:
        point: The flat params.
        multipliers: Where λ starts.
        unit: The size of the gradients' entries. Dividing by it keeps their squares in range.
        interior: The point toward which gradients are nudged.
    """

    point: jax.Array
    multipliers: jax.Array
    unit: jax.Array
    interior: jax.Array


class _Mean(NamedTuple):
    """A weighted mean that carries its rounding error along, so that late terms still count."""

    value: jax.Array
    error: jax.Array
    weight: jax.Array

    def added(self, term: jax.Array, weight: jax.Array) -> "_Mean":
        total = self.weight + weight
        change = jnp.where(weight > 0, weight / total * (term - self.value), 0)
        return _Mean(*floats.two_sum(self.value, change + self.error), total)


class Visit(NamedTuple):
    """A point with the Lagrangian's tangent there, at these multipliers."""

    point: jax.Array
    tangent: Linear
    multipliers: jax.Array


class StepsizeRun(NamedTuple):
    """What one stepsize did.

    Attributes:
        move: From its start to the weighted average of its iterates.
        multipliers: The mean of the multipliers, weighted toward the end.
        gradient: The same mean of the Lagrangian's gradients.
        variances: Those of the gradient's entries, then of the point's.
        steady: For each entry, whether its gradient hardly varied, and was not 0.
        held: For each entry, the share of the steps in which the set held it back.
        cut: The weighted mean of its cuts about the anchor: slope, height and multipliers.
        last: Its last visit.
        lost: Whether it ended where no nudge gives a finite gradient.
    """

    move: jax.Array
    multipliers: jax.Array
    gradient: jax.Array
    variances: jax.Array
    steady: jax.Array
    held: jax.Array
    cut: _Mean
    last: Visit
    lost: jax.Array

    def mean_cut(self, start: jax.Array) -> Visit:
        slopes, heights, multipliers = jnp.split(self.cut.value, [start.size, start.size + 1], 1)
        heights = jnp.where(self.cut.weight > 0, heights[:, 0], -jnp.inf)
        return Visit(jnp.broadcast_to(start, slopes.shape), Linear(heights, slopes), multipliers)


class _StageIterate(NamedTuple):
    point: jax.Array
    state: PyTree
    slow_multipliers: jax.Array
    multipliers: jax.Array
    direction: jax.Array
    means: jax.Array
    misses: jax.Array


_Carry = tuple[_StageIterate, StepsizeRun]


class Baseline(NamedTuple):
    """A point next to the anchor, with `FlatProblem.linearize` there on all rows."""

    point: jax.Array
    levels: jax.Array
    jacobian: jax.Array

    def corrected(
        self, problem: FlatProblem, sample: Sample, seen: Visit, levels: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The gradient and the inequalities less the batch's error here, as in SVRG."""
        batch_levels, batch_jacobian = problem.linearize(self.point, sample)
        mix, move = jnp.append(1, seen.multipliers)[:, None], (seen.point - self.point)[None]
        gradient = seen.tangent.slopes - (mix * batch_jacobian).sum(0)
        levels -= batch_levels + (batch_jacobian[1:] * move).sum(1)
        # A batch on which the loss is undefined, such as one without some class, says nothing.
        defined = jnp.isfinite(batch_jacobian.sum() + batch_levels.sum())
        return (
            jnp.where(defined, gradient, 0) + (mix * self.jacobian).sum(0),
            jnp.where(defined, levels, 0) + self.levels + (self.jacobian[1:] * move).sum(1),
        )


class Stage(NamedTuple):
    """What all the runs of one stage share."""

    geometry: Geometry
    stepper: Stepper
    anchor: Anchor
    scale: jax.Array
    baseline: Baseline | None
    ascent: Ascent
    length: jax.Array
    key: jax.Array

    def _step(
        self, count: jax.Array, carry: _Carry, stepsize: jax.Array, index: jax.Array
    ) -> _Carry:
        (at, run), problem, start = carry, self.geometry.problem, self.anchor.point
        done, duration = count.astype(start.dtype), self.length.astype(start.dtype)
        decay, power = _NOISY_POWERS if problem.noisy else _EXACT_POWERS
        x = nudged(at.point, self.anchor.interior, at.misses)
        sample = problem.draw(self.key, count, index)
        value, gradient, levels = problem.lagrangian(x, at.multipliers, sample)
        seen = Visit(x, Linear(value, gradient), at.multipliers)
        if self.baseline is not None:
            gradient, levels = self.baseline.corrected(problem, sample, seen, levels)
        # A fault of XLA's gives a gradient of zero or infinity, which a longer nudge escapes.
        size = jnp.abs(gradient).sum() + 0 * levels.sum()
        defined = size < jnp.inf
        misses = jnp.where(defined & (size > 0), 0, at.misses + 1)
        gradient, levels = jnp.where(defined, gradient, 0), jnp.where(defined, levels, 0)
        total = direction = (
            gradient if self.geometry.proximal else gradient + problem.penalty_slope(x)
        )
        # Momentum gains nothing against noise, and its lag would make the multipliers swing.
        if not problem.noisy and problem.inequalities is None:
            direction += jnp.where(count == 0, 0, _MOMENTUM * (at.direction - total))
        decayed = stepsize * (1 - done / duration) ** decay
        new, state = self.stepper.step(at.point, at.state, direction, decayed)

        observed = jnp.stack(
            [problem.tangent(self.scale, total) / self.anchor.unit, at.point - start]
        )
        surprise, share = observed - at.means, 1 / (done + 1)
        run = run._replace(
            move=run.move + (new - start - run.move) * ((power + 1) / (done + power + 2)),
            multipliers=run.multipliers + (at.multipliers - run.multipliers) * (3 / (done + 3)),
            gradient=run.gradient + (gradient - run.gradient) * (3 / (done + 3)),
            variances=run.variances + (surprise**2 * (1 - share) - run.variances) * share,
            held=run.held + (state != 0).astype(x.dtype) / duration
            if self.geometry.rank
            else run.held,
            lost=~defined & (misses >= jnp.minimum(RETRIES, self.length)),
            last=seen,
        )
        if not problem.stochastic:
            value -= 2 * rounding(value, jnp.abs(gradient * x).sum())
            height, slope = Linear(value, gradient).moved(start - x, problem.strong_convexity)
            weight = jnp.where(misses == 0, ((done + 1) / duration) ** (power // 2), 0)
            run = run._replace(
                cut=run.cut.added(jnp.hstack([slope, height, at.multipliers]), weight)
            )
        both = self.ascent.step(
            at.slow_multipliers, levels, stepsize, duration, noisy=problem.noisy
        )
        return _StageIterate(new, state, *both, direction, at.means + surprise * share, misses), run

    def _begin(self, _: jax.Array) -> _Carry:
        start, first = self.anchor.point, self.anchor.multipliers
        zero, two = jnp.zeros_like(start), jnp.zeros((2, start.size), start.dtype)
        at = _StageIterate(start, self.stepper.init(start), first, first, zero, two, jnp.int32(0))
        none, row = zero[0], jnp.zeros(start.size + 1 + first.size, start.dtype)
        cut, visit = _Mean(row, row, none), Visit(start, Linear(none, zero), first)
        return at, StepsizeRun(zero, first, zero, two, zero != 0, zero, cut, visit, none > 0)

    def run(self, stepsizes: jax.Array) -> StepsizeRun:
        """Run each stepsize from the anchor."""

        def steps(count: jax.Array, carry: _Carry) -> _Carry:
            indices = jnp.arange(len(stepsizes))
            return jax.vmap(self._step, (None, 0, 0, 0))(count, carry, stepsizes, indices)

        start = jax.vmap(self._begin)(stepsizes)
        last, runs = jax.lax.fori_loop(jnp.int32(0), self.length, steps, start)
        steady = jnp.abs(last.means[:, 0]) > _STEADY * jnp.sqrt(runs.variances[:, 0])
        if not self.geometry.problem.noisy:
            return runs._replace(steady=steady)
        # Each run had noise of its own, so a mean with its neighbours has a third of the variance.
        moves = jnp.pad(jnp.where(runs.lost[:, None], jnp.nan, runs.move), ((1, 1), (0, 0)), "edge")
        neighbours = jnp.stack([moves[:-2], moves[1:-1], moves[2:]])
        means = jnp.where(jnp.isfinite(neighbours), neighbours, runs.move[None]).mean(axis=0)
        return runs._replace(steady=steady, move=means)

"""The loop over stages: judge the stepsizes, refit the metric, and restart from the best point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax.solving._flat_problem import Judged, Sample, either, rounding, tamed
from ssmd_jax.solving._interior import nudged
from ssmd_jax.solving._search import Best, Plan, Report, Search
from ssmd_jax.solving._stages._geometry import Factor, Geometry, Metric
from ssmd_jax.solving._stages._inequalities import Ascent, raised_prices, sensitivity
from ssmd_jax.solving._stages._metric_fit import first_scale, refit
from ssmd_jax.solving._stages._stage import Anchor, Baseline, Stage, StepsizeRun
from ssmd_jax.solving._stages._stage_cuts import cuts_of
from ssmd_jax.solving._stages._stepsize_grid import NUM_STEPSIZES, StepsizeGrid

_POLYAK_DIVISOR = 30  # of Polyak's stepsize for an optimum of 0. Only the units need be right.
_FIRST_NUDGE = 1e-3  # of the way to the interior, if the start's own gradient can set no units
_PATIENCE, _PATIENCE_IN_DOUBT = 1000, 10_000  # steps before a stall
_CUTS = 32, 512, 2**20  # the fewest and the most that are kept, and the most floats in them
_LEEWAY = 0.25  # of the value. Means of subgradients cancel too slowly to show a closer gap.


class StagesState(NamedTuple):
    """What passes from stage to stage.

    Attributes:
        unit: The size of the gradients' entries. Dividing by it keeps their squares in range.
        peak: The largest size that each entry of the best point has had.
        num_cuts: How many have been made.
    """

    metric: Metric
    grid: StepsizeGrid
    multipliers: jax.Array
    unit: jax.Array
    peak: jax.Array
    num_cuts: jax.Array


class _Outcome(NamedTuple):
    """A stage that has run. `judged` and `merits` hold its start, and then each run's average."""

    stage: Stage
    factor: Factor
    spare_key: jax.Array
    runs: StepsizeRun
    judged: Judged
    prices: jax.Array
    merits: jax.Array

    @property
    def of_runs(self) -> jax.Array:
        return jnp.where(self.runs.lost, jnp.inf, self.merits[1:])


class Stages(NamedTuple):
    geometry: Geometry

    def capacity(self, size: int) -> int:
        fewest, most, floats = _CUTS
        count = min(4 * size + fewest, most, max(floats // size, fewest))
        return count if self.geometry.problem.has_bound else 1

    def init(self, search: Search, plan: Plan) -> StagesState:
        problem, (x, value, levels) = self.geometry.problem, search.best
        gradient_at = functools.partial(problem.lagrangian, multipliers=0 * levels)
        gradient = gradient_at(x, sample=plan.sample)[1]
        usable = jnp.isfinite(gradient).all() & gradient.any()
        near, draws = x + _FIRST_NUDGE * (plan.interior - x), jnp.arange(NUM_STEPSIZES)
        at = jnp.where(usable & problem.stochastic, x, near)
        others = jax.vmap(lambda k: gradient_at(at, sample=problem.draw(plan.sample.key, k))[1])(
            draws
        )
        gradient = jnp.where(usable, gradient, jnp.nanmean(others, axis=0))
        gradient += jnp.nan_to_num(jax.grad(problem.penalty_at)(x))
        unit = jnp.abs(gradient).max()
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
        scale = first_scale(self.geometry, others / unit)
        guess = jnp.abs(value) / unit / ((scale * gradient / unit) ** 2).sum()
        guess = jnp.where(jnp.isfinite(guess) & (guess > 0), guess, 1) / unit / _POLYAK_DIVISOR
        metric, grid = (
            Metric.diagonal(scale, self.geometry.rank),
            StepsizeGrid(guess, jnp.array(False)),
        )
        return StagesState(metric, grid, 0 * levels, unit, jnp.abs(x), jnp.int32(0))

    def _ascent(
        self, search: Search, state: StagesState, factor: Factor, plan: Plan, key: jax.Array
    ) -> tuple[Ascent, Baseline | None]:
        """The rule for a stage's multipliers, and what reduces the noise of its batches."""
        problem, (x, value, levels), baseline = self.geometry.problem, search.best, None
        x = nudged(x, plan.interior)
        if problem.batch_size is not None and not problem.noisy:
            baseline = Baseline(x, *problem.linearize(x, Sample(key, problem.args)))
        if not levels.size:
            return Ascent.none(levels), baseline
        found = sensitivity(
            self.geometry,
            state.metric.entry_scale(),
            factor,
            x,
            key,
            levels=levels,
            interior=plan.interior,
            jacobian=None if baseline is None else baseline.jacobian,
        )
        slope = jnp.linalg.norm(factor.whiten(search.gradient / state.unit))
        slope = state.unit * jnp.where(slope > 0, slope, 1)
        at = levels, state.multipliers, search.prices
        return Ascent.of(found, *at, slope=slope, value=value, tol=plan.goal.tol), baseline

    def _run(self, search: Search, state: StagesState, plan: Plan) -> _Outcome:
        geometry, problem, metric = self.geometry, self.geometry.problem, state.metric
        anchor = Anchor(search.best.point, state.multipliers, state.unit, plan.interior)
        keys = jax.random.split(jax.random.fold_in(plan.sample.key, plan.done), 4)
        steps_key, judge_key, ascent_key, metric_key = keys
        factor, start = geometry.factor(metric), anchor.point[None]
        ascent, baseline = self._ascent(search, state, factor, plan, ascent_key)
        stepper = geometry.stepper(metric.scale, factor, anchor.point)
        stage = Stage(
            geometry, stepper, anchor, metric.scale, baseline, ascent, plan.length, steps_key
        )
        runs = stage.run(state.grid.stepsizes(problem.noisy))
        averages = jax.vmap(problem.project)(tamed(start + runs.move))
        judged = problem.judge(jnp.concatenate([start, averages]), judge_key, plan.length)
        prices = raised_prices(ascent.prices, runs.multipliers)
        merits = judged.merits(prices, ascent.margins / 2)
        return _Outcome(stage, factor, metric_key, runs, judged, prices, merits - merits[0])

    def _report(
        self, search: Search, plan: Plan, outcome: _Outcome, run: StepsizeRun, newest: jax.Array
    ) -> Report:
        problem, stage, (x, value, levels) = self.geometry.problem, outcome.stage, search.best
        alive, equalities = jnp.isfinite(outcome.of_runs), problem.equalities
        left = stage.ascent.unused(search.multipliers, levels).sum()
        if self.geometry.rank and (equalities is None or not len(equalities)):
            left += jnp.where(run.steady & (run.held == 0), jnp.abs(run.gradient * x), 0).sum()
        unmoved = jnp.abs(search.first_value - value) <= plan.allowance
        return Report(
            gain=-outcome.merits.min(),
            failed=~alive.all() & ~(alive & outcome.runs.move.any(axis=1)).any(),
            newest=newest,
            sample=plan.sample if problem.has_bound else problem.draw(stage.key, plan.length - 1),
            surrounds=jnp.array(True),
            settled=jnp.array(False),
            patience=jnp.where((search.doubt > 0) | unmoved, _PATIENCE_IN_DOUBT, _PATIENCE),
            leeway=jnp.full_like(value, _LEEWAY),
            slack=stage.ascent.uncertain(problem.num_draws(plan.length)),
            left=left,
        )

    def advance(
        self, search: Search, state: StagesState, plan: Plan
    ) -> tuple[Search, StagesState, Report]:
        problem, outcome = self.geometry.problem, self._run(search, state, plan)
        stage, factor, key, runs, (points, values, _, levels), prices, merits = outcome
        best = Best(*(part[merits.argmin()] for part in (points, values, levels)))
        slack = 2 * rounding(best.value)
        slack += 0 if problem.noisy else plan.allowance + 2 * search.resolution
        grid, followed = state.grid.following(outcome.of_runs, slack, problem.noisy)
        run = jax.tree.map(lambda leaf: leaf[followed], runs)
        near = {"centre": points[1 + followed], "peak": state.peak, "prices": prices}
        near["too_long"] = (followed == 0) & (outcome.of_runs[0] > slack + plan.allowance)
        metric, growth = refit(
            self.geometry, state.metric, factor, stage.anchor, run, plan.length, key, **near
        )
        # A run that lost ground is close to unstable, and the next shorter has better multipliers.
        local = jnp.where((outcome.of_runs[followed] > 0) & (followed > 0), followed - 1, followed)
        multipliers, gradient = either(
            jnp.isfinite(outcome.of_runs[local]),
            (runs.multipliers[local], run.gradient),
            (state.multipliers, search.gradient),
        )
        prices, multipliers = stage.ascent.following(
            prices,
            multipliers,
            levels=(levels[0], best.levels),
            value=best.value,
            noisy=problem.noisy,
        )
        search = search._replace(
            best=best, gradient=gradient, multipliers=multipliers, prices=prices
        )
        cuts = cuts_of(problem, search, plan, runs, points[0], points[1:])
        numbers = state.num_cuts + jnp.arange(len(cuts.points), dtype=jnp.int32)
        report = self._report(search, plan, outcome, run, numbers[-1])
        peak, grid = jnp.maximum(state.peak, jnp.abs(best.point)), grid.scaled(growth)
        state = StagesState(metric, grid, multipliers, state.unit, peak, numbers[-1] + 1)
        return search._replace(cuts=search.cuts.added(numbers, cuts)), state, report

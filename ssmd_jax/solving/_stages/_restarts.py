"""The loop over stages: judge the stepsizes, refit the metric, and restart from the best point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core import floats
from ssmd_jax.solving._cuts import Cuts, Linear
from ssmd_jax.solving._flat_problem import Sample, either, norm, polyak, rounding, tamed
from ssmd_jax.solving._interior import nudged
from ssmd_jax.solving._search import Best, Plan, Report, Search
from ssmd_jax.solving._stages._geometry import Factor, Geometry, Metric
from ssmd_jax.solving._stages._inequalities import Ascent, raised_prices, sensitivity
from ssmd_jax.solving._stages._metric_fit import first_scale, refit
from ssmd_jax.solving._stages._stage import Anchor, Baseline, StepsizeRun, run_stage
from ssmd_jax.solving._stages._stepsize_grid import NUM_STEPSIZES, StepsizeGrid

_POLYAK_DIVISOR = 30  # of Polyak's stepsize for an optimum of 0. Only the units need be right.
_FIRST_NUDGE = 1e-3  # of the way to the interior, if the start's own gradient can set no units
_PATIENCE = 1000, 10_000  # steps before a stall: as a rule, and if there is a doubt or a bound
_CUTS = 32, 512, 2**20  # the fewest and the most that are kept, and the most floats in them
_LEEWAY = 0.25  # of the value. Means of subgradients cancel too slowly to show a closer gap.
_NORMAL_MOVE = 1e-2  # of the params' lengths, for the step that finds the set's normal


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
        self,
        search: Search,
        anchor: Anchor,
        metric: Metric,
        factor: Factor,
        plan: Plan,
        key: jax.Array,
    ) -> tuple[Ascent, Baseline | None]:
        """The rule for a stage's multipliers, and what reduces the noise of its batches."""
        problem, (_, value, levels), baseline = self.geometry.problem, search.best, None
        # After a stage with no gain the gradients here may be at fault, so they are taken nearby.
        x = nudged(anchor.point, anchor.interior, jnp.where(search.gains[-1] == 0, plan.done, 0))
        if problem.batch_size is not None and not problem.noisy:
            baseline = Baseline(x, *problem.linearize(x, Sample(key, problem.args)))
        if not levels.size:
            return Ascent.none(levels), baseline
        found = sensitivity(
            self.geometry,
            metric.entry_scale(),
            factor,
            x,
            key,
            levels=levels,
            interior=anchor.interior,
            jacobian=None if baseline is None else baseline.jacobian,
        )
        slope = jnp.linalg.norm(factor.whiten(search.gradient / anchor.unit))
        slope = anchor.unit * jnp.where(slope > 0, slope, 1)
        at = levels, anchor.multipliers, search.prices
        return Ascent.of(found, *at, slope=slope, value=value, tol=plan.goal.tol), baseline

    def _cuts(
        self, search: Search, anchor: Anchor, runs: StepsizeRun, averages: jax.Array, plan: Plan
    ) -> Cuts:
        """Those of a stage. Without a bound there is one, only so that its gradient is tested."""
        problem, (points, tangent, multipliers) = self.geometry.problem, runs.last
        if not problem.has_bound:
            cuts = Cuts(
                points,
                tangent,
                jax.tree.map(jnp.zeros_like, tangent),
                multipliers,
                0 * tangent.heights,
            )
            return jax.tree.map(lambda leaf: leaf[:1], cuts)
        if problem.stochastic:  # A batch's cuts are not exact.
            points, multipliers = nudged(averages, anchor.interior[None]), runs.multipliers
            at_each = jax.vmap(problem.lagrangian, (0, 0, None))
            tangent = Linear(*at_each(points, multipliers, plan.sample)[:2])
        else:
            means = jnp.broadcast_to(anchor.point, points.shape), runs.mean_cut(), runs.multipliers
            both = jax.tree.map(lambda *parts: jnp.concatenate(parts), means, tuple(runs.last))
            points, tangent, multipliers = both
        # The set's normal cancels either a cut's own slope or the mean one. The bound needs both.
        own = (jnp.arange(len(points)) + plan.done) % 2 == 0
        slopes = jnp.nan_to_num(jnp.where(own[:, None], tangent.slopes, search.gradient[None]))
        stepsize = _NORMAL_MOVE * polyak(
            norm(search.lengths), norm(jnp.fmax(search.steepest, jnp.abs(search.gradient)))
        )
        moved = search.best.point[None] - stepsize * slopes
        ends = jax.vmap(problem.proximal_point, (0, None))(moved, stepsize)
        normals = floats.safe_divide(moved - ends, stepsize)
        rest = Linear(
            jax.vmap(problem.penalty_at)(ends) + (normals * (points - ends)).sum(1), normals
        )
        rough = jnp.full(
            len(points),
            floats.safe_divide(float(problem.penalty is not None or not problem.is_box), stepsize),
        )
        return Cuts(points, tangent, rest, multipliers, rough)

    def advance(
        self, search: Search, state: StagesState, plan: Plan
    ) -> tuple[Search, StagesState, Report]:
        geometry, problem, metric = self.geometry, self.geometry.problem, state.metric
        anchor = Anchor(search.best.point, state.multipliers, state.unit, plan.interior)
        keys = jax.random.split(jax.random.fold_in(plan.sample.key, plan.done), 4)
        steps_key, judge_key, ascent_key, metric_key = keys
        factor = geometry.factor(metric)
        ascent, baseline = self._ascent(search, anchor, metric, factor, plan, ascent_key)
        runs = run_stage(
            geometry,
            geometry.stepper(metric.scale, factor, anchor.point),
            anchor,
            scale=metric.scale,
            baseline=baseline,
            ascent=ascent,
            stepsizes=state.grid.stepsizes(problem.noisy),
            length=plan.length,
            key=steps_key,
        )
        averages = jax.vmap(problem.project)(tamed(anchor.point[None] + runs.move))
        judged = problem.judge(
            jnp.concatenate([anchor.point[None], averages]), judge_key, plan.length
        )
        prices = raised_prices(ascent.prices, runs.multipliers)
        merits = judged.merits(prices, ascent.margins / 2)
        merits -= merits[0]
        best = Best(
            *(part[merits.argmin()] for part in (judged.points, judged.values, judged.levels))
        )
        of_runs, slack = jnp.where(runs.lost, jnp.inf, merits[1:]), 2 * rounding(best.value)
        slack += 0 if problem.noisy else plan.allowance + 2 * search.resolution
        grid, followed = state.grid.following(of_runs, slack, problem.noisy)
        run = jax.tree.map(lambda leaf: leaf[followed], runs)
        metric, growth = refit(
            geometry, metric, factor, anchor, run, plan.length, metric_key,
            centre=averages[followed], peak=state.peak, prices=prices,
            too_long=(followed == 0) & (of_runs[0] > slack + plan.allowance),
        )  # fmt: skip
        # A run that lost ground is close to unstable, and the next shorter has better multipliers.
        local = jnp.where((of_runs[followed] > 0) & (followed > 0), followed - 1, followed)
        alive = jnp.isfinite(of_runs)
        multipliers, gradient = either(
            alive[local],
            (runs.multipliers[local], run.gradient),
            (state.multipliers, search.gradient),
        )
        steady = (
            run.steady
            & (run.held == 0)
            & (geometry.rank > 0)
            & (problem.equalities is None or not len(problem.equalities))
        )
        left = (
            ascent.unused(multipliers, best.levels).sum()
            + jnp.where(steady, jnp.abs(run.gradient * best.point), 0).sum()
        )
        prices, multipliers = ascent.following(
            prices,
            multipliers,
            levels=(judged.levels[0], best.levels),
            value=best.value,
            noisy=problem.noisy,
        )
        search = search._replace(
            best=best, gradient=gradient, multipliers=multipliers, prices=prices
        )
        cuts = self._cuts(search, anchor, runs, averages, plan)
        numbers = state.num_cuts + jnp.arange(len(cuts.points), dtype=jnp.int32)
        slow = (
            (best.levels > 0).any()
            | (search.doubt > 0)
            | problem.has_bound
            | (geometry.mirror is not None)
        )
        slow |= jnp.abs(search.first_value - best.value) <= plan.allowance
        report = Report(
            gain=-merits.min(),
            failed=~alive.all() & ~(alive & runs.move.any(axis=1)).any(),
            newest=numbers[-1],
            sample=plan.sample if problem.has_bound else problem.draw(steps_key, plan.length - 1),
            surrounds=jnp.array(True),
            settled=jnp.array(False),
            leeway=jnp.full_like(best.value, _LEEWAY),
            patience=jnp.where(slow, *_PATIENCE[::-1]),
            slack=ascent.uncertain(problem.num_draws(plan.length)),
            left=left,
        )
        peak = jnp.maximum(state.peak, jnp.abs(best.point))
        state = StagesState(
            metric, grid.scaled(growth), multipliers, state.unit, peak, numbers[-1] + 1
        )
        return search._replace(cuts=search.cuts.added(numbers, cuts)), state, report

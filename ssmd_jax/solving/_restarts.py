"""The loop over stages: judge the runs, test their gradients, and restart from the best point."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core.control import in_any_problem
from ssmd_jax._core.progress_bar import ProgressBar
from ssmd_jax._core.value import Number
from ssmd_jax.solving import _ending
from ssmd_jax.solving._cuts import Certifier, capacity, join, rounding
from ssmd_jax.solving._ending import Goal, RestartSearch
from ssmd_jax.solving._flat_problem import Judged, Sample, either, tamed, unless_ended
from ssmd_jax.solving._geometry import Factor, Geometry
from ssmd_jax.solving._gradient_check import LOSS_ROUNDINGS, Visits, verdict_on
from ssmd_jax.solving._inequalities import Ascent, raised_prices, sensitivity
from ssmd_jax.solving._interior import interior_of, landmarks_around, nudged
from ssmd_jax.solving._metric_fit import refit
from ssmd_jax.solving._proof import tightened
from ssmd_jax.solving._solution import RUNNING
from ssmd_jax.solving._stage import Anchor, Baseline, StepsizeRun, run_stage
from ssmd_jax.solving._stepsize_grid import NUM_STEPSIZES
from ssmd_jax.solving._ties import judge_ties

_FIRST_LENGTH = 20
_GROWTH = 4  # Steps so far for each step added to a stage, so that stages grow geometrically.
_FEWEST_STAGES = 200  # Many rows lengthen a stage by at most max_steps over this.
_VISITS_TESTED = 4  # of each run in each stage, if they are not wanted as cuts
_UNTESTED_STEPS = 100  # On a random loss, so short a run spends no values on tests.


def _show(bar: ProgressBar, done: jax.Array, total: jax.Array, value: Number, gap: Number) -> None:
    bar.show(done, total, f"value {float(value):.6g}, gap {float(gap):.2g}")


class RestartSolver(NamedTuple):
    """The parts that stay the same from stage to stage."""

    geometry: Geometry
    certifier: Certifier | None
    goal: Goal

    def _length(self, done: jax.Array) -> jax.Array:
        """Each stage is a quarter longer than the one before, and the last takes what is left."""
        problem, left = self.geometry.problem, jnp.maximum(self.goal.max_steps - done, 1)
        length = _FIRST_LENGTH + jax.lax.div(done, jnp.int32(_GROWTH))
        if problem.batch_size is not None:  # Judging on all rows should not outweigh the steps.
            share = problem.num_rows // (NUM_STEPSIZES * problem.batch_size)
            length += jnp.minimum(share, self.goal.max_steps // _FEWEST_STAGES)
        return jnp.where(left - length < length >> 1, left, length)

    def _visit_ends(self, x: jax.Array, length: jax.Array) -> jax.Array:
        """After how many steps each visit is kept: evenly spaced, from the first to the last."""
        count = max(math.ceil(capacity(x) / NUM_STEPSIZES), 2)
        if self.certifier is None or self.geometry.problem.stochastic:
            count = min(count, _VISITS_TESTED)
        left = np.linspace(1, 0, count, dtype=np.float32) * (length - 1).astype(np.float32)
        return jnp.maximum(length - left.astype(length.dtype), 1)

    def _compared(
        self,
        search: RestartSearch,
        runs: StepsizeRun,
        judged: Judged,
        prices: jax.Array,
        margins: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """The merits less the anchor's, which is the first, and the index of the best point."""
        merits = judged.merits(prices, margins)
        merits = ranked = merits - merits[0]
        if self.geometry.rank and self.geometry.equalities is None:
            # From inside a set, a stepsize far too long may gain by luck, as the edge stops it.
            touched, too_long = runs.held.any(axis=1), jnp.cumsum(merits[2:] > 0) > 0
            lucky = jnp.pad(too_long & touched[1:] & ~touched[1], (2, 0))
            merits = ranked = jnp.where(lucky, jnp.abs(merits), merits)
        if search.prices.size:  # A point that ends the run beats one that gains by a violation.
            final = _ending.proven(judged.values, search, self.goal, self.geometry.problem)
            final &= (judged.levels <= 0).all(axis=1) & jnp.isfinite(merits)
            ranked = jnp.where(final.any() & ~final, jnp.inf, merits)
        return merits, ranked.argmin()

    def _tested(
        self,
        search: RestartSearch,
        runs: StepsizeRun,
        visits: Visits,
        *,
        old_centre: jax.Array,
        averages: jax.Array,
        landmarks: jax.Array,
        ascent: Ascent,
        ends: jax.Array,
        key: jax.Array,
    ) -> RestartSearch:
        """The search with the verdict on a stage's gradients, and with their cuts."""
        certifier, problem, anchor = self.certifier, self.geometry.problem, search.anchor
        if certifier is not None and problem.stochastic:  # A batch's cuts are not exact.
            problem, all_rows = problem._replace(batch_size=None), Sample(key, problem.args)
            points = nudged(averages, anchor.interior[None])
            at_each = jax.vmap(problem.lagrangian, (0, 0, None))
            found = points, *at_each(points, runs.multipliers, all_rows)[:2], runs.multipliers
            visits = Visits(*(part[None] for part in found))
        allowance = self.goal.allowance(search.value)
        lost = LOSS_ROUNDINGS * rounding(search.value, search.first_value)
        lost += LOSS_ROUNDINGS * ascent.cancelled(ascent.prices)
        test = functools.partial(
            verdict_on,
            problem,
            visits,
            landmarks,
            steps=ends - 1,
            key=key,
            negligible=_ending.STALL_GAIN * allowance + lost,
            wanted=search.num_steps > _UNTESTED_STEPS if problem.noisy else True,
        )
        if certifier is None or search.bundle is None:
            return _ending.with_verdict(search, visits, test(jnp.array(False)))
        cuts = search.bundle.cuts
        cuts = join(cuts, runs.cuts()) if certifier.wants_means(old_centre) else cuts
        earlier, margin = certifier.moved(cuts, anchor.point - old_centre), allowance + lost
        visits = visits._replace(values=visits.values - ascent.cancelled(visits.multipliers))
        return tightened(certifier, search, visits, test, earlier, margin=margin, length=ends[-1])

    def _ascent(
        self, search: RestartSearch, factor: Factor, key: jax.Array
    ) -> tuple[Ascent, Baseline | None]:
        """The rule for a stage's multipliers, and what reduces the noise of its batches."""
        problem, anchor, baseline = self.geometry.problem, search.anchor, None
        # After a stage with no gain the gradients here may be at fault, so they are taken nearby.
        misses = jnp.where(search.evidence.gains[-1] == 0, search.num_steps, 0)
        x, scale = nudged(anchor.point, anchor.interior, misses), search.metric.entry_scale()
        if problem.batch_size is not None and not problem.noisy:
            baseline = Baseline(x, *problem.linearize(x, Sample(key, problem.args)))
        if not search.prices.size:
            return Ascent.none(search.prices), baseline
        jacobian = None if baseline is None else baseline.jacobian
        known = {"levels": anchor.levels, "interior": anchor.interior}
        found = sensitivity(self.geometry, scale, factor, x, key, jacobian=jacobian, **known)
        slope = jnp.linalg.norm(factor.whiten(search.gradient / anchor.unit))
        slope = anchor.unit * jnp.where(slope > 0, slope, 1)
        at = anchor.levels, anchor.multipliers, search.prices
        return Ascent.of(found, *at, slope=slope, value=search.value, tol=self.goal.tol), baseline

    def _stage(self, search: RestartSearch, done: jax.Array, key: jax.Array) -> RestartSearch:
        geometry, problem, goal = self.geometry, self.geometry.problem, self.goal
        anchor, metric, length = search.anchor, search.metric, self._length(done)
        steps_key = judge_key = ascent_key = metric_key = key
        if problem.stochastic:
            key = jax.random.fold_in(key, done)
            steps_key, judge_key, ascent_key, metric_key = jax.random.split(key, 4)
        factor, stepsizes = geometry.factor(metric), search.grid.stepsizes(problem.noisy)
        ascent, baseline = self._ascent(search, factor, ascent_key)
        ends = self._visit_ends(anchor.point, length)
        runs, visits = run_stage(
            geometry,
            self.certifier,
            geometry.stepper(metric.scale, factor, anchor.point),
            anchor,
            scale=metric.scale,
            baseline=baseline,
            ascent=ascent,
            starts=search.starts,
            stepsizes=stepsizes,
            ends=ends,
            key=steps_key,
        )

        slight = _ending.sets_no_length(search, jnp.abs(visits.gradients[:, 0]).mean(axis=0), goal)
        around = landmarks_around(anchor.point, metric.entry_scale(), done, slight=slight)
        points = tamed(jnp.concatenate([search.starts + runs.move, around]))
        averages, landmarks = jnp.split(jax.vmap(problem.project)(points), [NUM_STEPSIZES])
        judged = problem.judge(jnp.concatenate([anchor.point[None], averages]), judge_key, length)
        prices = raised_prices(ascent.prices, runs.multipliers)
        merits, best = self._compared(search, runs, judged, prices, ascent.margins / 2)
        x, value, levels = judged.points[best], judged.values[best], judged.levels[best]
        of_runs, allowance = jnp.where(runs.lost, jnp.inf, merits[1:]), goal.allowance(value)
        alive, slack = jnp.isfinite(of_runs), 2 * rounding(value)
        if not problem.noisy:
            slack += allowance + 2 * search.evidence.blur
        # With a proof the shortest stepsize starts elsewhere, so it says nothing about the grid.
        first = int(self.certifier is not None)
        reach = jnp.abs(landmarks[0] - anchor.point)
        unbeaten = _ending.at_start(search, goal) & (merits >= 0).all()
        moves = averages - anchor.point[None]
        tied, too_far = judge_ties(visits, moves, reach=reach, unbeaten=unbeaten)
        earned = jnp.where(too_far, jnp.inf, of_runs)
        grid, followed = search.grid.following(earned, slack, problem.noisy, first)
        run = jax.tree.map(lambda leaf: leaf[followed], runs)
        near = {"centre": averages[followed], "peak": search.evidence.peak, "prices": prices}
        too_long = (followed == first) & (of_runs[first] > slack + allowance)
        fitted, growth = refit(
            geometry,
            metric,
            factor,
            anchor,
            run,
            length,
            metric_key,
            too_long=too_long,
            tied=tied,
            **near,
        )
        # A run that lost ground is close to unstable, and the next shorter has better multipliers.
        local = jnp.where((of_runs[followed] > 0) & (followed > first), followed - 1, followed)
        multipliers, gradient = either(
            alive[local],
            (runs.multipliers[local], run.gradient),
            (anchor.multipliers, search.gradient),
        )
        unused = ascent.unused(multipliers, levels).sum()
        next_prices, multipliers = ascent.following(
            prices, multipliers, levels=(judged.levels[0], levels), value=value, noisy=problem.noisy
        )
        grid, slope = grid.scaled(growth), jnp.abs(visits.gradients[:, followed]).mean(axis=0)
        if geometry.mirror is None:
            scale = fitted.entry_scale()
            natural = (reach / scale).max() / (scale * slope).max()
            grid = grid.recalled(natural, idle=merits[best] >= 0, unbeaten=unbeaten)
        new = search._replace(
            anchor=Anchor(x, multipliers, levels, anchor.unit, interior_of(landmarks)),
            value=value,
            gradient=gradient,
            metric=fitted,
            grid=grid,
            prices=next_prices,
            num_steps=search.num_steps + length,
        )
        seen = {"old_centre": anchor.point, "averages": averages, "landmarks": landmarks}
        priced = ascent._replace(prices=prices)
        new = self._tested(new, runs, visits, ascent=priced, ends=ends, key=steps_key, **seen)

        # The longest run that stayed near the optimum has the best estimate of the least gradient.
        # One beside a run that strayed may have started from there, and its move is the way back.
        indices = np.arange(NUM_STEPSIZES, dtype=np.int32)
        strayed = ~(earned <= jnp.abs(value) + slack) & (indices > followed)
        sane = jnp.maximum(jnp.where(strayed, indices - 2, indices[-1]).min(), followed)
        pull = geometry.pull(metric, search.starts[sane], runs.move[sane])
        pull /= stepsizes[sane] * length.astype(x.dtype) / 3  # The stepsize falls as a square.
        ruined, free = ~(of_runs[followed] <= slack + jnp.abs(value)), run.held == 0
        if geometry.equalities is not None:  # An equality may balance a steady gradient.
            free &= ~geometry.equalities.any(axis=0)
        steady = run.steady & free & (geometry.rank > 0)
        outcome = _ending.Outcome(
            gain=-merits[best],
            failed=~alive.all() & ~(alive & runs.move.any(axis=1)).any(),
            ruined=ruined,
            slope=jnp.where(ruined, 0, slope),
            open_gain=(jnp.abs(pull) * reach).sum(),
            tied=tied,
            violated=ascent.violated(levels, problem.num_draws(length), goal.tol),
            one_sided=steady.any(),
            unspent=unused + jnp.where(steady, jnp.abs(run.gradient * x), 0).sum(),
            cancelled=ascent.cancelled(multipliers),
        )
        starts = jnp.tile(x, (NUM_STEPSIZES, 1))
        if not problem.noisy:
            handed_down = (search.starts[best - 1] != anchor.point).any() & (best > 1)
            onward = (outcome.gain <= allowance) | handed_down
            onward &= ~run.steady.all()  # It met no kink, so longer steps deserve a fair trial.
            starts = search.grid.starts(starts, averages, alive & onward)
        if new.bundle is not None:  # The shortest stepsize tries the point that the cuts favour.
            starts = jnp.concatenate([new.bundle.saddle.point[None], starts[1:]])
        return _ending.with_status(new._replace(starts=starts), outcome, geometry, goal)

    def run(self, search: RestartSearch, key: jax.Array, bar: ProgressBar | None) -> RestartSearch:
        """Take stages until the end."""

        def advance(state: tuple[RestartSearch, jax.Array]) -> tuple[RestartSearch, jax.Array]:
            search, done = state
            search = unless_ended(search.status == RUNNING, self._stage(search, done, key), search)
            done += self._length(done)
            if bar is not None:
                show, gap = functools.partial(_show, bar), _ending.gap_of(search.value, search)
                jax.debug.callback(show, done, self.goal.max_steps, search.value, gap)
            return search, done

        start = search, jnp.zeros((), jnp.int32)
        end, _ = jax.lax.while_loop(
            lambda s: in_any_problem(s[0].status == RUNNING), advance, start
        )
        if bar is not None:
            jax.debug.callback(lambda _: bar.close(), end.num_steps)
        return end

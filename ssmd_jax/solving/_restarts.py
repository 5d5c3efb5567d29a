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
from ssmd_jax.solving import _ending, _inequalities
from ssmd_jax.solving._cuts import Certifier, capacity, join, rounding
from ssmd_jax.solving._ending import Goal, RestartSearch
from ssmd_jax.solving._flat_problem import Judged, Sample, either, tamed, unless_ended
from ssmd_jax.solving._geometry import Geometry
from ssmd_jax.solving._gradient_test import LOSS_ROUNDINGS, Verdict, Visits, tested
from ssmd_jax.solving._interior import interior_of, landmarks_around, nudged
from ssmd_jax.solving._metric_fit import refit
from ssmd_jax.solving._proof import tightened
from ssmd_jax.solving._solution import RUNNING
from ssmd_jax.solving._stage import Anchor, Baseline, StepsizeRun, run_stage
from ssmd_jax.solving._stepsize_grid import NUM_STEPSIZES

_FIRST_LENGTH = 20
_GROWTH = 4  # Steps so far for each step added to a stage, so that stages grow geometrically.
_FEWEST_STAGES = 200  # Many rows lengthen a stage by at most max_steps over this.
_FEWEST_VISITS = 4  # of each run in each stage, whose gradients are tested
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
        count = _FEWEST_VISITS
        if self.certifier is not None and not self.geometry.problem.stochastic:
            count = max(math.ceil(capacity(x) / NUM_STEPSIZES), 2)
        left = np.linspace(1, 0, count, dtype=np.float32) * (length - 1).astype(np.float32)
        return jnp.maximum(length - left.astype(length.dtype), 1)

    def _compared(
        self, search: RestartSearch, runs: StepsizeRun, judged: Judged, merits: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The merits less the anchor's, which is the first, and the index of the best point."""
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
        landmarks: jax.Array,
        ends: jax.Array,
        key: jax.Array,
    ) -> RestartSearch:
        """The search with the verdict on a stage's gradients, and with their cuts."""
        certifier, problem, anchor = self.certifier, self.geometry.problem, search.anchor
        if certifier is not None and problem.stochastic:  # A batch's cuts are not exact.
            problem, all_rows = problem._replace(batch_size=None), Sample(key, problem.args)
            points = nudged(search.starts + runs.move, anchor.interior[None])
            at_each = jax.vmap(problem.lagrangian, (0, 0, None))
            found = points, *at_each(points, runs.multipliers, all_rows)[:2], runs.multipliers
            visits = Visits(*(part[None] for part in found))
        allowance = self.goal.allowance(search.value)
        lost = LOSS_ROUNDINGS * rounding(search.value, search.first_value)

        def test(suspect: jax.Array) -> Verdict:
            fault, wanted = (
                _ending.STALL_GAIN * allowance + lost,
                search.num_steps > _UNTESTED_STEPS,
            )
            options = {
                "negligible": fault,
                "suspect": suspect,
                "wanted": wanted | (not problem.noisy),
            }
            return tested(problem, visits, landmarks, steps=ends - 1, key=key, **options)

        if certifier is None or search.bundle is None:
            verdict = test(jnp.array(False))
        else:
            cuts = search.bundle.cuts
            cuts = cuts if self.geometry.problem.stochastic else join(cuts, runs.cuts())
            options = {
                "earlier": certifier.moved(cuts, anchor.point - old_centre),
                "length": ends[-1],
            }
            search, verdict = tightened(
                certifier, search, visits, test, margin=allowance + lost, **options
            )
        return _ending.with_verdict(search, visits, verdict)

    def _stage(self, search: RestartSearch, done: jax.Array, key: jax.Array) -> RestartSearch:
        geometry, problem, goal = self.geometry, self.geometry.problem, self.goal
        anchor, metric, length = search.anchor, search.metric, self._length(done)
        keys = (
            jax.random.split(jax.random.fold_in(key, done), 4) if problem.stochastic else [key] * 4
        )
        steps_key, judge_key, ascent_key, metric_key = keys
        factor, scale, baseline = geometry.factor(metric), metric.entry_scale(), None
        # After a stage with no gain the gradients here may be at fault, so they are taken nearby.
        near = nudged(anchor.point, anchor.interior, length * (search.evidence.gains[-1] == 0))
        if problem.batch_size is not None and not problem.noisy:
            baseline = Baseline(near, *problem.linearize(near, Sample(judge_key, problem.args)))
        ascent = _inequalities.Ascent.none(search.prices)
        if search.prices.size:
            known = {"count": len(anchor.levels), "jacobian": baseline and baseline.jacobian}
            sensitivity = _inequalities.sensitivity(
                geometry, scale, factor, near, ascent_key, **known
            )
            slope = anchor.unit * jnp.linalg.norm(factor.whiten(search.gradient / anchor.unit))
            ascent = _inequalities.Ascent.of(
                sensitivity,
                anchor.levels,
                anchor.multipliers,
                search.prices,
                slope=jnp.where(slope > 0, slope, anchor.unit),
                value=search.value,
                tol=goal.tol,
            )
        ends, stepsizes = self._visit_ends(near, length), search.grid.stepsizes(problem.noisy)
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

        points = search.starts + runs.move, landmarks_around(anchor.point, scale, done)
        projected = jax.vmap(problem.project)(tamed(jnp.concatenate(points)))
        averages, landmarks = projected[:NUM_STEPSIZES], projected[NUM_STEPSIZES:]
        judged = problem.judge(jnp.concatenate([anchor.point[None], averages]), judge_key, length)
        prices = _inequalities.raised_prices(ascent.prices, runs.multipliers)
        merits, best = self._compared(
            search, runs, judged, judged.merits(prices, ascent.margins / 2)
        )
        x, value, levels = judged.points[best], judged.values[best], judged.levels[best]
        of_runs = jnp.where(runs.lost, jnp.inf, merits[1:])
        alive = jnp.isfinite(of_runs)
        failed = ~alive.all() & ~(alive & runs.move.any(axis=1)).any()

        slack = 2 * rounding(value)
        if not problem.noisy:
            slack += goal.allowance(value) + 2 * search.evidence.blur
        # With a proof the shortest stepsize starts elsewhere, so it says nothing about the grid.
        grid, followed = search.grid.following(
            of_runs, slack, problem.noisy, int(self.certifier is not None)
        )
        run = jax.tree.map(lambda leaf: leaf[followed], runs)
        where = {"centre": averages[followed], "peak": search.evidence.peak, "length": length}
        new_metric, growth = refit(
            geometry, metric, factor, anchor, run, prices=prices, key=metric_key, **where
        )
        multipliers, gradient = either(
            alive.any(), (run.multipliers, run.gradient), (anchor.multipliers, search.gradient)
        )
        new = search._replace(
            anchor=Anchor(x, multipliers, levels, anchor.unit, interior_of(landmarks)),
            value=value,
            gradient=gradient,
            metric=new_metric,
            grid=grid.scaled(growth),
            prices=_inequalities.next_prices(prices, multipliers),
            num_steps=search.num_steps + length,
        )
        where = {"old_centre": anchor.point, "landmarks": landmarks, "ends": ends}
        new = self._tested(
            new, runs._replace(move=averages - search.starts), visits, key=steps_key, **where
        )

        # The longest run that stayed near the optimum has the best estimate of the least gradient.
        sane = jnp.where(
            of_runs <= jnp.abs(value) + slack, np.arange(NUM_STEPSIZES), followed
        ).max()
        pull = geometry.pull(metric, search.starts[sane], runs.move[sane])
        pull /= stepsizes[sane] * length.astype(x.dtype) / 3  # The stepsize falls as a square.
        outcome = _ending.Outcome(
            gain=-merits[best],
            failed=failed,
            slope=jnp.abs(visits.gradients[:, followed]).mean(axis=0),
            open_gain=jnp.abs(pull * (landmarks[0] - anchor.point)).sum(),
            violated=ascent.violated(
                levels, new.prices, problem.num_draws(length), goal.tol, goal.allowance(value)
            ),
        )
        starts = jnp.tile(x, (NUM_STEPSIZES, 1))
        if not problem.noisy:
            handed_down = (search.starts[best - 1] != anchor.point).any() & (best > 1)
            onward = (outcome.gain <= goal.allowance(value)) | handed_down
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

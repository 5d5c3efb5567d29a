"""The loop over stages: judge the runs, test their gradients, and restart from the best point."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core.control import in_any_problem
from ssmd_jax._core.progress_bar import ProgressBar
from ssmd_jax._core.value import Number
from ssmd_jax.solving import _inequalities
from ssmd_jax.solving._bundle import Bundle, tighten
from ssmd_jax.solving._cuts import Certifier, capacity, join, rounding
from ssmd_jax.solving._ending import STALL_GAIN, Evidence, Goal, RestartSearch, gap_of, proven, with_status
from ssmd_jax.solving._flat_problem import FlatProblem, Sample, either, tamed, unless_ended
from ssmd_jax.solving._geometry import Factor, Geometry, Metric
from ssmd_jax.solving._gradient_test import LOSS_ROUNDINGS, Visits, tested
from ssmd_jax.solving._interior import interior_of, landmarks_around, nudged
from ssmd_jax.solving._metric_fit import first_scale, refit
from ssmd_jax.solving._solution import DIVERGED, RUNNING
from ssmd_jax.solving._stage import Anchor, Baseline, StepsizeRun, run_stage
from ssmd_jax.solving._stepsize_grid import NUM_STEPSIZES, StepsizeGrid

_FIRST_LENGTH = 20
_GROWTH = 4  # Steps so far for each step added to a stage, so that stages grow geometrically.
_FEWEST_STAGES = 200  # Many rows lengthen a stage by at most max_steps over this.
_POLYAK_DIVISOR = 30  # of Polyak's stepsize for an optimum of 0. Only the units need be right.
_FIRST_NUDGE = 1e-3  # of the way to the interior, if the start's gradient can set no units
_FEWEST_VISITS = 4  # of each run in each stage, whose gradients are tested
_UNTESTED_STEPS = 100  # On a random loss, so short a run spends no values on tests.
_VANISHED = 2  # in roundings of the params


def _show(bar: ProgressBar, done: jax.Array, total: jax.Array, value: Number, gap: Number) -> None:
    bar.show(done, total, f"value {float(value):.6g}, gap {float(gap):.2g}")


def projected_start(problem: FlatProblem, params: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The projection, and an interior point. The second pass has its landmarks about the first."""

    def project(_: jax.Array, points: jax.Array) -> jax.Array:
        around = tamed(landmarks_around(points[0], jnp.ones_like(params), 0)[:2])
        return jax.vmap(problem.project)(jnp.concatenate([points[:1], around]))

    points = jax.lax.fori_loop(0, 2, project, jnp.stack([params] * 3))
    return points[0], interior_of(points[1:])


class RestartSolver(NamedTuple):
    """The parts that stay the same from stage to stage."""

    geometry: Geometry
    certifier: Certifier | None
    goal: Goal

    def start(self, x: jax.Array, interior: jax.Array, count: int, key: jax.Array) -> RestartSearch:
        """The search before its first stage, with `count` inequalities."""
        problem, zeros = self.geometry.problem, jnp.zeros(count, x.dtype)
        near = x + _FIRST_NUDGE * (interior - x)
        on_all_rows = functools.partial(problem.lagrangian, multipliers=zeros, sample=Sample(key, problem.args))
        if problem.stochastic:
            value, gradient, levels = on_all_rows(x)
            useful = jnp.isfinite(gradient).all() & gradient.any()
            at = jnp.where(useful, x, near)
            on_draw = jax.vmap(lambda k: problem.lagrangian(at, zeros, problem.draw(key, k))[1])
            gradients = on_draw(jnp.arange(NUM_STEPSIZES))
            gradient = jnp.where(useful, gradient, jnp.nanmean(gradients, axis=0))
        else:
            (value, _), (gradient, other), (levels, _) = jax.vmap(on_all_rows)(jnp.stack([x, near]))
            gradient = jnp.where(jnp.isfinite(gradient).all() & gradient.any(), gradient, other)
            gradients = gradient[None]
        value += problem.penalty_at(x) + 0 * x.sum()
        if problem.penalty is not None:
            gradient += jnp.nan_to_num(jax.grad(problem.penalty_at)(x))
        unit = jnp.abs(gradient).max()
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
        scale = first_scale(self.geometry, gradients / unit)
        guess = jnp.abs(value) / unit / ((scale * gradient / unit) ** 2).sum()
        guess = jnp.where(jnp.isfinite(guess) & (guess > 0), guess, 1) / unit / _POLYAK_DIVISOR
        return RestartSearch(
            anchor=Anchor(x, zeros, levels, unit, interior),
            value=value,
            first_value=value,
            gradient=gradient,
            starts=jnp.tile(x, (NUM_STEPSIZES, 1)),
            metric=Metric.diagonal(scale, self.geometry.rank),
            grid=StepsizeGrid(guess, jnp.array(False)),
            prices=zeros,
            sizes=zeros,
            noise=zeros,
            bundle=None if self.certifier is None else Bundle.empty(x),
            evidence=Evidence.none(x),
            num_steps=jnp.int32(0),
            status=jnp.where(jnp.isfinite(value + levels.sum()), RUNNING, jnp.int32(DIVERGED)),
        )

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

    def _ascent(
        self, search: RestartSearch, factor: Factor, x: jax.Array, baseline: Baseline | None, key: jax.Array
    ) -> _inequalities.Ascent:
        geometry, anchor, none = self.geometry, search.anchor, search.prices
        if not none.size:
            return _inequalities.Ascent(_inequalities.Sensitivity(*[none] * 4), none, none, none, False)
        known = {"count": len(anchor.levels), "jacobian": baseline and baseline.jacobian}
        sensitivity = _inequalities.sensitivity(geometry, search.metric.entry_scale(), factor, x, key, **known)
        slope = jnp.linalg.norm(factor.whiten(search.gradient / anchor.unit))
        slope = anchor.unit * jnp.where(slope > 0, slope, 1)
        first = _inequalities.first_prices(slope, sensitivity.response)
        prices = jnp.where(search.prices > 0, search.prices, first)
        active = (anchor.levels > 0) | (anchor.multipliers > _inequalities.SLACK * prices)
        value, tol = search.value, self.goal.tol
        margins = _inequalities.margins(sensitivity.size, anchor.multipliers, value, tol)
        coupling = _inequalities.coupling(sensitivity.direction, active)
        return _inequalities.Ascent(sensitivity, prices, margins, coupling, geometry.problem.noisy)

    def _tested(
        self,
        old: RestartSearch,
        new: RestartSearch,
        runs: StepsizeRun,
        visits: Visits,
        sample_of: Callable[[jax.Array, jax.Array], Sample],
        landmarks: jax.Array,
        length: jax.Array,
    ) -> RestartSearch:
        """`new` with the verdict on the gradients, and with the cuts of those that pass."""
        certifier, problem, centre = self.certifier, self.geometry.problem, new.anchor.point
        allowance, suspect = self.goal.allowance(new.value), old.evidence.suspect
        lost = LOSS_ROUNDINGS * rounding(new.value, new.first_value)
        nonzero = visits.gradients.any(-1)
        if certifier is not None and old.bundle is not None:
            about_centre = functools.partial(certifier.cuts, centre=centre)
            seen = jax.vmap(about_centre)(*(jax.lax.collapse(part, 0, 2) for part in visits[:3]))
            earlier = old.bundle.cuts if problem.stochastic else join(old.bundle.cuts, runs.cuts())
            earlier = certifier.moved(earlier, centre - old.anchor.point)
            ceiling = new.value + allowance + lost
            if certifier.geometry.proximal:
                ceiling -= problem.penalty_at(centre)
            ceiling = jnp.where((new.anchor.levels <= 0).all(), ceiling, jnp.inf)
            above = (seen.heights > ceiling) & (seen.heights < jnp.inf) & nonzero.ravel()
            outdated = ((earlier.heights > ceiling) & (earlier.heights < jnp.inf)).any()
            suspect |= above.any() | outdated
        options = {"negligible": STALL_GAIN * allowance + lost, "suspect": suspect}
        wanted = old.num_steps >= _UNTESTED_STEPS if problem.noisy else True
        verdict = tested(problem, visits, sample_of, landmarks, wanted=wanted, **options)
        # A run steps over a gradient of zeros, unless that is all it gets.
        misleading = verdict.failed & (nonzero | ~nonzero.any())
        near = visits.values - new.first_value <= jnp.abs(new.first_value) + jnp.abs(new.value)
        faults = old.evidence.faults + (misleading & near).sum(dtype=jnp.int32)
        evidence = new.evidence._replace(suspect=verdict.suspect, faults=faults)
        if certifier is None or old.bundle is None:
            return new._replace(evidence=evidence)

        confirmed = (verdict.confirmed & ~verdict.failed).ravel()
        passed = confirmed | (nonzero & ~verdict.suspect).ravel()
        # Once the loss is suspect, cuts that were not confirmed one by one are dropped.
        trusted, kept = ~verdict.suspect | old.evidence.suspect, len(old.bundle.cuts.heights)
        earlier = earlier.only(jnp.where(np.arange(len(earlier.heights)) < kept, trusted, ~verdict.suspect))
        refuted = (above & confirmed).any() | (outdated & old.evidence.suspect & False)
        saddle = old.bundle.saddle
        saddle = saddle._replace(bound=jnp.where(trusted & ~outdated, saddle.bound, -jnp.inf))
        cuts = join(earlier, seen.only(passed))
        where = {"centre": centre, "scale": new.metric.entry_scale(), "effort": length}
        bundle = tighten(certifier, saddle, cuts.only(cuts.heights <= ceiling), **where)
        return new._replace(bundle=bundle, evidence=evidence._replace(refuted=evidence.refuted | refuted))

    def _stage(self, search: RestartSearch, done: jax.Array, length: jax.Array, key: jax.Array) -> RestartSearch:
        geometry, problem, anchor, goal = self.geometry, self.geometry.problem, search.anchor, self.goal
        steps_key = judge_key = ascent_key = metric_key = key
        if problem.stochastic:
            steps_key, judge_key, ascent_key, metric_key = jax.random.split(jax.random.fold_in(key, done), 4)
        factor, scale = geometry.factor(search.metric), search.metric.scale
        # A stage that gained nothing is followed by one that takes these gradients elsewhere.
        near, baseline = nudged(anchor.point, anchor.interior, length * (search.evidence.gains[-1] == 0)), None
        if problem.batch_size is not None and not problem.noisy:
            baseline = Baseline(near, *problem.linearize(near, Sample(judge_key, problem.args)))
        ascent = self._ascent(search, factor, near, baseline, ascent_key)
        ends, stepsizes = self._visit_ends(near, length), search.grid.stepsizes(problem.noisy)
        runs, visits = run_stage(
            geometry,
            self.certifier,
            geometry.stepper(scale, factor, anchor.point),
            anchor,
            scale=scale,
            baseline=baseline,
            ascent=ascent,
            starts=search.starts,
            stepsizes=stepsizes,
            ends=ends,
            key=steps_key,
        )

        around = landmarks_around(anchor.point, search.metric.entry_scale(), done)
        points = jax.vmap(problem.project)(tamed(jnp.concatenate([search.starts + runs.move, around])))
        averages, landmarks = points[:NUM_STEPSIZES], points[NUM_STEPSIZES:]
        judged = problem.judge(jnp.concatenate([anchor.point[None], averages]), judge_key, length)
        prices = _inequalities.raised_prices(ascent.prices, runs.multipliers)
        merits = judged.merits(prices, ascent.margins / 2)
        changes = merits - merits[0]
        # On a bounded set a stepsize that is far too long can gain by luck, and end on the edge.
        lucky = jnp.append(False, runs.held.any(axis=1)) & (changes < 0)
        merits = jnp.where(lucky, changes / 2, changes) if geometry.rank else changes
        of_runs = jnp.where(runs.lost, jnp.inf, merits[1:])
        if prices.size:  # A point that would end the run beats one that gains by a slight violation.
            final = proven(judged.values, search, goal, problem) & (judged.levels <= 0).all(axis=1)
            final &= jnp.isfinite(merits)
            best = jnp.where(final.any() & ~final, jnp.inf, merits).argmin()
        else:
            best = merits.argmin()
        x, value, alive = judged.points[best], judged.values[best], jnp.isfinite(of_runs)
        failed = ~alive.all() & ~(alive & runs.move.any(axis=1)).any()

        slack = 2 * rounding(value) + (0 if problem.noisy else goal.allowance(value))
        grid, followed = search.grid.following(of_runs, slack, problem.noisy)
        run = jax.tree.map(lambda leaf: leaf[followed], runs)
        where = {"centre": averages[followed], "peak": search.evidence.peak, "prices": prices, "length": length, "key": metric_key}
        metric, growth = refit(geometry, search.metric, factor, anchor, run, **where)
        multipliers, gradient = either(
            alive.any(), (run.multipliers, run.gradient), (anchor.multipliers, search.gradient)
        )
        gain = jnp.where(search.evidence.vanished, 0, -changes[best])
        peak, slope = jnp.maximum(search.evidence.peak, jnp.abs(x)), visits.gradients[-1, followed]
        if problem.penalty is not None:
            slope = jnp.abs(slope) + jnp.abs(jax.grad(problem.penalty_at)(x))
        blur = _VANISHED * rounding(slope * peak).sum()
        vanished = (jnp.abs(value) <= blur) & (blur < jnp.inf) | search.evidence.vanished & (value >= 0)
        starts = jnp.tile(x, (NUM_STEPSIZES, 1))
        if not problem.noisy:
            stuck = gain <= goal.allowance(value)
            onward = stuck | (search.starts[best - 1] != anchor.point).any() & (best > NUM_STEPSIZES // 2)
            starts = search.grid.starts(starts, averages, alive & onward)
        new = search._replace(
            anchor=Anchor(x, multipliers, judged.levels[best], anchor.unit, interior_of(landmarks)),
            value=value,
            gradient=gradient,
            starts=starts,
            metric=metric,
            grid=grid.scaled(growth),
            prices=_inequalities.next_prices(prices, multipliers),
            sizes=ascent.sensitivity.size,
            noise=ascent.sensitivity.noise / jnp.sqrt(problem.num_draws(length).astype(x.dtype)),
            evidence=search.evidence._replace(peak=peak, vanished=vanished, unexplained=0*value),
            num_steps=search.num_steps + length,
        )

        def sample_of(visit: jax.Array, run: jax.Array) -> Sample:
            return problem.draw(steps_key, ends[visit] - 1, run)

        if self.certifier is not None and problem.stochastic:  # A batch's cuts are not exact.
            all_rows, near = Sample(key, problem.args), nudged(averages, new.anchor.interior[None])
            values, gradients, _ = jax.vmap(problem.lagrangian, (0, None, None))(near, multipliers, all_rows)
            visits = Visits(near[None], values[None], gradients[None], jnp.tile(multipliers, (1, NUM_STEPSIZES, 1)))
            sample_of = lambda visit, run: all_rows
        new = self._tested(search, new, runs, visits, sample_of, landmarks, length)
        if new.bundle is not None:  # The shortest stepsize tries the point that the cuts favour.
            new = new._replace(starts=new.starts.at[0].set(new.bundle.saddle.point))
        import os
        if os.environ.get("DBG"):
            jax.debug.print("{n} v={v:.5e} best={b} fol={f} a={a:.1e} sc={s:.1e} shr={k:.1e} held={h} |x|={x:.1e} un={u:.1e} {m}", n=new.num_steps, v=value, b=best-1, f=followed, a=grid.middle, s=metric.scale.min(), k=metric.shrink.min(initial=1), h=(run.held>.5).sum(), x=jnp.abs(x).max(), m=merits[1:], u=new.evidence.unexplained)
        return with_status(new, geometry, goal, gain=gain, failed=failed)

    def run(self, search: RestartSearch, key: jax.Array, bar: ProgressBar | None) -> RestartSearch:
        """Take stages until the end."""

        def advance(state: tuple[RestartSearch, jax.Array]) -> tuple[RestartSearch, jax.Array]:
            search, done = state
            length = self._length(done)
            search = unless_ended(search.status == RUNNING, self._stage(search, done, length, key), search)
            if bar is not None:
                show, gap = functools.partial(_show, bar), gap_of(search.value, search)
                jax.debug.callback(show, done + length, self.goal.max_steps, search.value, gap)
            return search, done + length

        start = search, jnp.zeros((), jnp.int32)
        end, _ = jax.lax.while_loop(
            lambda s: in_any_problem(s[0].status == RUNNING), advance, start
        )
        if bar is not None:
            jax.debug.callback(lambda _: bar.close(), end.num_steps)
        return end

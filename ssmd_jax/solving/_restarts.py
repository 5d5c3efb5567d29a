"""The loop over stages: judge the runs, restart from the best, and decide when to stop."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core.control import in_any_problem
from ssmd_jax._core.progress_bar import ProgressBar
from ssmd_jax._core.value import Number
from ssmd_jax.solving import _inequalities
from ssmd_jax.solving._bundle import Bundle, tighten
from ssmd_jax.solving._cuts import Certifier, CutPoints, join, rounding
from ssmd_jax.solving._flat_problem import Sample, either
from ssmd_jax.solving._geometry_choice import GeometryChoice, Metric
from ssmd_jax.solving._interior_point import Start
from ssmd_jax.solving._metric_fit import first_metric, refit
from ssmd_jax.solving._solution import CERTIFIED, DIVERGED, OUT_OF_STEPS, RUNNING, STALLED
from ssmd_jax.solving._stage import Anchor, StepsizeRun, run_stage
from ssmd_jax.solving._stepsize_grid import NUM_STEPSIZES, StepsizeGrid

_FIRST_LENGTH = 20
_WINDOW = 6
"""The stages over which progress is measured. They hold three quarters of all steps so far."""
_FEWEST_TO_STALL = 1000
_FEWEST_IN_DOUBT = 10_000
"""Replaces `_FEWEST_TO_STALL` if there is a gap or a violation, or the user fixed the mirror."""
_MOST_FAILURES = 3
_GROWTH = 4  # Steps so far for each step added to a stage, so that stages grow geometrically.
_FEWEST_STAGES = 200  # Many rows lengthen a stage by at most max_steps over this.
_POLYAK_DIVISOR = 30  # of Polyak's stepsize for an optimum of 0. Only the units need be right.
_STALL_GAIN, _STALL_GAP = 0.1, 0.9  # A stall gains under this much of tol, and keeps this of a gap.
_PENALTY_ALLOWANCE = 0.8  # With a penalty, the rest of tol is kept to pay for exact zeros.
_FEWEST_WITH_PENALTY = 500  # The zeros take this many steps to show.
_LOSS_ROUNDINGS = 16  # A loss may lose digits inside, so a cut may be this far above it.


class Goal(NamedTuple):
    """When to stop."""

    tol: Number
    atol: Number
    max_steps: Number

    def allowance(self, value: jax.Array) -> jax.Array:
        return self.tol * jnp.abs(value) + self.atol


class Progress(NamedTuple):
    """What the latest stages achieved, by which a stall is detected.

    Attributes:
        gains: How much each of the latest stages improved on its start.
        gaps: The gap after each.
        failures: The stages in a row in which every stepsize that moved gave NaN.
    """

    gains: jax.Array
    gaps: jax.Array
    failures: jax.Array
    num_steps: jax.Array


class RestartSearch(NamedTuple):
    """What passes from stage to stage.

    Attributes:
        anchor: The best point so far.
        value: The loss plus the penalty there.
        first_value: The same at the start.
        gradient: The Lagrangian's mean gradient near it.
        prices: What a unit of each violation costs, or 0 before the first stage.
        sizes: The size of each inequality's terms.
        refuted: Whether a cut was seen above the loss, so that none can be trusted.
    """

    anchor: Anchor
    value: jax.Array
    first_value: jax.Array
    gradient: jax.Array
    metric: Metric
    grid: StepsizeGrid
    prices: jax.Array
    sizes: jax.Array
    bundle: Bundle | None
    refuted: jax.Array
    progress: Progress
    status: jax.Array


def gap_of(value: jax.Array, search: RestartSearch) -> jax.Array:
    if search.bundle is None:
        return jnp.full_like(value, jnp.inf)
    gap = jnp.maximum(value - search.bundle.saddle.bound, 0)
    return jnp.where(jnp.isfinite(value) & ~search.refuted, gap, jnp.inf)


def _show(bar: ProgressBar, done: jax.Array, total: jax.Array, value: Number, gap: Number) -> None:
    bar.show(done, total, f"value {float(value):.6g}, gap {float(gap):.2g}")


class RestartSolver(NamedTuple):
    """The parts that stay the same from stage to stage."""

    geometry: GeometryChoice
    certifier: Certifier | None
    goal: Goal
    interior: jax.Array

    def start(self, at: Start, key: jax.Array) -> RestartSearch:
        problem, (x, value, gradient, levels) = self.geometry.problem, at
        zeros = jnp.zeros_like(levels)
        value += problem.penalty_at(x)
        slope = gradient + jnp.nan_to_num(jax.grad(problem.penalty_at)(x))
        unit = jnp.abs(slope).max()
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
        gradients = gradient[None]
        if problem.stochastic:
            on_draw = jax.vmap(lambda k: problem.lagrangian(x, zeros, problem.draw(key, k))[1])
            gradients = on_draw(jnp.arange(NUM_STEPSIZES))
        metric = first_metric(self.geometry, x, gradients / unit)
        guess = jnp.abs(value) / unit / (metric.whiten(slope / unit) ** 2).sum()
        guess = jnp.where(jnp.isfinite(guess) & (guess > 0), guess, 1) / unit / _POLYAK_DIVISOR
        unknown, none = jnp.full(_WINDOW, jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
        defined = jnp.isfinite(value + levels.sum())
        return RestartSearch(
            anchor=Anchor(x, zeros, levels, unit),
            value=value,
            first_value=value,
            gradient=slope,
            metric=metric,
            grid=StepsizeGrid(guess, jnp.array(False)),
            prices=zeros,
            sizes=zeros,
            bundle=None if self.certifier is None else Bundle.empty(x),
            refuted=jnp.array(False),
            progress=Progress(unknown, unknown, none, none),
            status=jnp.where(defined, RUNNING, DIVERGED).astype(jnp.int32),
        )

    def _length(self, done: jax.Array) -> jax.Array:
        """Each stage is a quarter longer than the one before, and the last takes what is left."""
        problem, left = self.geometry.problem, jnp.maximum(self.goal.max_steps - done, 1)
        length = _FIRST_LENGTH + done // _GROWTH
        if problem.batch_size is not None:  # Judging on all rows should not outweigh the steps.
            share = problem.num_rows // (NUM_STEPSIZES * problem.batch_size)
            length += jnp.minimum(share, self.goal.max_steps // _FEWEST_STAGES)
        return jnp.where(left - length < length // 2, left, length)

    def _ascent(
        self, search: RestartSearch, jacobian: jax.Array | None, key: jax.Array
    ) -> _inequalities.Ascent:
        geometry, anchor, metric = self.geometry, search.anchor, search.metric
        sensitivity = _inequalities.sensitivity(
            geometry, metric, anchor.point, key, count=len(anchor.levels), jacobian=jacobian
        )
        tangent = geometry.tangent(metric, search.gradient / anchor.unit)
        slope = jnp.linalg.norm(metric.whiten(tangent))
        slope = anchor.unit * jnp.where(slope > 0, slope, 1)
        first = _inequalities.first_prices(slope, sensitivity.response)
        prices = jnp.where(search.prices > 0, search.prices, first)
        active = (anchor.levels > 0) | (anchor.multipliers > _inequalities.SLACK * prices)
        value, tol = search.value, self.goal.tol
        margins = _inequalities.margins(sensitivity.size, anchor.multipliers, value, tol)
        coupling = _inequalities.coupling(sensitivity.direction, active)
        return _inequalities.Ascent(sensitivity, prices, margins, coupling, geometry.problem.noisy)

    def _tightened(
        self,
        old: RestartSearch,
        new: RestartSearch,
        runs: StepsizeRun,
        followed: jax.Array,
        points: jax.Array,
        length: jax.Array,
        key: jax.Array,
    ) -> RestartSearch:
        """`new` with the cuts of the judged points, and those of the steps if exact."""
        certifier, problem, centre = self.certifier, self.geometry.problem, new.anchor.point
        if certifier is None or old.bundle is None:
            return new
        lagrangian = jax.vmap(problem.lagrangian, (0, None, None))
        values, gradients, _ = lagrangian(points, new.anchor.multipliers, Sample(key, problem.args))
        cuts = certifier.cuts(CutPoints(points, values, gradients), centre)
        move = centre - old.anchor.point
        if runs.cut is not None:
            # Long steps meet pieces of the loss that the best run never sees.
            def thinned(steps: jax.Array) -> jax.Array:
                return jnp.concatenate([steps[followed, ::2], *steps[2:, ::8]])

            along = certifier.cuts(jax.tree.map(thinned, runs.cut_points), centre)
            cuts = join(cuts, along, certifier.moved(runs.cut, move))
        bundle = old.bundle._replace(cuts=certifier.moved(old.bundle.cuts, move))
        heights = join(bundle.cuts, cuts).heights
        highest = heights.max(where=jnp.isfinite(heights), initial=-jnp.inf)
        if certifier.geometry.proximal:
            highest += problem.penalty_at(centre)
        lost = _LOSS_ROUNDINGS * rounding(new.value, new.first_value)
        margin = self.goal.allowance(new.value) + lost
        above = (highest > new.value + margin) & (new.anchor.levels <= 0).all()
        bundle = tighten(certifier, bundle, cuts, centre=centre, metric=new.metric, effort=length)
        return new._replace(bundle=bundle, refuted=new.refuted | above)

    def _proven(self, value: jax.Array, search: RestartSearch) -> jax.Array:
        gap, allowance = gap_of(value, search), self.goal.allowance(value)
        if self.geometry.problem.penalty is None:
            return gap <= allowance
        settled = search.progress.num_steps >= _FEWEST_WITH_PENALTY
        return (gap <= _PENALTY_ALLOWANCE * allowance) & settled

    def _with_status(
        self, search: RestartSearch, gain: jax.Array, failed: jax.Array, length: jax.Array
    ) -> RestartSearch:
        """Record a stage, and set the status."""
        goal, before, (x, _, levels, _) = self.goal, search.progress, search.anchor
        gap = gap_of(search.value, search)
        progress = Progress(
            jnp.append(before.gains[1:], gain),
            jnp.append(before.gaps[1:], gap),
            jnp.where(failed, before.failures + 1, 0),
            before.num_steps + length,
        )
        size = jnp.abs(search.value) + (search.prices * jnp.maximum(levels, 0)).sum()
        stalled = progress.gains.sum() <= _STALL_GAIN * goal.allowance(size)
        stalled &= ~(gap < _STALL_GAP * before.gaps[0])
        spent = progress.num_steps >= goal.max_steps
        unbounded = jnp.abs(x).max() > float(jnp.finfo(x.dtype).max) ** 0.5
        search = search._replace(progress=progress)
        in_doubt = jnp.isfinite(gap) | (levels > 0).any() | (self.geometry.mirror is not None)
        patience = jnp.where(in_doubt, _FEWEST_IN_DOUBT, _FEWEST_TO_STALL)
        reasons = {
            CERTIFIED: self._proven(search.value, search) & (levels <= 0).all(),
            DIVERGED: unbounded | (progress.failures >= _MOST_FAILURES) | (failed & spent),
            STALLED: stalled & ~failed & (progress.num_steps >= patience),
            OUT_OF_STEPS: spent,
        }
        status = jnp.select(list(reasons.values()), list(reasons), RUNNING).astype(jnp.int32)
        return search._replace(status=status)

    def _stage(self, search: RestartSearch, length: jax.Array, key: jax.Array) -> RestartSearch:
        geometry, problem, anchor = self.geometry, self.geometry.problem, search.anchor
        steps_key, judge_key, ascent_key, metric_key = jax.random.split(key, 4)
        jacobian = None
        if problem.batch_size is not None and not problem.noisy:
            _, jacobian = problem.linearize(anchor.point, Sample(judge_key, problem.args))
        ascent = self._ascent(search, jacobian, ascent_key)
        runs = run_stage(
            geometry,
            self.certifier,
            search.metric,
            anchor,
            interior=self.interior,
            jacobian=jacobian,
            ascent=ascent,
            stepsizes=search.grid.stepsizes(problem.noisy),
            length=length,
            key=steps_key,
        )

        # The candidates are the start, then the runs' answers, then the point that the cuts favour.
        proposed = [] if search.bundle is None else [search.bundle.saddle.point[None]]
        points = jax.vmap(problem.project)(jnp.concatenate([runs.average, *proposed]))
        judged = problem.judge(jnp.concatenate([anchor.point[None], points]), judge_key, length)
        prices = _inequalities.raised_prices(ascent.prices, runs.multipliers)
        merits = judged.merits(prices, ascent.margins / 2)
        # A point that would end the run beats one that gains a little by a slight violation.
        final = self._proven(judged.values, search) & (judged.levels <= 0).all(axis=1)
        final &= jnp.isfinite(merits)
        best = jnp.where(final.any() & ~final, jnp.inf, merits).argmin()
        of_runs = merits[1 : NUM_STEPSIZES + 1]
        value, alive = judged.values[best], jnp.isfinite(of_runs)
        failed = ~alive.all() & ~(alive & (runs.average != anchor.point[None]).any(axis=1)).any()

        slack = 2 * rounding(value) + (0 if problem.noisy else self.goal.allowance(value))
        grid, followed = search.grid.following(of_runs, slack, problem.noisy)
        run = jax.tree.map(lambda leaf: leaf[followed], runs)
        metric, growth = refit(
            geometry, search.metric, anchor, run, prices=prices, length=length, key=metric_key
        )
        multipliers, gradient = either(
            alive.any(), (run.multipliers, run.gradient), (anchor.multipliers, search.gradient)
        )
        new = search._replace(
            anchor=Anchor(judged.points[best], multipliers, judged.levels[best], anchor.unit),
            value=value,
            gradient=gradient,
            metric=metric,
            grid=grid.scaled(growth),
            prices=_inequalities.next_prices(prices, multipliers),
            sizes=ascent.sensitivity.size,
        )
        new = self._tightened(search, new, runs, followed, judged.points, length, judge_key)
        return self._with_status(new, merits[0] - merits[best], failed, length)

    def run(self, search: RestartSearch, key: jax.Array, bar: ProgressBar | None) -> RestartSearch:
        """Take stages until the end."""

        def advance(state: tuple[RestartSearch, jax.Array]) -> tuple[RestartSearch, jax.Array]:
            search, done = state
            length = self._length(done)
            new = self._stage(search, length, jax.random.fold_in(key, done))
            search = either(search.status == RUNNING, new, search)
            if bar is not None:
                show, gap = functools.partial(_show, bar), gap_of(search.value, search)
                jax.debug.callback(show, done + length, self.goal.max_steps, search.value, gap)
            return search, done + length

        start = search, jnp.zeros((), jnp.int32)
        end, _ = jax.lax.while_loop(
            lambda s: in_any_problem(s[0].status == RUNNING), advance, start
        )
        if bar is not None:
            jax.debug.callback(lambda _: bar.close(), end.progress.num_steps)
        return end

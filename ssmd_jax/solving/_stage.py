"""One stage: the `ssmd` chain from one start, with several stepsizes side by side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import averaging, bounds
from ssmd_jax._core import floats
from ssmd_jax.solving._cuts import Certifier, CutPoints, Cuts
from ssmd_jax.solving._flat_problem import FlatProblem, Sample, flat
from ssmd_jax.solving._geometry_choice import GeometryChoice, Metric
from ssmd_jax.solving._inequalities import Ascent
from ssmd_jax.solving._interior_point import toward
from ssmd_jax.transforms import averaged_params

_MOMENTUM = 0.9
# The powers of the stepsize's decay and of the average's weights.
_EXACT_POWERS = 2, 8  # Steps that die down end close to a kink, however far they travelled.
_NOISY_POWERS = 0.5, 3  # Noise needs a long mean.


class Anchor(NamedTuple):
    """The start of a stage.

    Attributes:
        point: The flat params.
        multipliers: Where λ starts.
        levels: The inequalities there.
        unit: The size of the gradients' entries. Dividing by it keeps their squares in range.
    """

    point: jax.Array
    multipliers: jax.Array
    levels: jax.Array
    unit: jax.Array


class StepsizeRun(NamedTuple):
    """What one stepsize did.

    Attributes:
        average: The weighted average of its iterates.
        multipliers: The mean of the multipliers, weighted toward the end.
        gradient: The same mean of the Lagrangian's gradients.
        moments: The means, then the mean squares, of the change in the gradient and in the point.
        cut_points: Evenly spaced steps, if their cuts are exact.
        cut: The weighted mean of all its cuts, about the start, if they are exact.
    """

    average: jax.Array
    multipliers: jax.Array
    gradient: jax.Array
    moments: jax.Array
    cut_points: CutPoints | None
    cut: Cuts | None


class _StageIterate(NamedTuple):
    point: jax.Array
    optimizer: optax.OptState
    model: optax.OptState
    slow_multipliers: jax.Array
    multipliers: jax.Array
    first_gradient: jax.Array
    direction: jax.Array
    nudged: jax.Array


_Carry = tuple[_StageIterate, StepsizeRun]


def _without_batch_noise(
    problem: FlatProblem,
    anchor: Anchor,
    jacobian: jax.Array,
    sample: Sample,
    at: _StageIterate,
    gradient: jax.Array,
    levels: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Subtract the batch's error at the anchor, as SVRG does. What is left fades near it."""
    batch_levels, batch_jacobian = problem.linearize(anchor.point, sample)
    mix, move = jnp.append(1, at.multipliers)[:, None], (at.point - anchor.point)[None]
    gradient -= (mix * batch_jacobian).sum(0)
    levels -= batch_levels + (batch_jacobian[1:] * move).sum(1)
    # A batch on which the loss is undefined, such as one without some class, says nothing.
    defined = jnp.isfinite(batch_jacobian.sum() + batch_levels.sum())
    return (
        jnp.where(defined, gradient, 0) + (mix * jacobian).sum(0),
        jnp.where(defined, levels, 0) + anchor.levels + (jacobian[1:] * move).sum(1),
    )


def run_stage(
    geometry: GeometryChoice,
    certifier: Certifier | None,
    metric: Metric,
    anchor: Anchor,
    *,
    interior: jax.Array,
    jacobian: jax.Array | None,
    ascent: Ascent,
    stepsizes: jax.Array,
    length: jax.Array,
    key: jax.Array,
) -> StepsizeRun:
    """Take `length` steps with each stepsize. The runs are on axis 0 of the result."""
    problem, start = geometry.problem, anchor.point
    make_optimizer, duration = geometry.optimizer(metric, start), length.astype(start.dtype)
    if problem.batch_size is not None:
        certifier = None  # A batch's cuts are not exact.
    decay, power = _NOISY_POWERS if problem.noisy else _EXACT_POWERS
    weights = averaging.polynomial(power)
    # Momentum speeds up a narrow valley. It gains nothing against noise, and its lag would make
    # the multipliers swing.
    momentum = 0 if problem.noisy or problem.inequalities is not None else _MOMENTUM
    mu = 0.0 if certifier is None else certifier.strong_convexity
    tracker = bounds.track_lower_bound(weights, strong_convexity=mu)

    def one(stepsize: jax.Array, index: jax.Array) -> StepsizeRun:
        def schedule(count: jax.Array) -> jax.Array:
            return stepsize * (1 - count.astype(start.dtype) / duration) ** decay

        optimizer = make_optimizer(schedule, weights)

        def step(count: jax.Array, state: _Carry) -> _Carry:
            at, run = state
            x = jnp.where(at.nudged, toward(interior, at.point), at.point)
            sample = problem.draw(key, count)
            if problem.noisy:
                sample = sample._replace(key=jax.random.fold_in(sample.key, index))
            value, gradient, levels = problem.lagrangian(x, at.multipliers, sample)
            if jacobian is not None:
                gradient, levels = _without_batch_noise(
                    problem, anchor, jacobian, sample, at, gradient, levels
                )
            # The first gradient that is not finite is skipped, and later points are nudged inward.
            # After a second, this stepsize is left out of the stage's comparison.
            skipped = ~at.nudged & ~jnp.isfinite(gradient.sum() + levels.sum())
            value = jnp.where(skipped, -jnp.inf, value)
            gradient, levels = jnp.where(skipped, 0, gradient), jnp.where(skipped, 0, levels)
            total = gradient
            if problem.penalty is not None and not geometry.proximal:
                total += jax.grad(problem.penalty_at)(x)
            direction = total
            if momentum:
                direction += jnp.where(count == 0, 0, momentum * (at.direction - total))
            point = problem.unravel(at.point)
            update, inner = optimizer.update(problem.unravel(direction), at.optimizer, point)

            model, cut_points = at.model, run.cut_points
            if certifier is not None and cut_points is not None:
                height, slope = certifier.cut(x, value, gradient)
                _, model = tracker.update(slope, model, x - start, value=height)
                cut_points = cut_points.with_step(count, length, x, value, gradient)
            first = jnp.where(count == 0, total, at.first_gradient)
            changes = jnp.stack([geometry.tangent(metric, total - first) / anchor.unit, x - start])
            done = count.astype(x.dtype)
            run = run._replace(
                multipliers=run.multipliers + (at.multipliers - run.multipliers) * 3 / (done + 3),
                gradient=run.gradient + (gradient - run.gradient) * 3 / (done + 3),
                moments=run.moments + (jnp.stack([changes, changes**2]) - run.moments) / (done + 1),
                cut_points=cut_points,
            )
            multipliers = ascent.step(at.slow_multipliers, levels, stepsize, duration)
            new = flat(optax.apply_updates(point, update))
            nudged = at.nudged | skipped
            return _StageIterate(new, inner, model, *multipliers, first, direction, nudged), run

        zero, multipliers = jnp.zeros_like(start), anchor.multipliers
        model = None if certifier is None else tracker.init(start)
        inner = optimizer.init(problem.unravel(start))
        nudged, moments = jnp.array(False), jnp.zeros((2, 2, start.size), start.dtype)
        at = _StageIterate(start, inner, model, multipliers, multipliers, zero, zero, nudged)
        cut_points = None if certifier is None else CutPoints.empty(start)
        run = StepsizeRun(start, multipliers, zero, moments, cut_points, None)
        at, run = jax.lax.fori_loop(0, length, step, (at, run))
        if certifier is not None:
            height, slope = floats.cast_like(bounds.mean_model(at.model), (start, start))
            run = run._replace(cut=Cuts(height, slope))
        average = flat(averaged_params(at.optimizer))
        return run._replace(average=jnp.where(at.nudged, toward(interior, average), average))

    runs = jax.vmap(one)(stepsizes, jnp.arange(len(stepsizes)))
    if not problem.noisy:
        return runs
    # Each run had noise of its own, so a mean with its neighbours has a third of the variance.
    moves = jnp.pad(runs.average - start[None], ((1, 1), (0, 0)), mode="edge")
    neighbours = jnp.stack([moves[:-2], moves[1:-1], moves[2:]])
    means = jnp.where(jnp.isfinite(neighbours), neighbours, moves[None, 1:-1]).mean(axis=0)
    return runs._replace(average=start[None] + means)

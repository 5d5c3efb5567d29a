"""The solver: stages of SSMD, then finishing steps, each followed by a certificate.

Each part is compiled on its own. On concrete data Python runs the loop around them, so that it can
show progress, be interrupted, and leave uncompiled what it does not need. On traced data the same
loop is a `while_loop`. A lane's course does not depend on the other lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ssmd_jax import averaging, stepsizes
from ssmd_jax._core import checks, floats
from ssmd_jax.svm import _mirror
from ssmd_jax.svm._certificate import certify
from ssmd_jax.svm._compile import phase
from ssmd_jax.svm._epochs import Policy, Walk, run_epochs, start_walk
from ssmd_jax.svm._finish import Finish, finishing_step, start_finish
from ssmd_jax.svm._problem import Array, Model, Problem, per_lane
from ssmd_jax.svm._rows import Rows, blocks

_STAGE_STEPS = 50  # the fewest steps in a stage, unless that takes more than
_STAGE_EPOCHS = 16
_STAGE_GROWTH = 0.3  # a stage's epochs over those before it
_STEADY_DRIFT = (
    0.1  # a stage that drifts more gets a longer step, and one that drifts less a shorter
)
_SLOW = 0.1  # SSMD hands over to the finishing pass once a stage gains less than this share
_MOST_STAGES = 6


class Limits(NamedTuple):
    """When to stop, for each lane, and the seed."""

    tol: Array
    max_epochs: Array
    seed: Array


class Options(NamedTuple):
    plain: bool
    finish: bool
    narrow: bool  # whether the answer will be rounded to float32
    grade: bool = False  # whether the answer is the start itself, with its gap


class Best(NamedTuple):
    """The best model and the best dual point so far, with their bounds."""

    model: Model
    upper: Array
    dual: Array
    lower: Array
    epochs: Array
    open: Array  # whether the lane has yet to meet its tolerance and may go on


class Trial(NamedTuple):
    """A model and a dual point to certify, in the lanes that are `active`."""

    model: Model
    dual: Array
    active: Array
    epochs: Array  # what they took


class Seen(NamedTuple):
    """What a certificate tells the next stage or step."""

    margins: Array
    pull: Array
    better: Array  # whether the objective fell
    slow: Array  # whether it is time for the finishing pass


class Course(NamedTuple):
    """Where the stages of SSMD stand."""

    stepsize: Array
    drift: Array  # how far the last stage's iterate ran ahead of its average
    stages: Array
    epochs: Array
    walk: Walk | None  # kept by the plain method, which never restarts


def _plain_policy(l2: jax.Array) -> Policy:
    rule = jax.vmap(stepsizes.tseng)(l2)
    return Policy(rule, averaging.inverse_stepsize(rule))


def constant_policy(stepsize: jax.Array) -> Policy:
    """With a constant step the paper's weights 1/α_k are equal."""
    return Policy(jax.vmap(stepsizes.as_rule)(stepsize), averaging.uniform())


def first_stepsize(batch: Any, row_length: jax.Array) -> jax.Array:
    """A full step in the fitted metric, or less where the batch is too noisy for one."""
    return jnp.minimum(1.0, 0.25 * batch / row_length)


def _trivial_answer(rows: Rows, problem: Problem, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An intercept and its exact objective at w = 0, which is NaN if the input is not valid.

    That is 0 and 1, unless one class has no weight: then b = ±1 has no loss at all.
    """
    present = rows.sum(jnp.stack([jnp.maximum(problem.signed, 0), jnp.maximum(-problem.signed, 0)]))
    lone = problem.fit_intercept & (present.min(0) == 0)
    valid = jnp.isfinite(reach.sum() + present.sum(0) + problem.l2) & (problem.l2 > 0)
    objective = jnp.where(valid, jnp.where(lone, 0.0, 1.0), jnp.nan)
    return lone * jnp.sign(present[0] - present[1]) + 0 * objective, objective


@phase("plain")
def _prepare(rows: Rows, problem: Problem, start: Model, plain: bool) -> Any:
    moments = _mirror.measure(rows, problem.fit_intercept)
    trivial = _trivial_answer(rows, problem, moments.reach)
    if plain:
        walk = start_walk(rows, start, _plain_policy(problem.l2))
        return moments, trivial, _mirror.euclidean_frame(rows, problem), problem.l2, walk
    frame, row_length = _mirror.fitted_frame(moments, problem.l2)
    batch = rows.total(jnp.minimum(rows.count, rows.shape.batch).astype(float))
    return moments, trivial, frame, first_stepsize(batch, row_length), None


@phase()
def _judge(
    rows: Rows, problem: Problem, reach: Any, limits: Limits, slack: Any, best: Best, trial: Trial
) -> tuple[Best, Seen]:
    proof = certify(rows, problem, reach, trial.model, trial.dual, slack)
    stretch = proof.stretch
    model = Model(trial.model.coef * stretch[:, None], trial.model.intercept * stretch)
    better, tighter = proof.upper < best.upper, proof.lower > best.lower
    model, upper = per_lane(trial.active & better, (model, proof.upper), best[:2])
    dual, lower = per_lane(trial.active & tighter, (proof.dual, proof.lower), best[2:4])
    epochs = best.epochs + trial.active * trial.epochs
    still_open = (upper - lower > limits.tol * upper) & (epochs < limits.max_epochs)
    slow = (jnp.abs(best.upper - proof.upper) < _SLOW * upper) & (best.epochs > 0)
    seen = Seen(proof.margins, proof.pull, better, slow | (2 * epochs >= limits.max_epochs))
    return Best(model, upper, dual, lower, epochs, still_open), seen


@phase()
def _stage(
    rows: Rows, problem: Problem, frame: Any, limits: Limits, course: Course, *latest: Any
) -> tuple[Course, Trial]:
    model, active, better = latest
    fewest = jnp.minimum(-(-_STAGE_STEPS // blocks(rows.count, rows.shape.batch)), _STAGE_EPOCHS)
    epochs = jnp.maximum(fewest, (_STAGE_GROWTH * course.epochs.astype(float)).astype(jnp.int32))
    epochs = jnp.minimum(epochs, limits.max_epochs - course.epochs)
    stepsize, origin = course.stepsize, frame.enter(model)
    if course.walk is None:
        change = jnp.where(better, jnp.clip(course.drift / _STEADY_DRIFT, 0.5, 2.0), 0.4)
        stepsize = jnp.where(course.stages == 0, stepsize, stepsize * change)
        stepsize = jnp.minimum(stepsize, frame.metric.min(-1) / problem.l2)
        policy = constant_policy(stepsize)
        walk = start_walk(rows, origin, policy)
    else:
        policy, walk = _plain_policy(problem.l2), course.walk
    span = course.epochs, course.epochs + epochs
    walk = run_epochs(rows, problem, frame, policy, walk, limits.seed, span)
    # This is 1 while the iterates travel in a line, and 0 once they only jitter about a point.
    came = jax.tree.map(jnp.subtract, walk.average(), origin)
    ahead = jax.tree.map(jnp.subtract, walk.point, walk.average())
    drift = floats.safe_divide(frame.inner(ahead, came), frame.inner(came, came))
    kept = None if course.walk is None else walk
    course = Course(stepsize, drift, course.stages + 1, span[1], kept)
    return course, Trial(frame.leave(walk.average()), walk.dual(), active, epochs)


@phase()
def _step(
    rows: Rows, problem: Problem, moments: Any, limits: Limits, best: Best, *latest: Any
) -> Finish:
    finish, seen, first = latest
    begun = start_finish(rows, best.model, best.upper)
    finish = jax.tree.map(lambda new, old: jnp.where(first, new, old), begun, finish)
    known, goal = (seen.margins, seen.pull), (best.upper, limits.tol)
    return finishing_step(rows, problem, moments, finish, known, best.open, first, goal)


def _repeat(
    traced: bool, lanes: Callable[[Any], Any], body: Callable[[Any], Any], state: Any
) -> Any:
    """Apply `body` while any of the `lanes` of the state is true."""
    if traced:
        return lax.while_loop(lambda state: lanes(state).any(), body, state)
    while np.asarray(lanes(state)).any():
        state = body(state)
    return state


def _in_float32(array: Any, traced: bool) -> Any:
    if traced:  # XLA may drop a pair of conversions.
        return lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)
    return np.asarray(array).astype(np.float32).astype(np.float64)


def solve(
    rows: Rows,
    problem: Problem,
    limits: Limits,
    start: Model | None,
    start_dual: jax.Array | None,
    options: Options,
    report: Callable[[Best], None] | None = None,
) -> Best:
    """Solve every lane. It needs x64. A lane whose input is not valid has the objective NaN."""
    traced = checks.is_traced(rows, problem, limits, start, start_dual)
    xp: Any = jnp if traced else np
    lanes = len(problem.l2)
    zero, every, no_epochs = np.zeros(lanes), np.ones(lanes, bool), np.int32(0)
    origin = Model(xp.zeros((lanes, rows.shape.width), float), zero)
    no_dual = xp.zeros((lanes, rows.shape.capacity), float)
    moments, trivial, frame, stepsize, walk = _prepare(
        rows, problem, start or origin, options.plain
    )
    # Rounding the answer to float32 may use up a little of the tolerance.
    aim = limits._replace(tol=limits.tol * 0.9) if options.narrow else limits
    slack = np.float64(2.0**-23 if options.narrow else 2.0**-52)

    def judge(best: Best, trial: Trial, slack: Any = slack) -> tuple[Best, Seen]:
        best, seen = _judge(rows, problem, moments.reach, aim, slack, best, trial)
        if report is not None:
            report(best)
        return best, seen

    def stage(state: Any) -> Any:
        active, best, seen, course = state
        latest = best.model, active, seen.better
        course, trial = _stage(rows, problem, frame, limits, course, *latest)
        best, seen = judge(best, trial)
        active = xp.asarray(active) & xp.asarray(best.open)
        if options.finish:
            active &= ~xp.asarray(seen.slow) & (xp.asarray(course.stages) < _MOST_STAGES)
        return active, best, seen, course

    def step(state: Any) -> Any:
        best, seen, finish, first = state
        finish = _step(rows, problem, moments, limits, best, finish, seen, first)
        best, seen = judge(best, Trial(finish.model, finish.dual, best.open, np.int32(1)))
        return best, seen, finish, np.bool_(False)

    # β = 0 proves that min P ≥ 0.
    model, upper = origin._replace(intercept=trivial[0]), xp.asarray(trivial[1])
    best = Best(model, upper, no_dual, zero, np.zeros(lanes, np.int32), upper > 0)
    seen = Seen(no_dual, origin.coef, every, ~every)
    if start is not None and start_dual is None:
        best, seen = judge(best, Trial(start, no_dual, every, no_epochs))
    if start_dual is None:
        state: Any = best.open, best, seen, Course(stepsize, zero, no_epochs, no_epochs, walk)
        _, best, seen, _ = _repeat(traced, lambda state: state[0], stage, state)
    if start_dual is None and options.finish:
        unset = Finish(origin, no_dual, no_dual, zero, zero)
        state = best, seen, unset, np.bool_(True)
        best = _repeat(traced, lambda state: state[0].open, step, state)[0]
    if options.grade or options.narrow:
        answer: Any = (
            start if options.grade else Model(*(_in_float32(a, traced) for a in best.model))
        )
        trial = Trial(answer, no_dual if start_dual is None else start_dual, every, no_epochs)
        forgotten = xp.where((upper == 0) & (not options.grade), 0, upper + np.inf)
        best = judge(best._replace(upper=forgotten), trial, np.float64(0))[0]
    return best

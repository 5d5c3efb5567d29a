"""Multipliers for inequalities on any function, with no stepsize to tune.

They ascend in the entropy mirror, as in the exponential method of multipliers (Bertsekas,
*Constrained Optimization and Lagrange Multiplier Methods*, 1982), with the proportional term of
Sohrabi and others (*On PI Controllers for Updating Lagrange Multipliers in Constrained
Optimization*, 2024). For a level c, with its recent mean μ and its recent root mean square r::

    gain = |μ|/r / s
    θ   ← θ + rate·gain·c
    λ    = exp(θ + 4·damping·gain·c)

The scale s is at least r, so the units of c cancel, and those of the loss only shift θ. The factor
|μ|/r is near 1 while the level keeps its sign, and falls once it oscillates or is mostly noise.
That is the idea of Kesten's rule (*Accelerated Stochastic Approximation*, 1958). The scale s falls
only while that factor is large. So the gain does not grow as c vanishes, and λ comes to rest. As
far as c is noise, the factor is smoothed, and it rises with a mean that shows only over many steps.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax._core import checks, control, floats, vector
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.transforms._link import link

_START = -14.0  # θ. Too low costs steps, while too high can derail the optimizer for good.
_LARGEST_LOG = 23.0  # on |θ|, which leaves the square of a gradient finite in float32
_LEAST_WINDOW = 100  # steps, of μ and r
# A long run must see rare events and slow oscillations, so its window is a share of its late steps.
_WINDOW_SHARE, _EARLY_STEPS = 1 / 40, 4000
_PROPORTIONAL = 4  # the most by which the proportional term moves log λ, at a damping of 1
_NOISE_WINDOW = 10  # steps over which that term averages a level that is all noise
_DRIFT_WINDOW = 500  # steps in which a mean shows that noise hides from μ
_CLEAR_DRIFT = 0.05  # of s. Such a mean brings |μ|/r up to 1, and a larger one to `_MOST_GAIN`.
_LEAST_GAIN, _MOST_GAIN = 0.1, 2  # A gain that is constant near the solution cannot bias it.
_WAKING_GAP, _WAKING_PACE = 3, 7  # Up to this far below its peak, θ climbs at this many rates.
_PEAK_FALL = 0.1  # of such a climb, so that a peak that was an overshoot wears away
_UNMET = 2.0  # θ has risen by this much since μ was last at most 0
_SAMPLE_EVERY = 64  # steps, at which the gradient's norm is taken while no inequality is unmet
_HEADROOM = 3  # the limit on the gradient over the largest such norm
_WORSE = 2  # Unless a level stays this many times its former s, a limit that binds
_LIMIT_GROWTH = 1.1  # grows by this factor in each step.


class _Memory(NamedTuple):
    """For each inequality."""

    log: jax.Array  # θ
    peak: jax.Array  # the highest θ so far
    met: jax.Array  # θ when μ was last at most 0
    seen: jax.Array  # the number of finite levels
    latest: jax.Array  # c
    smoothed: jax.Array  # c, averaged as far as it is noise
    square: jax.Array  # r²
    noise: jax.Array  # the part of r² that is independent from step to step
    scale: jax.Array  # s²
    former: jax.Array  # s² when the inequality came to be unmet
    drift: jax.Array  # the mean of c/s over `_DRIFT_WINDOW`
    noisy_gain: jax.Array  # the gain for the part of the level that is noise


class LagrangianState(NamedTuple):
    """The state of `lagrangian`.

    Attributes:
        steps: The updates so far. It stops at the int32 limit.
        multipliers: Those for the next gradient.
        levels: The mean of each level over the last 100 steps, or 1/40 of a long run. One that
            stays above 0 shows an inequality that is not met. It is NaN if every level so far was.
        memory: The rest of what the link remembers.
    """

    steps: jax.Array
    multipliers: jax.Array
    levels: jax.Array
    memory: PyTree


def _is_unmet(memory: _Memory) -> jax.Array:
    return memory.log > memory.met + _UNMET


def _watched(memory: _Memory, mean: jax.Array, level: jax.Array) -> tuple[_Memory, jax.Array]:
    """The moments and the mean, with one more level."""
    seen = memory.seen + 1
    window = jnp.maximum(_LEAST_WINDOW, _WINDOW_SHARE * (seen - _EARLY_STEPS))
    share = 1 / jnp.minimum(seen, window)
    mean = jnp.where(seen == 1, level, mean + share * (level - mean))
    square = memory.square + share * (level**2 - memory.square)
    noise = memory.noise + share * ((level - memory.latest) ** 2 / 2 - memory.noise)
    forgotten = floats.safe_divide(mean**2, square) / window
    scale = jnp.maximum(square, memory.scale * (1 - forgotten))
    weight = jnp.maximum(1 - 2 * floats.safe_divide(noise, square), 1 / _NOISE_WINDOW)
    smoothed = memory.smoothed + weight * (level - memory.smoothed)
    moments = {"square": square, "noise": noise, "scale": scale, "smoothed": smoothed}
    return memory._replace(seen=seen, latest=level, **moments), mean


def _ascended(
    memory: _Memory, mean: jax.Array, rate: Number, damping: Number
) -> tuple[_Memory, jax.Array]:
    """θ after one step, and λ."""
    unit = floats.safe_divide(1, floats.safe_sqrt(memory.scale))
    level = unit * memory.latest
    persistence = floats.safe_divide(jnp.abs(mean), floats.safe_sqrt(memory.square))
    noisiness = jnp.minimum(floats.safe_divide(memory.noise, memory.square), 1)
    wanted = jnp.maximum(
        persistence, jnp.clip((memory.drift / _CLEAR_DRIFT) ** 2, _LEAST_GAIN, _MOST_GAIN)
    )
    # This is smoothed, or in shuffled epochs it would foretell the noise, and so bias the level.
    noisy_gain = memory.noisy_gain + (noisiness * wanted - memory.noisy_gain) / _LEAST_WINDOW
    step = rate * level * ((1 - noisiness) * persistence + noisy_gain)

    # The multiplier of an inequality that was slack for long has fallen far below any effect.
    waking = (memory.smoothed > 0) & (memory.log < memory.peak - _WAKING_GAP)
    step = jnp.where(waking, jnp.maximum(step, _WAKING_PACE * rate), step)
    log = jnp.clip(memory.log + step, -_LARGEST_LOG, _LARGEST_LOG)
    peak = jnp.maximum(memory.peak - jnp.where(waking, _PEAK_FALL * step, 0), log)
    drift = memory.drift + (level - memory.drift) / _DRIFT_WINDOW
    push = _PROPORTIONAL * damping * jnp.clip(persistence * unit * memory.smoothed, -1, 1)
    met = jnp.where(mean > 0, memory.met, log)
    former = jnp.where(_is_unmet(memory), memory.former, memory.scale)
    memory = memory._replace(
        log=log, peak=peak, met=met, former=former, drift=drift, noisy_gain=noisy_gain
    )
    return memory, jnp.exp(log + push)


def _norm_if_needed(grads: PyTree, state: LagrangianState) -> jax.Array:
    """The gradient's norm on the steps on which `_limited` reads it, and else 0."""

    def measured() -> jax.Array:
        squares = vector.total(lambda v: (v * v).sum(), jax.lax.stop_gradient(grads))
        return floats.real(jnp.sqrt(squares))

    due = _is_unmet(_Memory(*state.memory[0])).any() | (state.steps % _SAMPLE_EVERY == 0)
    skipped = control.vary(floats.real(0), control.varying_axes(grads))
    return jax.lax.cond(control.in_any_problem(due), measured, lambda: skipped)


def _limited(
    norm: jax.Array, limit: jax.Array, steps: jax.Array, memory: _Memory, level: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The share of the gradient to pass on, whether the run diverges, and the next limit.

    The multiplier of an inequality that cannot be met grows without end. So does the curvature that
    it adds to the loss, until SGD diverges. Clipping the gradient keeps the params finite.
    """
    unmet, sampling = _is_unmet(memory), steps % _SAMPLE_EVERY == 0
    guarded = unmet.any() & (limit > 0)
    binds = guarded & (norm > limit)
    lasting = jnp.maximum(memory.square, jnp.minimum(level**2, memory.latest**2))
    diverges = binds & (unmet & (lasting > _WORSE**2 * memory.former)).any()
    grown = jnp.where(binds & ~diverges, _LIMIT_GROWTH * limit, limit)
    sampled = jnp.where(sampling & ~guarded & jnp.isfinite(norm), _HEADROOM * norm, 0)
    share = jnp.where(binds, floats.safe_divide(limit, norm), 1)
    return share, diverges, jnp.maximum(grown, sampled)


def _advanced(
    state: LagrangianState, level: jax.Array, norm: jax.Array, rate: jax.Array, damping: jax.Array
) -> tuple[jax.Array, LagrangianState]:
    """The share of the gradient to pass on, and the next state."""
    packed, limit = state.memory
    before, finite = _Memory(*packed), jnp.isfinite(level**2)
    share, diverges, limit = _limited(norm, limit, state.steps, before, level)
    memory, mean = _watched(before, state.levels, jnp.where(finite, level, 0))
    # While the run diverges, a higher multiplier would only be clipped.
    memory, prices = _ascended(memory, mean, jnp.where(diverges, 0, rate), damping)
    return share, LagrangianState(
        steps=optax.safe_increment(state.steps),
        multipliers=jnp.where(finite, prices, state.multipliers),
        levels=jnp.where(finite, mean, jnp.where(before.seen == 0, jnp.nan, state.levels)),
        memory=(jnp.where(finite[None], jnp.stack(memory), packed), limit),
    )


def _checked_levels(levels: Number | None, like: jax.Array) -> jax.Array:
    if levels is None:
        raise ValueError(
            "lagrangian needs the value of each inequality. Pass them: update(grads, state, "
            "params, levels=levels), or give minimize inequalities=."
        )
    levels = jnp.asarray(levels, like.dtype)
    if levels.shape != like.shape and (levels.shape, like.shape) != ((), (1,)):
        raise ValueError(
            f"levels has the shape {levels.shape}, but lagrangian was made for {like.size} "
            "inequalities. Give one number for each, averaged over the batch."
        )
    return levels.reshape(like.shape)


def lagrangian(
    num_inequalities: int, *, rate: Number | optax.Schedule = 0.03, damping: Number = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Keep a multiplier for each inequality, and pass the gradients on.

    Add `multipliers(state) @ levels` to the loss, and pass `levels=levels` to `update`. Each level
    is to be at most 0 on average. The units of the loss and of the levels do not matter. A level
    that is not finite, such as the mean of an empty group, is passed over. The gradients are
    unchanged unless they blow up while an inequality stays violated. Then they are clipped.

    Args:
        num_inequalities: The number of levels.
        rate: The relative change of a multiplier in a step, while its level is steady. It may be
            a schedule.
        damping: How strongly a multiplier answers the present level, which stops oscillation.

    >>> import jax, jax.numpy as jnp, optax, ssmd_jax as sj
    >>> optimizer = optax.chain(sj.lagrangian(1), optax.sgd(0.1))
    >>> def step(_, carry):
    ...     x, state = carry
    ...     grad = jax.grad(lambda x: (x - 3) ** 2 + sj.multipliers(state)[0] * (x - 1))(x)
    ...     update, state = optimizer.update(grad, state, x, levels=x - 1)
    ...     return x + update, state
    >>> x, state = jax.lax.fori_loop(0, 3000, step, (jnp.zeros(()), optimizer.init(0.0)))
    >>> round(float(x), 2), round(float(sj.multipliers(state)[0]), 2)
    (1.0, 4.0)
    """
    if not isinstance(num_inequalities, jax.Array):  # `inject_hyperparams` makes it one.
        checks.whole("num_inequalities", num_inequalities, 1)
    if not callable(rate):
        checks.nonnegative_scalar("rate", rate)
    checks.nonnegative_scalar("damping", damping)

    def init(params: PyTree) -> LagrangianState:
        if checks.is_traced(num_inequalities):
            raise TypeError(
                "num_inequalities fixes a shape and cannot be traced. With inject_hyperparams, "
                'pass static_args="num_inequalities".'
            )

        def full(value: float) -> jax.Array:
            return floats.real(jnp.full(operator.index(num_inequalities), value))

        memory = _Memory(*[full(0)] * len(_Memory._fields))
        memory = memory._replace(log=full(_START), peak=full(_START), met=full(_START))
        packed = jnp.stack(memory), floats.real(0)  # Each array of a loop's state costs time.
        return LagrangianState(jnp.zeros((), jnp.int32), jnp.exp(memory.log), full(0), packed)

    def update(
        grads: PyTree,
        state: LagrangianState,
        params: PyTree,
        *,
        levels: Number | None = None,
        **extra_args: object,
    ) -> tuple[PyTree, LagrangianState]:
        level, norm = _checked_levels(levels, state.levels), _norm_if_needed(grads, state)
        numbers = floats.real(rate(state.steps) if callable(rate) else rate), floats.real(damping)
        share, after = _advanced(state, level, norm, *numbers)
        return floats.cast_like(
            floats.scale(share, grads), grads if params is None else params
        ), after

    return link("lagrangian", init, update, needs_params=False)


def multipliers(state: PyTree) -> jax.Array:
    """The multipliers of `lagrangian`, from anywhere inside an optimizer's or a loop's state."""
    found = vector.find_nodes(state, LagrangianState)
    if not found:
        raise ValueError(
            "The state holds no multipliers. Put lagrangian in the chain, or give minimize "
            "inequalities=."
        )
    if len(found) > 1:
        raise ValueError(
            "The state holds several links with multipliers. Pass the part of it that holds the "
            "one you want, or use one lagrangian for all inequalities."
        )
    return jax.tree.leaves(found[0].multipliers)[0]  # `nnx.Optimizer` wraps each array.

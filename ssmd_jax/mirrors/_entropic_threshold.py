"""The entropy step on a box with a limit on its sum, in the log domain.

With y = x + smoothing/n, the answer is log y = clip(dual − τ) for the one threshold τ that gives
the sum its total.
"""

import functools

import jax
import jax.numpy as jnp

from ssmd_jax._core import floats
from ssmd_jax._core.roots import Probe, Threshold, find_root
from ssmd_jax._core.vector import Given, Vector


def log(value: jax.Array) -> jax.Array:
    """The logarithm, −inf at zero and inf at inf, with a finite derivative at both."""
    edge = (value <= 0) | jnp.isinf(value)
    limit = jnp.where(value <= 0, -jnp.inf, jnp.inf)
    return jnp.where(edge, limit, jnp.log(jnp.where(edge, 1, value)))


@functools.partial(jax.jit, static_argnames="exact")
def shift_to_total(
    dual: Vector, floor: Given, cap: Given, total: jax.Array, *, exact: bool
) -> Vector:
    """dual − τ, where Σ exp(clip(dual − τ, floor, cap)) is `total`, or at most that."""
    log_total = jnp.log(jnp.maximum(total, jnp.finfo(dual.dtype).tiny))
    if floor is None and cap is None:
        centred = dual - jax.lax.stop_gradient(dual.max())
        shifted = centred - (centred.logsumexp() - log_total)
        slack = dual.logsumexp() <= log_total
        return shifted if exact else dual.map(lambda a, b: jnp.where(slack, a, b), shifted)

    def masses(shifted: Vector, floor: Given, cap: Given) -> tuple[jax.Array, ...]:
        """The whole mass, and the part of it that is strictly between the bounds."""
        clipped = shifted.clip(floor, cap)
        mass = clipped.map(floats.exp)
        return mass.sum(), clipped.map(jnp.equal, shifted).select(mass, 0).sum()

    fixed, fixed_floor, fixed_cap, goal = jax.lax.stop_gradient((dual, floor, cap, total))

    def probe(at: Threshold) -> Probe:
        mass, free = masses((fixed - at.high) - at.low, fixed_floor, fixed_cap)
        newton = jnp.log1p((goal - mass) / free)
        return Probe(mass - goal, 4 * goal, newton, jnp.minimum(jnp.abs(jnp.log(mass / goal)), 1))

    top = fixed.max()
    start = Threshold(top, (fixed - top).logsumexp() - jax.lax.stop_gradient(log_total))
    if not exact:
        slack = masses(fixed, fixed_floor, fixed_cap)[0] <= goal
        start = Threshold(jnp.where(slack, 0, start.high), jnp.where(slack, 0, start.low))
    at, found = find_root(probe, start, at_most=False if exact else slack)
    shifted = (dual - jnp.where(found, at.high, jnp.nan)) - at.low
    # One more Newton step, of length zero, carries the derivative of the root.
    mass, free = masses(shifted, floor, cap)
    excess = mass - total
    nudge = floats.safe_divide(excess - jax.lax.stop_gradient(excess), jax.lax.stop_gradient(free))
    return shifted - (nudge if exact else jnp.where(slack, 0, nudge))

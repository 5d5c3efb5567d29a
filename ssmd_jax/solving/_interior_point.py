"""A point with a finite gradient, for losses that have none on the set's edge or at a kink.

Projections land exactly where x·log(x) is NaN, and a start of zeros is where the gradient of a norm
is. A run that meets such a point from then on takes its gradients a few roundings nearer to the
interior point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax.solving._flat_problem import FlatProblem, Sample, either

_NUDGE = 1e-3
# Each trial is the projection of keep·start + push·nudge. The last is near the middle of a simplex.
_KEEP, _PUSH = np.array([[1, 1, 1, 0], [0, 1, -1, 1]])


class Start(NamedTuple):
    """A point, with the loss, its gradient and the inequalities there."""

    point: jax.Array
    value: jax.Array
    gradient: jax.Array
    levels: jax.Array


def toward(interior: jax.Array, x: jax.Array) -> jax.Array:
    return x + 8 * float(jnp.finfo(x.dtype).eps) * (interior - x)


def find_interior_point(problem: FlatProblem, params: jax.Array, key: jax.Array) -> Start:
    """The projection of `params`, or if the gradient there is of no use, a point nearby.

    A gradient is of no use if it is not finite, or is zero where it must set a violation's price.
    If the functions themselves are not finite at the start, it is returned for `solve` to refuse.
    """
    sample = Sample(key, problem.args)
    zeros = jnp.zeros_like(jax.eval_shape(lambda: problem.evaluate(params, sample)[1]))
    size = jnp.abs(params).max()
    uneven = 1 + jnp.cos(jnp.arange(params.size, dtype=params.dtype) ** 2) / 2
    nudge = _NUDGE * jnp.where(size > 0, size, 1) * uneven

    def trial(index: jax.Array) -> Start:
        keep, push = jnp.asarray(np.stack([_KEEP, _PUSH]), params.dtype)[:, index]
        x = problem.project(keep * params + push * nudge)
        return Start(x, *problem.lagrangian(x, zeros, sample))

    def attempt(state: tuple[jax.Array, jax.Array, Start]) -> tuple[jax.Array, jax.Array, Start]:
        index, _, first = state
        new = trial(index)
        defined = jnp.isfinite(new.value + new.levels.sum())
        informative = new.gradient.any() | (new.levels <= 0).all()
        useful = defined & jnp.isfinite(new.gradient).all() & informative
        done = useful | ((index == 0) & ~defined)
        return index + 1, done, either(useful | (index == 0), new, first)

    none = jnp.zeros((), jnp.int32)
    blank = Start(params, jnp.zeros_like(size), params, zeros)
    return jax.lax.while_loop(
        lambda state: ~state[1] & (state[0] < len(_KEEP)), attempt, (none, jnp.array(False), blank)
    )[2]

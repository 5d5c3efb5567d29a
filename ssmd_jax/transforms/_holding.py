"""Keeping a leaf in place while a projection moves the others that share its set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core import control, floats, vector

Leaves = list[jax.Array]

_MOST_PASSES = 200
_ROUNDINGS = 8  # of the point, by which a leaf may still be off. It is then put back exactly.
_GROWTH = 4  # the most that a step is lengthened from one pass to the next


class _Search(NamedTuple):
    shifts: Leaves
    errors: Leaves  # at the shifts before the last step
    length: jax.Array  # of the last step, as a multiple of `errors`
    passes: jax.Array
    going: jax.Array


def holding_shifts(
    nearest: Callable[[Leaves], Leaves], z: Leaves, x: Leaves, held: dict[int, jax.Array]
) -> tuple[Leaves, jax.Array]:
    """What to add to `z` so that `nearest` of it agrees with `x` in the leaves that are held.

    The shifts are the Lagrange multipliers of holding them. They are found by gradient ascent on
    the dual, with Barzilai and Borwein's step, which takes no pass at all if no leaf is held.

    Args:
        held: For the position of each leaf that might be held, whether it is.

    Returns:
        The shifts, and whether they were found. If not, as when the set has no such point, they
        are zero.
    """
    dtype = floats.work_dtype(z)
    rounding = _ROUNDINGS * max(float(jnp.finfo(z[i].dtype).eps) for i in held)

    def advance(search: _Search) -> _Search:
        shifted = list(z)
        for i, shift in zip(held, search.shifts, strict=True):
            shifted[i] = z[i] + shift
        point = nearest(shifted)
        errors = [jnp.where(held[i], x[i] - point[i], 0) for i in held]
        going = vector.norm(errors) > rounding * vector.norm([z[i] for i in held])
        fall = vector.dot(search.errors, floats.add_scaled(search.errors, -1, errors))
        growth = floats.safe_divide(vector.dot(search.errors, search.errors), fall)
        growth = jnp.where(fall > 0, jnp.minimum(growth, _GROWTH), _GROWTH)
        length = jnp.where(search.passes == 0, 1, jnp.maximum(growth * search.length, 1))
        shifts = floats.add_scaled(search.shifts, jnp.where(going, length, 0), errors)
        return jax.lax.stop_gradient(_Search(shifts, errors, length, search.passes + 1, going))

    zeros = [jnp.zeros_like(z[i]) for i in held]
    needed = jnp.stack(list(held.values())).any()
    start = _Search(zeros, zeros, jnp.ones((), dtype), jnp.zeros((), jnp.int32), needed)
    end = control.while_loop(lambda s: s.going & (s.passes < _MOST_PASSES), advance, start)
    found = ~end.going & jnp.isfinite(vector.norm(end.shifts))
    return [jnp.where(found, shift, 0) for shift in end.shifts], found

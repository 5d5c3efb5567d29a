"""Updates that land inside the bounds, exactly, once `optax.apply_updates` has rounded them."""

import functools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import sets
from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import PyTree

Bound: TypeAlias = jax.Array | float | None
Bounds: TypeAlias = list[tuple[Bound, Bound]]
"""The lower and the upper bound of each leaf. A float is one that is known while tracing."""


def rounded(value: jax.Array, dtype: np.dtype) -> jax.Array:
    """The nearest number of `dtype`, still in the dtype of `value`.

    A cast down and up again would not do: on a GPU, XLA may drop the pair.
    """
    narrow, wide = jnp.finfo(dtype), jnp.finfo(value.dtype)
    if narrow.bits >= wide.bits:
        return value
    near = jax.lax.reduce_precision(value, narrow.nexp, narrow.nmant)
    if narrow.nexp == wide.nexp:
        return near
    grain = float(narrow.smallest_subnormal)  # reduce_precision flushes such numbers to zero.
    small = value + jax.lax.stop_gradient(jnp.round(value / grain) * grain - value)
    return jnp.where(jnp.abs(value) < float(narrow.tiny), small, near)


def _next(value: jax.Array, direction: int, dtype: np.dtype) -> jax.Array:
    """The number of `dtype` just above `value`, or just below it. Cheaper than `nextafter`."""
    info = jnp.finfo(dtype)
    # This is from 0.625 to 1.25 places, which rounds to one.
    gap = jnp.abs(value) * (0.625 * float(info.eps))
    if info.nexp < jnp.finfo(value.dtype).nexp:
        gap = jnp.maximum(gap, float(info.smallest_subnormal))
    return rounded(value + direction * gap, dtype)


@jax.custom_jvp
def _trim(point: jax.Array, lower: jax.Array | None, upper: jax.Array | None) -> jax.Array:
    return jnp.clip(point, lower, upper)


@_trim.defjvp
def _trim_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    """Only rounding is trimmed. A clip would halve the derivative of a point on its bound."""
    return _trim(*primals), tangents[0]


def _inside(point: jax.Array, lower: Bound, upper: Bound, dtype: np.dtype) -> jax.Array:
    """A number of `dtype` near `point` and within the bounds."""

    def edge(bound: Bound, inward: int) -> jax.Array | None:
        if bound is None:
            return None
        exact = jnp.asarray(bound, point.dtype)
        if dtype == point.dtype:
            return exact
        largest = float(jnp.finfo(dtype).max)
        near = rounded(jnp.where(jnp.isinf(exact), exact, exact.clip(-largest, largest)), dtype)
        return jnp.where(inward * near < inward * exact, _next(near, inward, dtype), near)

    return _trim(rounded(point, dtype), edge(lower, 1), edge(upper, -1))


def _may_cross(bound: Bound, opposite: Bound, outward: int, dtype: np.dtype) -> bool:
    """Whether x + (z − x) may round past `bound`, for x within half the box's width of the box.

    It never passes zero. Nor does it pass an even multiple of the bound's last place, if no move
    has a coarser last place: the error is then at most half a place, and a tie rounds to even.
    """
    if not isinstance(bound, float):
        return bound is not None
    if bound == 0 or math.isinf(bound):
        return False
    if not isinstance(opposite, float) or outward * bound < 0:
        return True
    info, above = jnp.finfo(dtype), 2.0 ** math.frexp(bound)[1]
    two_places = max(above, 2 * float(info.tiny)) * float(info.eps)
    return bound % two_places != 0 or 1.5 * abs(bound - opposite) > above


def _bounds_of_part(part: sets.ConvexSet | None, x: PyTree) -> Bounds:
    leaves = jax.tree.leaves(x)
    if isinstance(part, sets.Intersection):
        return functools.reduce(_tighter, (bounds_of(member, x) for member in part.sets))
    section = sets.section_of(part)
    lower, upper = (None, None) if section is None else section.bounds(x)

    def per_leaf(name: str, bound: PyTree) -> list[Bound]:
        if bound is None:
            return [None] * len(leaves)
        pieces = vector.match(name, bound, x)
        return [
            float(piece)
            if isinstance(piece, int | float | np.number)
            else jax.lax.broadcast_to_rank(jnp.asarray(piece, floats.work_dtype(v)), np.ndim(v))
            for piece, v in zip(pieces, leaves, strict=True)
        ]

    return list(zip(per_leaf("lower", lower), per_leaf("upper", upper), strict=True))


def bounds_of(constraint: sets.ConvexSet | None, x: PyTree) -> Bounds:
    """The bounds that a set puts on single entries."""
    found: Bounds = []

    def collect(part: sets.ConvexSet | None, piece: PyTree) -> PyTree:
        found.extend(_bounds_of_part(part, piece))
        return piece

    sets.map_parts(collect, constraint, x)
    return found


def _tighter(first: Bounds, second: Bounds) -> Bounds:
    def pick(a: Bound, b: Bound, larger: bool) -> Bound:
        if a is None or b is None:
            return b if a is None else a
        if isinstance(a, float) and isinstance(b, float):
            return max(a, b) if larger else min(a, b)
        return jnp.maximum(a, b) if larger else jnp.minimum(a, b)

    pairs = zip(first, second, strict=True)
    return [(pick(a[0], b[0], True), pick(a[1], b[1], False)) for a, b in pairs]


def _per_leaf(x: PyTree, bounds: Bounds, *trees: PyTree) -> zip:
    dtypes = [floats.float_dtype(leaf) for leaf in jax.tree.leaves(x)]
    columns = [vector.structure(x).flatten_up_to(tree) for tree in trees]
    return zip(dtypes, bounds, *columns, strict=True)


def cast_inside(point: PyTree, like: PyTree, bounds: Bounds) -> PyTree:
    """`point` in the dtypes of `like`, rounded inward where it lies on a bound."""
    leaves = []
    for dtype, (lower, upper), z in _per_leaf(like, bounds, point):
        wide = jnp.asarray(z, floats.work_dtype(np.zeros((), dtype)))
        leaves.append(_inside(wide, lower, upper, dtype).astype(dtype))
    return vector.structure(like).unflatten(leaves)


def move_to(target: PyTree, params: PyTree, bounds: Bounds, *, clipped: bool) -> PyTree:
    """The update that takes `params` to `target`, or just short of it if that crosses a bound.

    From 1, the bound 1e-8 is the move −1 in float32, which would land on 0. `clipped` promises that
    `target` is within the bounds, exactly, in working precision.
    """
    moves = []
    for dtype, (lower, upper), x, z in _per_leaf(params, bounds, floats.widen(params), target):
        z = jnp.asarray(z, x.dtype)
        if (lower is not None or upper is not None) and not (clipped and dtype == z.dtype):
            z = _inside(z, lower, upper, dtype)
        move = rounded(z - x, dtype)
        landed = rounded(x + move, dtype)
        # A few operations more make XLA share a small kernel among threads, which doubles its time.
        if _may_cross(lower, upper, -1, dtype):
            move = jnp.where(landed < lower, _next(move, 1, dtype), move)
        if _may_cross(upper, lower, 1, dtype):
            move = jnp.where(landed > upper, _next(move, -1, dtype), move)
        moves.append(move.astype(dtype))
    return vector.structure(params).unflatten(moves)

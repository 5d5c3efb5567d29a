"""Projection onto a box cut by one hyperplane, without sorting.

In the diagonal metric h, the point of {lower ≤ z ≤ upper, <w, z> = total} nearest to v is
clip(v − τ·w/h) for the one threshold τ that gives the total.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core import floats
from ssmd_jax._core.roots import Probe, Threshold, find_root
from ssmd_jax._core.value import PyTree
from ssmd_jax._core.vector import Given, Vector, may_move

SHORT_SIMPLEX = 16
"""Up to this many entries, comparing all pairs costs no more than a search."""


class Cut(NamedTuple):
    """The numbers of the problem. A missing bound is infinite, and a missing factor is 1."""

    lower: Given
    upper: Given
    weights: Given
    direction: Given  # w/h
    total: jax.Array


def _times(factor: Given, x: Vector) -> Vector:
    return x if factor is None else factor * x


def _free(z: Vector, cut: Cut) -> Vector:
    """1 where an entry is strictly between its bounds, else 0."""
    free = z.map(jnp.ones_like)
    if cut.lower is not None:
        free = (z > cut.lower).select(free, 0)
    return free if cut.upper is None else (z < cut.upper).select(free, 0)


def _slope(free: Vector, cut: Cut) -> jax.Array:
    return _times(cut.weights, _times(cut.direction, free)).sum()


def _start(v: Vector, cut: Cut, exact: bool, nonnegative: bool) -> Threshold:
    zero = jnp.zeros_like(cut.total)
    if not nonnegative or cut.direction is not None or cut.upper is not None:
        return Threshold(zero, zero)
    # The total is at least the largest entry's share, and at least the unclipped sum. Each gives
    # a threshold below the root, and from there Newton's method cannot overshoot.
    largest = v.max()
    mean = jnp.minimum((v * (1 / max(v.size, 1))).sum(), largest)
    share = cut.total / max(v.size, 1)
    spiky = largest - mean > cut.total - share
    high, low = jnp.where(spiky, largest, mean), -jnp.where(spiky, cut.total, share)
    if exact:
        return Threshold(high, low)
    slack = high + low < 0
    return Threshold(jnp.where(slack, 0, high), jnp.where(slack, 0, low))


def _point(v: Vector, ratio: Vector, cut: Cut, at: Threshold) -> Vector:
    moved = _times(cut.direction, (ratio - at.high) - at.low)
    if cut.direction is not None:
        moved = (ratio.map(jnp.isfinite) & ((at.high != 0) | (at.low != 0))).select(moved, v)
    return moved.clip(cut.lower, cut.upper)


def _ratio(v: Vector, cut: Cut) -> Vector:
    """Measuring v in units of the direction makes the two-part threshold exact with weights too."""
    return v if cut.direction is None else v / cut.direction


def _threshold_by_pairs(ratio: Vector, cut: Cut, exact: bool) -> Threshold:
    """On a short simplex, try every entry as the threshold. With no loop, it compiles sooner."""
    ratios = ratio.flat()
    rates = jnp.ones_like(ratios) if cut.direction is None else cut.direction.flat()
    totals = (rates[None] * jnp.maximum(ratios[None] - ratios[:, None], 0)).sum(axis=1)
    high = jnp.where((totals <= cut.total) & (ratios > -jnp.inf), ratios, jnp.inf).min()
    active = jnp.where(ratios >= high, rates, 0)
    low = ((active * jnp.maximum(ratios - high, 0)).sum() - cut.total) / active.sum()
    slack = False if exact else high + low < 0
    return Threshold(jnp.where(slack, 0, high), jnp.where(slack, 0, low))


def _threshold(v: Vector, cut: Cut, exact: bool, nonnegative: bool) -> Threshold:
    ratio = _ratio(v, cut)
    short = 0 < v.size <= SHORT_SIMPLEX and all(map(may_move, ratio.leaves))
    if short and nonnegative and cut.upper is None and v.axis is None:
        return _threshold_by_pairs(ratio, cut, exact)
    steepest = _slope(v.map(lambda leaf: jnp.ones((), leaf.dtype)), cut)

    def probe(at: Threshold) -> Probe:
        z = _point(v, ratio, cut, at)
        terms = _times(cut.weights, z)
        excess = terms.sum() - cut.total
        size = cut.total if nonnegative else abs(terms).sum() + jnp.abs(cut.total)
        return Probe(excess, size, excess / _slope(_free(z, cut), cut), jnp.abs(excess) / steepest)

    at, found = find_root(probe, _start(v, cut, exact, nonnegative), at_most=not exact)
    return Threshold(jnp.where(found, at.high, jnp.nan), at.low)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _solve(v: Vector, cut: Cut, exact: bool, nonnegative: bool) -> tuple[Vector, jax.Array]:
    packed, lower, upper, weights, direction = v.packed(
        None if nonnegative else cut.lower, cut.upper, cut.weights, cut.direction
    )
    if nonnegative:
        # Given a new zero here, XLA writes out a whole array of it on every pass.
        lower = cut.lower if packed is v else packed.map(lambda leaf: jnp.zeros((), leaf.dtype))
    at = _threshold(packed, Cut(lower, upper, weights, direction, cut.total), exact, nonnegative)
    return _point(v, _ratio(v, cut), cut, at), at.high + at.low


@_solve.defjvp
def _solve_jvp(exact: bool, nonnegative: bool, primals: PyTree, tangents: PyTree) -> PyTree:
    """Differentiate the linear piece that the answer lies on."""
    (v, cut), (dv, dcut) = primals, tangents
    z, threshold = _solve(v, cut, exact, nonnegative)
    free = _free(z, cut)
    dz = dv if cut.direction is None else dv - dcut.direction * threshold
    if cut.lower is not None:
        dz = (z > cut.lower).select(dz, dcut.lower)
    if cut.upper is not None:
        dz = (z < cut.upper).select(dz, dcut.upper)
    dexcess = _times(cut.weights, dz).sum() - dcut.total
    if cut.weights is not None:
        dexcess += (dcut.weights * z).sum()
    response = floats.safe_divide(1.0, _slope(free, cut))
    dthreshold = dexcess * (response if exact else jnp.where(threshold > 0, response, 0))
    return (z, threshold), (dz - _times(cut.direction, free) * dthreshold, dthreshold)


@functools.partial(jax.jit, static_argnames=("exact", "nonnegative"))
def project_cut(v: Vector, cut: Cut, *, exact: bool, nonnegative: bool) -> Vector:
    """The nearest point, or NaN if the set is empty.

    Without `exact` the total is an upper limit. `nonnegative` promises lower = 0 and w = 1.
    """
    return _solve(v, cut, exact, nonnegative)[0]


def project_simplex(v: Vector, total: jax.Array, *, exact: bool, metric: Given = None) -> Vector:
    """The nearest point with z ≥ 0 and Σz = total, or Σz ≤ total."""
    zero = v.map(lambda leaf: jnp.zeros((), leaf.dtype))
    direction = None if metric is None else 1 / metric
    return project_cut(v, Cut(zero, None, None, direction, total), exact=exact, nonnegative=True)

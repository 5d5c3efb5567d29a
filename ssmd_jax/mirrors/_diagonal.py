"""Projection in a diagonal metric, for the sets that have one."""

import jax
import jax.numpy as jnp

from ssmd_jax import sets
from ssmd_jax._core import floats, vector
from ssmd_jax._core.roots import Probe, Threshold, find_root, secular_root
from ssmd_jax._core.value import PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.sets import section_of


def has_diagonal_step(part: sets.ConvexSet | None) -> bool:
    """Whether `project_in_metric` takes this set."""
    return section_of(part) is not None or isinstance(part, sets.L1Ball | sets.L2Ball | sets.Affine)


def project_in_metric(constraint: sets.ConvexSet | None, x: PyTree, metric: PyTree) -> PyTree:
    """The z in `constraint` that minimises Σ metric·(z − x)²."""
    if isinstance(constraint, sets.Product):
        return sets.map_parts(project_in_metric, constraint, x, metric=metric)
    if isinstance(constraint, sets.L1Ball):
        return constraint._project_in(x, metric)
    if isinstance(constraint, sets.L2Ball):
        return constraint._project_by(_onto_ball, x, metric=metric)
    if isinstance(constraint, sets.Affine):
        return vector.transform(lambda v, h: _onto_affine(v, h, constraint), x, metric=metric)
    if isinstance(constraint, sets.Simplex):
        return vector.transform(
            lambda v, h: _onto_simplex(v, 1 / h, v.number("total", constraint.total)),
            x,
            constraint.axis,
            metric=metric,
        )
    section = section_of(constraint)
    assert section is not None, "callers check has_diagonal_step"
    return section.project(x, metric)


@jax.jit
@jax.custom_jvp
def _onto_simplex(v: Vector, rate: Vector, total: jax.Array) -> Vector:
    """rate·max(v/rate − τ, 0). A pass reads half the arrays that one for a general section does."""
    packed, rates = v.packed(rate)
    ratios, steepest = packed / rates, rates.sum()

    def probe(at: Threshold) -> Probe:
        margin = (ratios - at.high) - at.low
        active = (margin <= 0).select(0, rates)
        excess = (active * margin).sum() - total
        return Probe(excess, total, excess / active.sum(), jnp.abs(excess) / steepest)

    zero = jnp.zeros_like(total)
    at, found = find_root(probe, Threshold(zero, zero), at_most=False)
    return rate * ((v / rate - jnp.where(found, at.high, jnp.nan)) - at.low).clip(0, None)


@_onto_simplex.__wrapped__.defjvp  # type: ignore[attr-defined]
def _onto_simplex_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    def general(v: Vector, rate: Vector, total: jax.Array) -> Vector:
        return sets.project_simplex(v, total, exact=True, metric=1 / rate)

    return jax.jvp(general, primals, tangents)


def _onto_ball(v: Vector, radius: jax.Array, metric: Vector) -> Vector:
    """v·h/(h + t), for the least t ≥ 0 that brings it into the ball."""
    packed, metrics = v.packed(metric)
    # In units of the largest entries, t is finite however far away the point is.
    unit, metric_unit = packed.unit(), metrics.unit()
    share = jnp.minimum(radius / unit, 2.0 * v.size)

    def terms(v: Vector, metric: Vector) -> tuple[Vector, Vector]:
        h = metric / metric_unit
        return h * (v / unit), h * share

    t, (pull, stiffness) = secular_root(*terms(packed, metrics)), terms(v, metric)
    outside = pull.map(floats.safe_divide, stiffness + t) * radius
    return v.map(lambda kept, moved: jnp.where(t == 0, kept, moved), outside)


def _onto_affine(v: Vector, metric: Vector, affine: sets.Affine) -> Vector:
    spread = metric.flat() ** -0.5
    inverse = floats.pseudo_inverse(affine._system(v)[0] * spread[None, :], v.dtype)
    return affine._correct(v, spread[:, None] * inverse)

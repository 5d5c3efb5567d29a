"""Exact cuts, and the lower bound on the optimum that a weighted mean of them proves.

A cut is a function height + <slope, δ> + μ/2·‖δ‖² of the move δ from a centre, which lies below the
loss wherever the inequalities hold. Each gradient of the Lagrangian gives one, at any multipliers
≥ 0, and so does every weighted mean of cuts. Each operation lowers a cut by its likely rounding.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from ssmd_jax import penalties
from ssmd_jax.sets import Set, project_and_report
from ssmd_jax.solving._flat_problem import FlatProblem, accepts, flat
from ssmd_jax.solving._geometry_choice import GeometryChoice

_MOST_KEPT = 256
_FLOATS_KEPT = 2**18


def capacity(x: jax.Array) -> int:
    """How many vectors like `x` to keep in one place."""
    return min(_MOST_KEPT, 4 * x.size + 32, _FLOATS_KEPT // x.size + 2)


def rounding(*terms: jax.Array) -> jax.Array:
    """An allowance for the error of a sum with these terms."""
    return 2 * float(jnp.finfo(terms[0].dtype).eps) * functools.reduce(jnp.add, map(jnp.abs, terms))


class Cuts(NamedTuple):
    """Cuts on axis 0. An empty slot has the height −inf."""

    heights: jax.Array
    slopes: jax.Array


def join(*groups: Cuts) -> Cuts:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)


class CutPoints(NamedTuple):
    """Points on axis 0, with the Lagrangian and its gradient. An empty slot has the value −inf."""

    points: jax.Array
    values: jax.Array
    gradients: jax.Array

    @classmethod
    def empty(cls, like: jax.Array) -> "CutPoints":
        rows = jnp.zeros((capacity(like), like.size), like.dtype)
        return cls(rows, jnp.full(len(rows), -jnp.inf, like.dtype), rows)

    def with_step(
        self, count: jax.Array, length: jax.Array, x: jax.Array, value: jax.Array, slope: jax.Array
    ) -> "CutPoints":
        """Keep step `count` of `length`, so that those kept in the end are evenly spaced."""
        slot = count // ((length - 1) // len(self.values) + 1)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return jax.tree.map(put, self, CutPoints(x, value, slope))


class Certifier(NamedTuple):
    """What can be proven about a problem, settled while tracing.

    Attributes:
        geometry: The one in which the cuts' weights are optimised. If it has no exact step for the
            penalty, the cuts cover the penalty too.
        strong_convexity: μ.
        bounded: Whether the set has a linear minimiser.
    """

    geometry: GeometryChoice
    strong_convexity: jax.Array
    bounded: bool

    @classmethod
    def of(
        cls, problem: FlatProblem, x: jax.Array, strong_convexity: jax.Array, *, curved: bool
    ) -> "Certifier | None":
        """None if cuts can prove nothing: on an unbounded set, with no curvature."""
        geometry = GeometryChoice.choose(problem, None, x, allow_full=False)
        certifier = cls(geometry, strong_convexity, bounded=False)
        offered = hasattr(problem.constraint, "linear_minimizer")
        if offered and accepts(lambda: certifier._linear_minimizer(x)):
            return certifier._replace(bounded=True)
        curved |= geometry.proximal and isinstance(problem.penalty, penalties.ElasticNet)
        return certifier if curved else None

    def _linear_minimizer(self, slope: jax.Array) -> jax.Array:
        problem = self.geometry.problem
        return flat(cast(Set, problem.constraint).linear_minimizer(problem.unravel(slope)))

    def cut(self, x: jax.Array, value: jax.Array, gradient: jax.Array) -> Cuts:
        """The cut about `x` from the Lagrangian there."""
        problem = self.geometry.problem
        if problem.penalty is not None and not self.geometry.proximal:
            penalty, slope = jax.value_and_grad(problem.penalty_at)(x)
            value, gradient = value + penalty, gradient + slope
        return Cuts(value - 2 * rounding(value, jnp.abs(gradient * x).sum()), gradient)

    def cuts(self, cut_points: CutPoints, centre: jax.Array) -> Cuts:
        return self.moved(jax.vmap(self.cut)(*cut_points), centre[None] - cut_points.points)

    def moved(self, cuts: Cuts, move: jax.Array) -> Cuts:
        """The same cuts about a centre that is `move` further on: one move, or one for each cut."""
        move = jnp.broadcast_to(move, cuts.slopes.shape)
        terms, curve = cuts.slopes * move, self.strong_convexity / 2 * (move * move).sum(-1)
        error = jnp.where(move.any(-1), rounding(cuts.heights, jnp.abs(terms).sum(-1), curve), 0)
        heights = cuts.heights + terms.sum(-1) + curve - error
        return Cuts(heights, cuts.slopes + self.strong_convexity * move)

    def least(self, slope: jax.Array, centre: jax.Array, size: jax.Array) -> jax.Array:
        """A lower bound on <slope, δ> + μ/2·‖δ‖² + the penalty, over the set.

        Let z minimise it with a curvature κ > 0 in place of μ. Then (μ − κ)·(z − centre) is a
        subgradient at z, and the set or the curvature limits what following that can gain.
        `size` has the size of the terms in each entry of `slope`, for their rounding.
        """
        problem, mu = self.geometry.problem, self.strong_convexity
        penalty = problem.penalty if self.geometry.proximal else None
        span = jnp.abs(centre).max()
        if self.bounded:
            to_vertex = jnp.abs(self._linear_minimizer(slope) - centre).max()
            span = jnp.fmax(span, jnp.nan_to_num(to_vertex, posinf=0))
        least_curvature = rounding(size.max()) / jnp.where(span > 0, span, 1)
        curvature = jnp.where(mu > 0, mu, jnp.where(least_curvature > 0, least_curvature, 1))
        far = problem.unravel(centre - slope / curvature)
        if penalty is None:
            point, report = project_and_report(problem.constraint, far)
            z = jnp.where(report.converged, flat(point), jnp.nan)
        else:
            z = flat(penalty.prox(far, 1 / curvature, problem.constraint))
        move, extra = z - centre, jnp.zeros_like(mu) if penalty is None else problem.penalty_at(z)
        curve = mu / 2 * (move * move).sum()
        value = (slope * move).sum() + curve + extra
        value -= rounding((size * (jnp.abs(move) + jnp.abs(z))).sum(), curve, extra)

        residual = (mu - curvature) * move
        if isinstance(penalty, penalties.ElasticNet):
            mu += jnp.asarray(flat(penalty.l2).min(), mu.dtype)
        gain = jnp.where(mu > 0, (residual * (residual / (2 * mu))).sum(), jnp.inf)
        if self.bounded:
            across = jnp.where(residual == 0, 0, z - self._linear_minimizer(residual))
            gain = jnp.fmin(gain, (residual * across + rounding(size * across)).sum())
        return value - jnp.maximum(gain, 0)

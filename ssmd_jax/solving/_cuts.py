"""Exact cuts, and the lower bound on the optimum that a weighted mean of them proves.

A cut is a function height + <slope, δ> + μ/2·‖δ‖² of the move δ from a centre, which lies below the
loss wherever the inequalities hold. Each gradient of the Lagrangian gives one, at any multipliers
≥ 0, and so does every weighted mean of cuts. Each operation lowers a cut by its likely rounding.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax import penalties, sets
from ssmd_jax.solving._flat_problem import FlatProblem, flat, tamed
from ssmd_jax.solving._geometry import Geometry

_MOST_KEPT = 256
_FLOATS_KEPT = 2**18
_FEW_FOR_MEANS = 8  # params. With so few, single cuts describe the loss well enough.
_ITERATIVE_REACH = 4  # in widths of the set. From farther away, an iteration is slow and rough.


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

    def only(self, kept: jax.Array) -> "Cuts":
        return self._replace(heights=jnp.where(kept, self.heights, -jnp.inf))


def join(*groups: Cuts) -> Cuts:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)


class Certifier(NamedTuple):
    """What can be proven about a problem, settled while tracing.

    Attributes:
        geometry: The one in which the cuts' weights are optimised. If it has no exact step for the
            penalty, the cuts cover the penalty too.
        strong_convexity: μ, or None if it is known to be 0.
        enclosure: The set or a larger one, with a linear minimiser. None if there is no such set.
    """

    geometry: Geometry
    strong_convexity: jax.Array | None
    enclosure: sets.Set | None

    @classmethod
    def of(cls, problem: FlatProblem, x: jax.Array, mu: jax.Array | None) -> "Certifier | None":
        """None if cuts can prove nothing: on an unbounded set, with no curvature."""
        geometry = Geometry.without_axes(problem, None, x)
        enclosure = sets.enclosure_of(problem.constraint, problem.unravel(x))
        curved = geometry.proximal and isinstance(problem.penalty, penalties.ElasticNet)
        provable = enclosure is not None or mu is not None or curved
        return cls(geometry, mu, enclosure) if provable else None

    def wants_means(self, x: jax.Array) -> bool:
        """Whether a run's mean cut is exact, and says more than the single cuts that are kept."""
        return not self.geometry.problem.stochastic and x.size > _FEW_FOR_MEANS

    def _vertex(self, slope: jax.Array) -> jax.Array:
        assert self.enclosure is not None
        return flat(self.enclosure.linear_minimizer(self.geometry.problem.unravel(tamed(slope))))

    def cuts(self, x: jax.Array, value: jax.Array, gradient: jax.Array, centre: jax.Array) -> Cuts:
        """The cut about `centre` from the Lagrangian at `x`."""
        problem = self.geometry.problem
        if problem.penalty is not None and not self.geometry.proximal:
            penalty, slope = jax.value_and_grad(problem.penalty_at)(x)
            value, gradient = value + penalty, gradient + slope
        return self.moved(Cuts(value, gradient), centre - x, 2 * jnp.abs(x), 2)

    def moved(
        self, cuts: Cuts, move: jax.Array, size: jax.Array | int = 0, heights: int = 1
    ) -> Cuts:
        """The same cuts about a centre that is `move` further on.

        A new cut's rounding is that of so many `heights`, and of params of this `size`.
        """
        move, mu = jnp.broadcast_to(move, cuts.slopes.shape), self.strong_convexity
        terms = cuts.slopes * move - rounding(cuts.slopes * (jnp.abs(move) + size))
        error = jnp.where(move.any(-1), heights * rounding(cuts.heights), 0)
        if mu is None:
            return Cuts(cuts.heights + terms.sum(-1) - error, cuts.slopes)
        curve = mu / 2 * move * move
        terms += curve - rounding(curve)
        return Cuts(cuts.heights + terms.sum(-1) - error, cuts.slopes + mu * move)

    def least(self, slope: jax.Array, centre: jax.Array, size: jax.Array) -> jax.Array:
        """A lower bound on <slope, δ> + μ/2·‖δ‖² + the penalty, over the set.

        Let z minimise it with a curvature κ > 0 in place of μ. Then (μ − κ)·(z − centre) is a
        subgradient at z, and the enclosure or the curvature limits what following that can gain.
        `size` has the size of the terms in each entry of `slope`, for their rounding.
        """
        problem, mu = self.geometry.problem, self.strong_convexity
        penalty, span = problem.penalty if self.geometry.proximal else None, jnp.abs(centre).max()
        if self.enclosure is not None:
            z = self._vertex(slope)
            if self.enclosure is problem.constraint and mu is None and penalty is None:
                move = z - centre
                return (slope * move - rounding(size * (jnp.abs(move) + jnp.abs(z)))).sum()
            span = jnp.fmax(span, jnp.nan_to_num(jnp.abs(z - centre).max(), posinf=0))
        mu = jnp.zeros_like(span) if mu is None else mu
        slight = size.max() / jnp.where(span > 0, span, 1)
        if self.enclosure is None or self.enclosure is problem.constraint:
            curvature = jnp.where(mu > 0, mu, rounding(slight))
        else:
            curvature = jnp.maximum(mu, slight / _ITERATIVE_REACH)
        curvature = jnp.where(curvature > 0, curvature, 1)
        far, inexact = problem.unravel(tamed(centre - slope / curvature)), 0 * span
        if penalty is None:
            point, report = sets.project_and_report(problem.constraint, far)
            z, inexact = jnp.where(report.converged, flat(point), jnp.nan), report.residual
        else:
            z = flat(penalty.prox(far, 1 / curvature, problem.constraint))
        move, extra = z - centre, jnp.zeros_like(mu) if penalty is None else problem.penalty_at(z)
        curve, terms = mu / 2 * (move * move).sum(), (size * (jnp.abs(move) + jnp.abs(z))).sum()
        value = (slope * move).sum() + curve + extra - rounding(terms, curve, extra)
        value -= inexact * jnp.linalg.norm(size) * jnp.linalg.norm(z)

        residual = (mu - curvature) * move
        if isinstance(penalty, penalties.ElasticNet):
            mu += jnp.asarray(flat(penalty.l2).min(), mu.dtype)
        gain = jnp.where(mu > 0, (residual * (residual / (2 * mu))).sum(), jnp.inf)
        if self.enclosure is not None:
            across = jnp.where(residual == 0, 0, z - self._vertex(residual))
            gain = jnp.fmin(gain, (residual * across + rounding(size * across)).sum())
        return value - jnp.maximum(gain, 0)

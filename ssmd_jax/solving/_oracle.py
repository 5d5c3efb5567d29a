"""One cut of the whole problem at any point, for methods that know of no constraints.

A point z is projected onto the set, to x. The slope there separates z from the solution. It is the
sum of the loss's gradient, the gradient of the violated inequalities, and a subgradient of the
penalty and of the set's indicator.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core.floats import safe_divide
from ssmd_jax.solving._cuts import Cuts, Linear
from ssmd_jax.solving._flat_problem import FlatProblem, norm, rounding, tamed, unit
from ssmd_jax.solving._interior import nudged
from ssmd_jax.solving._search import Plan

_LEAST_NORMAL = 0.2  # of the gradient. With more, the points stay too near the set to be resolved.


class Proposal(NamedTuple):
    """Where to take a cut. With a positive `stepsize`, its slope is the gradient mapping."""

    point: jax.Array
    stepsize: jax.Array


class Seen(NamedTuple):
    """What there is at the projection of a proposal.

    Attributes:
        value: The loss plus the penalty.
        gradient: The Lagrangian's. It is 0 if it is not finite.
        slope: That of the whole cut.
        stepped: The end of the proximal gradient step.
        envelope: The least value of the quadratic model that this step minimises.
        usable: Whether the value is finite.
    """

    point: jax.Array
    value: jax.Array
    gradient: jax.Array
    slope: jax.Array
    stepped: jax.Array
    envelope: jax.Array
    usable: jax.Array


def _as_long(slope: jax.Array, like: jax.Array, lengths: jax.Array) -> jax.Array:
    """The factor that makes `slope` as long as `like`, or of length 1 if that is 0."""
    wanted = norm(like * lengths)
    return safe_divide(jnp.where(wanted > 0, wanted, 1), norm(slope * lengths))


class Oracle(NamedTuple):
    """The problem during one round.

    Attributes:
        margins: How far inside the inequalities to aim, so that they hold exactly.
        markup: The gradient of their violation over that of the loss.
    """

    problem: FlatProblem
    plan: Plan
    margins: jax.Array
    markup: jax.Array

    def _lagrangian(self, x: jax.Array) -> tuple[jax.Array, ...]:
        """The loss, the inequalities, multipliers for them, and the Lagrangian's gradient."""
        plan = self.plan
        (value, levels), pull_back = jax.vjp(lambda x: self.problem.evaluate(x, plan.sample), x)
        (gradient,) = pull_back((jnp.ones_like(value), jnp.zeros_like(levels)))
        if not levels.size:
            return value, levels, levels, gradient
        sizes = jnp.where(plan.sizes > 0, plan.sizes, 1)
        weights = jnp.maximum(levels + self.margins, 0) / sizes
        weights = safe_divide(weights, weights.max()) / sizes
        (normal,) = pull_back((jnp.zeros_like(value), weights))
        factor = self.markup * _as_long(normal, gradient, plan.lengths)
        return value, levels, factor * weights, gradient + factor * normal

    def _rest(
        self, proposal: Proposal, x: jax.Array, gradient: jax.Array
    ) -> tuple[Linear, jax.Array, jax.Array]:
        """The cut of the penalty and the set, its roughness, and the end of the proximal step."""
        problem, lengths, (z, stepsize) = self.problem, self.plan.lengths, proposal
        if problem.constraint is None and problem.penalty is None:
            return Linear(0 * stepsize, jnp.zeros_like(x)), 0 * stepsize, x - stepsize * gradient
        proximal = stepsize > 0
        own = jnp.where(proximal, 0, problem.penalty_slope(x))
        # The normals of fixed sums are known exactly, and may be most of the gradient.
        along = problem.tangent(jnp.ones_like(x), gradient + own)
        own = jnp.where(proximal | problem.is_box, own, along - gradient)
        lost = 0 if problem.is_box else rounding(norm(jnp.where(z != x, x, 0)))
        outward = jnp.where(norm(z - x) > lost, z - x, 0)
        # A short z − x has few digits, so the normal is taken from far along it.
        far = jnp.where(x.any(), norm(x), norm(lengths)) * unit(outward)
        moved = x + jnp.where(proximal, -stepsize * gradient, far)
        end = problem.proximal_point(moved, stepsize)
        normal = jnp.where(proximal | outward.any(), moved - end, 0)
        if problem.is_box:  # Any multiples of its entries are a normal too, so units do not matter.
            normal = jnp.where(proximal, normal, outward / lengths * (lengths.min() / lengths))
        # Twice the factor at which the slope would begin to lead away from the set.
        turning = -2 * safe_divide((along * outward).sum(), (normal * outward).sum())
        factor = jnp.maximum(turning, _LEAST_NORMAL * _as_long(normal, along, lengths))
        factor = jnp.where(proximal, 1 / stepsize, factor)
        height = (
            problem.penalty_at(jnp.where(proximal, end, x)) + factor * (normal * (x - end)).sum()
        )
        height = jnp.where(proximal | problem.has_subgradient, height, -jnp.inf)
        rough = proximal & (problem.penalty is not None) | normal.any() & (not problem.is_box)
        return Linear(height, own + factor * normal), jnp.where(rough, factor, 0), end

    def at(self, proposal: Proposal, misses: jax.Array) -> tuple[Seen, Cuts, jax.Array]:
        """What is seen, the cut, and the inequalities, after so many useless gradients in a row."""
        problem, proposal = self.problem, proposal._replace(point=tamed(proposal.point))
        x = problem.project(proposal.point)
        near = nudged(x, self.plan.interior, misses)
        value, levels, multipliers, gradient = self._lagrangian(near)
        defined = jnp.abs(gradient).max() < jnp.inf
        gradient = jnp.where(defined, gradient, 0)
        rest, rough, stepped = self._rest(proposal, x, gradient)
        slope, move = gradient + rest.slopes, stepped - x
        model = (move * (gradient + move / (2 * proposal.stepsize))).sum()
        usable = jnp.isfinite(value + levels.sum() + slope.sum() + x.sum())
        height = jnp.where(usable & defined, value + (multipliers * levels).sum(), -jnp.inf)
        seen = Seen(
            point=x,
            value=value + problem.penalty_at(x),
            gradient=gradient,
            slope=jnp.where(usable, slope, 0),
            stepped=stepped,
            envelope=value + problem.penalty_at(stepped) + model,
            usable=usable,
        )
        return (
            seen,
            Cuts(near, Linear(height, gradient), rest.moved(near - x), multipliers, rough),
            levels,
        )

"""The cuts that a stage leaves for the bound."""

import jax
import jax.numpy as jnp

from ssmd_jax.solving._cuts import Cuts, Linear
from ssmd_jax.solving._flat_problem import FlatProblem, norm, polyak
from ssmd_jax.solving._interior import nudged
from ssmd_jax.solving._search import Plan, Search
from ssmd_jax.solving._stages._stage import StepsizeRun, Visit

_NORMAL_MOVE = 1e-2  # of the params' lengths, for the step that finds the set's normal


def _with_rests(problem: FlatProblem, search: Search, plan: Plan, visits: Visit) -> Cuts:
    """The set's normal cancels either a cut's own slope or the mean one. The bound needs both."""
    points, tangent, multipliers = visits
    own = (jnp.arange(len(points), dtype=plan.done.dtype) + plan.done) % 2 == 0
    slopes = jnp.nan_to_num(jnp.where(own[:, None], tangent.slopes, search.gradient[None]))
    steepest = jnp.fmax(search.steepest, jnp.abs(search.gradient))
    stepsize = _NORMAL_MOVE * polyak(norm(search.lengths), norm(steepest))
    moved = search.best.point[None] - stepsize * slopes
    ends = jax.vmap(problem.proximal_point, (0, None))(moved, stepsize)
    normals = (moved - ends) / stepsize
    heights = jax.vmap(problem.penalty_at)(ends) + (normals * (points - ends)).sum(1)
    rough = float(problem.penalty is not None or not problem.is_box) / stepsize
    return Cuts(
        points, tangent, Linear(heights, normals), multipliers, jnp.full_like(heights, rough)
    )


def cuts_of(
    problem: FlatProblem,
    search: Search,
    plan: Plan,
    runs: StepsizeRun,
    start: jax.Array,
    averages: jax.Array,
) -> Cuts:
    """Without a bound there is only one, so that its gradient is tested."""
    if not problem.has_bound:
        point, tangent, multipliers = jax.tree.map(lambda leaf: leaf[:1], runs.last)
        rest = jax.tree.map(jnp.zeros_like, tangent)
        return Cuts(point, tangent, rest, multipliers, rest.heights)
    if problem.stochastic:  # A batch's cuts are not exact.
        points, at_each = nudged(averages, plan.interior[None]), (0, 0, None)
        found = jax.vmap(problem.lagrangian, at_each)(points, runs.multipliers, plan.sample)
        visits = Visit(points, Linear(*found[:2]), runs.multipliers)
    else:
        visits = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), runs.mean_cut(start), runs.last
        )
    return _with_rests(problem, search, plan, visits)

"""From cuts to bounds: the gradients are tested, and those that pass are weighed."""

import jax
import jax.numpy as jnp

from ssmd_jax.solving._bound import Effort, lower_bound
from ssmd_jax.solving._flat_problem import FlatProblem, either, rounding
from ssmd_jax.solving._gradient_check import LOSS_ROUNDINGS, Verdict, verdict_on
from ssmd_jax.solving._search import Plan, Proof, Report, Search

_TESTED = 8  # of the latest cuts, if no proof rests on them all
_NEGLIGIBLE = 0.1  # of the tolerance: a fault in a value that does not count


def looks_wrong(problem: FlatProblem, search: Search, plan: Plan) -> jax.Array:
    """Whether a cut lies above the best value. It must be examined before it is written over."""
    (x, value, levels), cuts = search.best, search.cuts
    highest = cuts.tangent.moved(x[None] - cuts.points).heights.max() + problem.penalty_at(x)
    return (highest > value + plan.allowance) & (levels <= 0).all() & ~search.proof.suspect


def _tested(
    problem: FlatProblem, search: Search, plan: Plan, report: Report, lost: jax.Array
) -> tuple[Proof, Verdict]:
    proof, first, (heights, slopes) = search.proof, search.first_value, search.cuts.tangent
    every = proof.suspect | report.surrounds & problem.exact
    verdict = verdict_on(
        problem,
        search.cuts,
        plan.landmarks,
        report.sample,
        newest=report.newest,
        count=jnp.where(every, len(heights), min(_TESTED, len(heights))),
        negligible=_NEGLIGIBLE * plan.allowance
        + lost
        + LOSS_ROUNDINGS * plan.cancelled(search.cuts),
    )
    near = jnp.abs(heights - first) <= jnp.abs(first) + jnp.abs(search.best.value)
    suspect = proof.suspect | (verdict.failed & slopes.any(1)).any()
    faults = proof.faults + (verdict.failed & near).sum(dtype=jnp.int32)
    return proof._replace(suspect=suspect, faults=faults), verdict


def examined(
    problem: FlatProblem, search: Search, plan: Plan, report: Report, effort: Effort
) -> Search:
    """The search with the verdict on its cuts, and with the bounds and multipliers they give."""
    cuts, (x, value, levels), before = search.cuts, search.best, search.proof
    lost = rounding(value, search.first_value) + rounding(search.prices * plan.sizes).sum()
    proof, verdict = _tested(problem, search, plan, report, LOSS_ROUNDINGS * lost)
    if not problem.has_bound:
        return search._replace(proof=proof)

    tangent, rest = cuts.about(x, problem.strong_convexity, plan.cancelled(cuts))
    margin = plan.allowance + LOSS_ROUNDINGS * lost
    ceiling = jnp.where((levels <= 0).all(), value + margin, jnp.inf)
    above = tangent.heights + problem.penalty_at(x) > ceiling
    ordinary = cuts.tangent.slopes.any(1) & (verdict.tested | (not problem.exact))
    suspect = proof.suspect | (above & ordinary).any() | (before.proven > ceiling)
    usable = (verdict.confirmed | ordinary & ~suspect) & ~above
    found = lower_bound(problem, search, (tangent, rest), usable, cuts.slot(report.newest), effort)

    kept = suspect == before.suspect
    proven = jnp.fmax(found.proven, jnp.where(kept, before.proven, -jnp.inf))
    estimate = jnp.where(kept & (before.estimate < value), before.estimate, -jnp.inf)
    refuted = (above & verdict.confirmed).any() | before.suspect & (before.proven > ceiling)
    refuted |= proven > before.witness + margin + rounding(before.witness)
    proof = proof._replace(
        proven=proven,
        estimate=jnp.fmax(found.estimate, estimate),
        suspect=suspect,
        refuted=before.refuted | refuted & problem.exact,
    )
    better = (found.estimate > estimate) & (value - found.estimate < effort.target)
    means = found.gradient, found.multipliers
    gradient, multipliers = either(better, means, (search.gradient, search.multipliers))
    return search._replace(proof=proof, gradient=gradient, multipliers=multipliers)

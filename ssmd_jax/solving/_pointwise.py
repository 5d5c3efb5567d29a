"""Running a rule that proposes one point at a time, and is told the value and the cut there."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from ssmd_jax._core.value import PyTree
from ssmd_jax.solving._cuts import Cuts
from ssmd_jax.solving._flat_problem import FlatProblem, either, rounding
from ssmd_jax.solving._oracle import Oracle, Proposal, Seen
from ssmd_jax.solving._scales import RESOLVED
from ssmd_jax.solving._search import FEW_PARAMS, Best, Plan, Report, Search

_MARKUP, _MOST_MARKUP = 3, 1e4  # It doubles in each round that comes no nearer to the inequalities.
_PRICE = 4  # over its multiplier. Above 1, the penalty function has the problem's own minimum.
_MARGIN_COST = 0.1  # the share of the tolerance that aiming inside the inequalities may cost
_ROOM = 100  # A cut that must be confirmed by values needs so much more distance from the kinks.
_LEEWAY = 0.03  # of the value, for a bound from too few cuts to surround the solution


class Rule(Protocol):
    def capacity(self, size: int) -> int:
        """How many cuts are worth keeping, for so many params."""

    def init(self, search: Search) -> PyTree: ...

    def renewed(self, state: PyTree, search: Search, allowance: jax.Array) -> PyTree:
        """The state for a new round."""

    def propose(self, state: PyTree) -> Proposal: ...

    def tell(self, state: PyTree, seen: Seen) -> PyTree: ...

    def is_spent(self, state: PyTree, allowance: jax.Array) -> jax.Array:
        """Whether its steps have grown too short for their cuts to be worth keeping."""

    def pace(self, state: PyTree) -> tuple[jax.Array, jax.Array]:
        """The steps before its cuts may surround the solution, and before it may have stalled."""


class _Tally(NamedTuple):
    """Of one round.

    Attributes:
        multipliers: Their sum.
        extremes: The least value, negated, and the greatest.
        violation: The least.
        misses: The useless gradients in a row.
    """

    multipliers: jax.Array
    extremes: jax.Array
    violation: jax.Array
    misses: jax.Array


_Carry = tuple[PyTree, Best, Cuts, _Tally]


def _merit(point: Best, search: Search, plan: Plan) -> jax.Array:
    """The exact penalty function, with a bonus for a point that violates nothing."""
    if not point.levels.size:
        return point.value
    worth = (search.prices * jnp.maximum(point.levels, 0)).sum()
    return point.value + worth + jnp.where(point.levels.max() > 0, plan.allowance / 2, 0)


def _margins(old: jax.Array, search: Search, plan: Plan) -> jax.Array:
    """Those that cost a small share of the tolerance. They move only if far from that."""
    cost = (search.multipliers * plan.sizes).sum()
    share = _MARGIN_COST * jnp.fmin(plan.allowance / cost, plan.goal.tol)
    new = jnp.maximum(share * plan.sizes, rounding(plan.sizes))
    return jnp.where((old < 2 * new) & (new < 2 * old), old, new)


class Pointwise(NamedTuple):
    """The method that follows a `Rule`, with exact gradients."""

    problem: FlatProblem
    rule: Rule

    def capacity(self, size: int) -> int:
        return self.rule.capacity(size)

    def init(self, search: Search, plan: Plan) -> PyTree:
        markup, violation = (jnp.full_like(search.first_value, v) for v in (_MARKUP, jnp.inf))
        return self.rule.init(search), jnp.zeros_like(search.prices), markup, violation

    def _steps(self, oracle: Oracle, search: Search, state: PyTree) -> _Carry:
        rule, plan = self.rule, oracle.plan
        room = jnp.where(search.proof.suspect, _ROOM, jnp.ones_like(plan.allowance))

        def step(number: jax.Array, carry: _Carry) -> _Carry:
            state, best, cuts, tally = carry
            seen, cut, levels = oracle.at(rule.propose(state), tally.misses)
            new, error = (
                Best(seen.point, seen.value, levels),
                rounding(seen.gradient * seen.point).sum(),
            )
            # Far along a level direction, rounding gives values below the optimum.
            doubtful = jnp.maximum(error - RESOLVED * search.resolution, 0)
            better = _merit(new, search, plan) + doubtful < _merit(best, search, plan)
            # A cut that lies above the best point is wrong, and would lead away from it.
            rise = seen.value + (seen.slope * (best.point - seen.point)).sum() - best.value
            wrong = search.proof.suspect & (rise > RESOLVED * search.resolution)
            counted = _Tally(
                tally.multipliers + cut.multipliers,
                jnp.maximum(tally.extremes, jnp.stack([-seen.value, seen.value])),
                jnp.minimum(tally.violation, jnp.max(levels / plan.sizes, initial=0)),
                jnp.where(seen.gradient.any(), 0, tally.misses + 1),
            )
            return (
                rule.tell(state, seen._replace(slope=jnp.where(wrong, 0, seen.slope))),
                either(seen.usable & better, new, best),
                cuts.added(
                    number, cut, rule.is_spent(state, room * plan.goal.allowance(best.value))
                ),
                either(seen.usable, counted, tally),
            )

        unknown = jnp.full_like(search.first_value, jnp.inf)
        tally = _Tally(0 * search.prices, -jnp.stack([unknown] * 2), unknown, jnp.int32(0))
        start = state, search.best, search.cuts, tally
        return jax.lax.fori_loop(plan.done, plan.done + plan.length, step, start)

    def advance(self, search: Search, state: PyTree, plan: Plan) -> tuple[Search, PyTree, Report]:
        inner, margins, markup, violation = state
        oracle = Oracle(self.problem, plan, _margins(margins, search, plan), markup)
        inner, best, cuts, tally = self._steps(oracle, search, inner)
        learnt, patience = self.rule.pace(inner)
        surrounds, close = search.num_steps > learnt, tally.extremes.sum() <= plan.allowance
        few = surrounds & (self.problem.size < min(len(cuts.points), FEW_PARAMS + 1))
        report = Report(
            gain=jnp.abs(_merit(search.best, search, plan) - _merit(best, search, plan)),
            failed=tally.extremes[0] == -jnp.inf,
            newest=plan.done + plan.length - 1,
            sample=plan.sample,
            surrounds=surrounds,
            settled=surrounds & close,
            patience=patience,
            leeway=jnp.where(close & ~few, jnp.full_like(markup, _LEEWAY), 0),
            slack=0 * plan.sizes,
            left=0 * plan.allowance,
        )
        multipliers = tally.multipliers / plan.length.astype(markup.dtype)
        prices = jnp.maximum(_PRICE * multipliers, search.prices / _PRICE)
        search = search._replace(best=best, cuts=cuts, multipliers=multipliers, prices=prices)
        stuck = (tally.violation > 0) & (tally.violation > violation / 2)
        markup = jnp.clip(jnp.where(stuck, 2 * markup, markup / 2), _MARKUP, _MOST_MARKUP)
        inner = self.rule.renewed(inner, search, plan.goal.allowance(best.value))
        return search, (inner, oracle.margins, markup, tally.violation), report

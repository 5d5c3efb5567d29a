"""The loop that runs a method in rounds, each a quarter longer than the one before."""

import functools

import jax
import jax.numpy as jnp

from ssmd_jax._core.control import in_any_problem
from ssmd_jax._core.progress_bar import ProgressBar
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.solving._cuts import Cuts
from ssmd_jax.solving._ending import with_status
from ssmd_jax.solving._flat_problem import FlatProblem, Sample, tamed, unless_ended
from ssmd_jax.solving._interior import interior_of, landmarks_around
from ssmd_jax.solving._scales import measured, zero_gap
from ssmd_jax.solving._search import Goal, Method, Plan, Search
from ssmd_jax.solving._solution import RUNNING

_FIRST_LENGTH = 20
_GROWTH = 4  # Steps so far for each step added to a round.
_ROWS_PER_STEP = 8  # batches. Judging a round on all rows should not outweigh its steps,
_FEWEST_ROUNDS = 200  # but lengthens it by at most max_steps over this.

_Loop = tuple[Search, PyTree, jax.Array]


def _show(bar: ProgressBar, done: jax.Array, total: jax.Array, value: Number, gap: Number) -> None:
    bar.show(done, total, f"value {float(value):.6g}, gap {float(gap):.2g}")


def _length(problem: FlatProblem, done: jax.Array, max_steps: Number) -> jax.Array:
    """The last round takes what is left."""
    left = jnp.maximum(max_steps - done, 1)
    length = _FIRST_LENGTH + jax.lax.div(done, jnp.int32(_GROWTH))
    if problem.batch_size is not None:
        share = problem.num_rows // (_ROWS_PER_STEP * problem.batch_size)
        length += jnp.minimum(share, max_steps // _FEWEST_ROUNDS)
    return jnp.where(left - length < length >> 1, left, length)


def run(
    problem: FlatProblem,
    method: Method,
    goal: Goal,
    search: Search,
    key: jax.Array,
    bar: ProgressBar | None,
) -> Search:
    """Take rounds until the search has a status."""
    earlier, sample = search.num_steps, Sample(key, problem.args)

    def planned(search: Search, done: jax.Array) -> Plan:
        (x, value, _), lengths = search.best, search.lengths
        landmarks = jax.lax.map(problem.project, tamed(landmarks_around(x, lengths, done)))
        spans = jnp.where(x.any(), jnp.minimum(lengths, jnp.abs(x).max()), lengths)
        return Plan(
            done=done,
            length=_length(problem, done, goal.max_steps - earlier),
            sample=sample,
            landmarks=landmarks,
            interior=interior_of(landmarks),
            lengths=lengths,
            sizes=problem.sizes(x, spans, sample),
            spans=spans,
            allowance=goal.allowance(value) + zero_gap(search),
            goal=goal,
        )

    def advance(loop: _Loop) -> _Loop:
        old, state, done = loop
        plan = planned(old, done)
        search = old._replace(num_steps=old.num_steps + plan.length)
        search, state, report = method.advance(search, state, plan)
        search = with_status(problem, measured(problem, search, old.best.value, plan), plan, report)
        # A problem that has ended has no more use for its cuts, and keeping them would copy them.
        both = (each._replace(cuts=empty) for each in (search, old))
        kept, done = unless_ended(old.status == RUNNING, *both), done + plan.length
        if bar is not None:
            shown = earlier + done, goal.max_steps, kept.best.value, kept.gap(kept.best.value)
            jax.debug.callback(functools.partial(_show, bar), *shown)
        return kept._replace(cuts=search.cuts), state, done

    def any_running(loop: _Loop) -> jax.Array:
        return in_any_problem(loop[0].status == RUNNING)

    like, zero = (search.best.point, search.best.levels), jnp.int32(0)
    empty, cuts = Cuts.empty(0, *like), Cuts.empty(method.capacity(problem.size), *like)
    start = search._replace(cuts=cuts), method.init(search, planned(search, zero)), zero
    return jax.lax.while_loop(any_running, advance, start)[0]

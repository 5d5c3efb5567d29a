"""L-BFGS for as long as it makes good progress, and then space dilation from its best point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax.solving._dilation import Dilation, DilationState
from ssmd_jax.solving._flat_problem import either
from ssmd_jax.solving._lbfgs import Lbfgs, LbfgsState
from ssmd_jax.solving._oracle import Proposal, Seen
from ssmd_jax.solving._search import Search

_MOST_STEPS = 4  # of L-BFGS for each param. By then dilation would have learnt the whole metric.


class HandoverState(NamedTuple):
    smooth: jax.Array
    first: LbfgsState
    second: DilationState


class Handover:
    """One rule from two, so that the program holds only one copy of the loss and of the set."""

    first, second = Lbfgs(), Dilation()

    def capacity(self, size: int) -> int:
        return self.second.capacity(size)

    def init(self, search: Search) -> HandoverState:
        return HandoverState(jnp.array(True), self.first.init(search), self.second.init(search))

    def renewed(self, state: HandoverState, search: Search, allowance: jax.Array) -> HandoverState:
        slow = search.idle | (search.num_steps > _MOST_STEPS * search.best.point.size)
        second = self.second.renewed(state.second, search, allowance)
        return HandoverState(
            state.smooth & ~slow,
            self.first.renewed(state.first, search, allowance),
            either(state.smooth, self.second.init(search), second),
        )

    def is_spent(self, state: HandoverState, allowance: jax.Array) -> jax.Array:
        return self.second.is_spent(state.second, allowance)

    def pace(self, state: HandoverState) -> tuple[jax.Array, jax.Array]:
        never = jnp.int32(jnp.iinfo(jnp.int32).max)
        return either(state.smooth, (never, never), self.second.pace(state.second))

    def propose(self, state: HandoverState) -> Proposal:
        return either(
            state.smooth, self.first.propose(state.first), self.second.propose(state.second)
        )

    def tell(self, state: HandoverState, seen: Seen) -> HandoverState:
        return jax.lax.cond(
            state.smooth,
            lambda: state._replace(first=self.first.tell(state.first, seen)),
            lambda: state._replace(second=self.second.tell(state.second, seen)),
        )

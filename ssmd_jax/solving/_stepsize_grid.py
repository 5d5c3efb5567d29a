"""The stepsizes that run side by side, and how they follow the results."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax.solving._flat_problem import either

NUM_STEPSIZES = 8
_EVEN = np.arange(NUM_STEPSIZES) - (NUM_STEPSIZES - 1) / 2
_WIDE = 8.0**_EVEN
_NOISY = 2.0**_EVEN
# At a kink the shortest steps look best until the metric is right. The long ones find the way out.
_NARROW = 3.0 ** np.array([-3, -2, -1, 0, 1, 2, 4, 6])
_HEADROOM = 1e-4  # The middle stays this far from overflow, so that the longest stepsize is finite.
_RUN_OFF = 1e8  # Steps this many times as long as the params only throw them against the set.


class StepsizeGrid(NamedTuple):
    """Stepsizes about a middle one.

    Attributes:
        bracketed: Whether the best has once been neither the least nor the greatest. Until then
            they are far apart.
    """

    middle: jax.Array
    bracketed: jax.Array

    def stepsizes(self, noisy: bool) -> jax.Array:
        factors = jnp.asarray(np.stack([_NOISY if noisy else _NARROW, _WIDE]), self.middle.dtype)
        return self.middle * jnp.where(self.bracketed, factors[0], factors[1])

    def following(
        self, merits: jax.Array, slack: jax.Array, noisy: bool, first: int
    ) -> tuple["StepsizeGrid", jax.Array]:
        """The grid about the longest stepsize within `slack` of the best, and that one's index.

        Following the very best would shrink the steps for gains that are too small to matter. The
        `merits` are measured from the start's. Without noise, short steps come close to that.
        """
        merits = merits[first:]
        finite = jnp.isfinite(merits)
        good = finite & (merits <= merits.min(initial=np.inf if noisy else 0) + slack)
        index = jnp.where(good, np.arange(first, NUM_STEPSIZES, dtype=np.int32), first).max()
        ratio = self.stepsizes(noisy)[index] / self.middle
        if noisy:  # The best stepsize of one stage is itself noisy, so go only halfway to it.
            ratio = jnp.where(self.bracketed, jnp.sqrt(ratio), ratio)
        ratio = jnp.where(good.any(), ratio, ratio**2)
        inside = (index > first) & (index < NUM_STEPSIZES - 1)
        return StepsizeGrid(self.middle * ratio, self.bracketed | inside), index

    def starts(self, best: jax.Array, averages: jax.Array, usable: jax.Array) -> jax.Array:
        """The longest stepsize goes on from its average, and each long one from the next one's.

        Where many kinks meet, long steps travel far but end above their start, and short ones gain
        too little to matter. Handed down, a long run's progress sheds its jitter stage by stage.
        """
        source = np.minimum(np.arange(NUM_STEPSIZES) + 1, NUM_STEPSIZES - 1)
        onward = usable[source] & self.bracketed & (_NARROW > 1)
        return jnp.where(onward[:, None], averages[source], best)

    def recalled(
        self, natural: jax.Array, *, idle: jax.Array, unbeaten: jax.Array
    ) -> "StepsizeGrid":
        """Begin again at the `natural` stepsize, if the grid has run off with nothing to show.

        All steps that are far too long end alike, as do all that are far too short, so comparing
        them does not lead back. A natural step is about as long as the params.
        """
        share, least = self.middle / natural, float(jnp.finfo(natural.dtype).eps) ** 2
        too_long, too_short = idle & (share > _RUN_OFF), unbeaten & (share < least)
        lost = (too_long | too_short) & (natural > 0) & (natural < jnp.inf)
        return either(lost, StepsizeGrid(natural / _NARROW[-1].item(), too_short), self)

    def scaled(self, factor: jax.Array) -> "StepsizeGrid":
        limit = float(jnp.finfo(self.middle.dtype).max) * _HEADROOM
        return self._replace(middle=jnp.clip(self.middle * factor, 1 / limit, limit))

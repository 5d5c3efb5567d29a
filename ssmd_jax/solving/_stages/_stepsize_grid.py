"""The stepsizes that run side by side, and how they follow the results."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NUM_STEPSIZES = 8
_EVEN = np.arange(NUM_STEPSIZES) - (NUM_STEPSIZES - 1) / 2
_WIDE = 8.0**_EVEN
_NOISY = 2.0**_EVEN
# At a kink the shortest steps look best until the metric is right. The long ones find the way out.
_NARROW = 3.0 ** np.array([-3, -2, -1, 0, 1, 2, 4, 6])
_HEADROOM = 1e-4  # The middle stays this far from overflow, so that the longest stepsize is finite.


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
        self, merits: jax.Array, slack: jax.Array, noisy: bool
    ) -> tuple["StepsizeGrid", jax.Array]:
        """The grid about the longest stepsize within `slack` of the best, and that one's index.

        Following the very best would shrink the steps for gains that are too small to matter. The
        `merits` are measured from the start's. Without noise, short steps come close to that.
        """
        finite = jnp.isfinite(merits)
        good = finite & (merits <= merits.min(initial=np.inf if noisy else 0) + slack)
        index = jnp.where(good, np.arange(NUM_STEPSIZES, dtype=np.int32), 0).max()
        ratio = self.stepsizes(noisy)[index] / self.middle
        if noisy:  # The best stepsize of one stage is itself noisy, so go only halfway to it.
            ratio = jnp.where(self.bracketed, jnp.sqrt(ratio), ratio)
        ratio = jnp.where(good.any(), ratio, ratio**2)
        inside = (index > 0) & (index < NUM_STEPSIZES - 1)
        return StepsizeGrid(self.middle * ratio, self.bracketed | inside), index

    def scaled(self, factor: jax.Array) -> "StepsizeGrid":
        limit = float(jnp.finfo(self.middle.dtype).max) * _HEADROOM
        return self._replace(middle=jnp.clip(self.middle * factor, 1 / limit, limit))

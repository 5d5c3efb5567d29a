"""Points of the set around the best one, and the nudge toward their mean.

Projections land exactly on the edge of a set, and a start of zeros lies exactly on kinks. That is
where JAX's gradient is NaN, as for x·log(x), or finite and wrong, as for `kl_div`. So no gradient
is taken at an iterate itself: each is taken about one rounding nearer to the interior.
"""

import jax
import jax.numpy as jnp
import numpy as np

_BACKWARD = -0.6  # Opposite landmarks are not equally far, so that their mean is not the centre.
RETRIES = 8
"""How many nudges, each twice as long as the last, are tried where the gradient is of no use."""


def scattered(count: int, like: jax.Array, seed: jax.Array | int) -> jax.Array:
    """Rows of numbers from −1 to 1 with no pattern. A random generator takes longer to compile."""
    rows = np.arange(1, count + 1, dtype=like.dtype)[:, None] + jnp.asarray(seed % 997, like.dtype)
    phases = jnp.cos(jnp.arange(1, like.size + 1, dtype=like.dtype))[None] * (1000 + 7.7 * rows)
    return jnp.cos(phases)


def landmarks_around(x: jax.Array, lengths: jax.Array, seed: jax.Array | int) -> jax.Array:
    """Three pairs of points on opposite sides of `x`, yet to be projected."""
    moves = scattered(3, x, seed) * lengths[None]
    sides = np.array([1, _BACKWARD], x.dtype)[None, :, None]
    return x[None] + (moves[:, None] * sides).reshape(6, -1)


def interior_of(landmarks: jax.Array) -> jax.Array:
    """Their mean. An entry that is 0 in all of them is on a lower bound, and is lifted."""
    mean = jnp.where(jnp.isfinite(landmarks), landmarks, 0).mean(axis=0)
    return jnp.where(mean == 0, jnp.abs(mean).mean(), mean)


def nudged(x: jax.Array, interior: jax.Array, misses: jax.Array | int = 0) -> jax.Array:
    """Where to take the gradient for `x`, after so many useless ones in a row."""
    eps, inward = float(jnp.finfo(x.dtype).eps), interior - x
    longer = jnp.asarray(2 << (misses & (RETRIES - 1)), x.dtype)
    return x + eps * (jnp.sign(inward) * jnp.abs(x) + jnp.where(misses > 0, longer, eps) * inward)

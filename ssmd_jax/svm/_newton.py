"""The Newton system of the finishing pass, over the rows near the margin.

With the intercept eliminated it reads (λI + Σ s_i (x_i − m)(x_i − m)ᵀ)·move = descent, where s is
each row's stiffness and m the mean row under s.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ssmd_jax._core import floats
from ssmd_jax.svm._mirror import Moments
from ssmd_jax.svm._rows import Rows, blocks, matmul, window

_BLOCK = 128
_CG_STEPS = 1000
_CG_TOLERANCE = 0.05


def _is_wide(rows: Rows) -> bool:
    """Whether the system is solved by conjugate gradients, and not factorised."""
    return rows.shape.width > 1024


def _direct(
    rows: Rows, moments: Moments, l2: Any, stiffness: Any, share: Any, descent: Any
) -> tuple[jax.Array, jax.Array]:
    subset, width = rows.choose(stiffness > 0), rows.shape.width
    size = min(_BLOCK, rows.shape.capacity)
    positions = jnp.pad(subset.positions, (0, size), constant_values=rows.shape.capacity)

    def add(index: Any, sums: Any) -> Any:
        chosen = window(positions, index * size, size)
        root = jnp.sqrt(stiffness.at[chosen].get(mode="fill", fill_value=0))
        block = (rows.take(chosen).astype(float) - moments.centre[None]) * root[:, None]
        return sums[0] + matmul(block.T, block), sums[1] + matmul(root, block)

    empty = jnp.zeros((width, width)), jnp.zeros(width)
    gram, first = rows.total(lax.fori_loop(jnp.int32(0), blocks(subset.size, size), add, empty))
    # The small multiple of the diagonal keeps the factorisation alive when λ is lost in rounding.
    system = gram - share * jnp.outer(first, first) + jnp.diag(l2 + 1e-13 * jnp.diag(gram))
    factor = lax.linalg.cholesky(system, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), descent), moments.centre + share * first


def _iterative(
    rows: Rows, moments: Moments, l2: Any, stiffness: Any, share: Any, descent: Any
) -> tuple[jax.Array, jax.Array]:
    subset = rows.restrict(stiffness > 0)
    mean = share * rows.products(None, stiffness[None], subset)[1][0]
    # Plain Jacobi would spread out the many eigenvalues that equal λ, so it is used in small part.
    diagonal = l2 + 0.001 * rows.sum(stiffness) * moments.spread

    def system(vector: jax.Array) -> jax.Array:
        scores = rows.products(vector[None], None, subset)[0][0]
        mix = stiffness * (scores - share * rows.sum(stiffness * scores))
        return l2 * vector + rows.products(None, mix[None], subset)[1][0]

    def step(state: Any) -> Any:
        move, residual, direction, energy, steps = state
        image = system(direction)
        length = energy / (direction * image).sum()
        residual -= length * image
        new_energy = (residual**2 / diagonal).sum()
        turned = residual / diagonal + new_energy / energy * direction
        return move + length * direction, residual, turned, new_energy, steps + 1

    energy = (descent**2 / diagonal).sum()

    def unsolved(state: Any) -> jax.Array:
        move, residual, _, left, steps = state
        # A small residual can hide most of the gain where only λ resists. It hides at most ‖r‖²/λ.
        hidden = (residual**2).sum() / l2 > (move * descent).sum()
        return ((left > _CG_TOLERANCE**2 * energy) | hidden) & (steps < _CG_STEPS)

    start = jnp.zeros_like(descent), descent, descent / diagonal, energy, 0
    return lax.while_loop(unsolved, step, start)[0], mean


def newton_move(
    rows: Rows, moments: Moments, fit_intercept: Any, l2: Any, stiffness: Any, descent: Any
) -> tuple[jax.Array, jax.Array]:
    """The move of w and of b for one lane, from a point whose intercept is already the best."""
    share = fit_intercept * floats.safe_divide(1.0, rows.sum(stiffness))
    solve = _iterative if _is_wide(rows) else _direct
    move, mean = solve(rows, moments, l2, stiffness, share, descent)
    move = jnp.where(jnp.isfinite(move), move, 0)
    return move, -(move * mean).sum()


def promised_gain(rows: Rows, l2: Any, descent: Any, move: Any, length: Any) -> jax.Array:
    """How far each lane's smooth objective could fall, before it went `length` along `move`."""
    if _is_wide(rows):
        # On unscaled columns, conjugate gradients find only a part of the gain. This bounds it.
        return (descent**2).sum(-1) / (2 * l2)
    # A step that a corner cut short is no sign of being near the solution.
    return jnp.maximum(length, 1) * (descent * move).sum(-1) / 2

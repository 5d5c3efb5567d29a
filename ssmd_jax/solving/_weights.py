"""The weights of the cuts that give the highest lower bound, and what those weights prove.

The weights λ are the multipliers of the proximal bundle problem

    minimise t + ½‖y‖²  subject to  <rows_i, y> − depths_i ≤ t,

where y is the move from the best point in units of a wide ball, and a depth is how far a cut lies
below the best value, in units of the tolerance. Mehrotra's interior-point method solves it (Nocedal
and Wright, Numerical Optimization, section 16.6). The weights need not be accurate.

The optimum satisfies every cut, so its slacks s = depths − rows·y are ≥ 0, and ‖λ∘s‖ ≤ <λ, s>.
That confines it to an ellipsoid, as Dikin's does for the centre of a polytope. With the mean depth
Γ, the mean row r and H = Σ λ²·row·rowᵀ, it says that ‖y‖_H ≤ 2Γ + |<r, y>|. So if ρ = ‖r‖_H⁻¹ is
below 1, the optimum is at most Γ·(1 + ρ)/(1 − ρ) below the best value, however far away it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ssmd_jax._core.control import in_any_problem
from ssmd_jax.solving._flat_problem import either, product

_MOST_ITERATIONS = 30
_TO_BOUNDARY = 0.95
_CLOSE = 0.3  # The complementarity that is enough, over the larger of 1 and the optimal −t.


class _Iterate(NamedTuple):
    """The `point` is y and then t. `infeasibility` is the share of the first dual residual left."""

    point: jax.Array
    slacks: jax.Array
    weights: jax.Array
    infeasibility: jax.Array


def _reduced(rows: jax.Array) -> jax.Array:
    """The rows in a basis of their span, if there are fewer of them than params."""
    return rows if len(rows) > rows.shape[1] else jnp.linalg.qr(rows.T, mode="r").T


def _newton_step(matrix: jax.Array, cost: jax.Array, at: _Iterate) -> _Iterate:
    """A predictor and a corrector, for the constraints matrix·point ≤ a constant."""
    point, slacks, weights, infeasibility = at
    roots, gap = jnp.sqrt(weights / slacks), (slacks * weights).sum()
    # Cuts are often dependent. Then only the orthogonal factor keeps the weights accurate.
    Q, R = jnp.linalg.qr(jnp.concatenate([matrix * roots[:, None], jnp.diag(1 - cost)]))

    def toward(_: jax.Array, last: tuple[jax.Array, _Iterate]) -> tuple[jax.Array, _Iterate]:
        aims = last[0]
        residual = (
            product(jnp.concatenate([aims / roots, (1 - cost) * point]), Q) + cost / R[-1, -1]
        )
        move = -solve_triangular(R, residual)
        closing = -product(Q, residual)[: len(roots)] / (roots * slacks)
        falling = 1 - aims / weights - closing
        primal, dual = 1 / jnp.maximum(jnp.stack([closing, falling]).max(1) / _TO_BOUNDARY, 1)
        new = _Iterate(
            point + primal * move,
            slacks * (1 - primal * closing),
            weights * (1 - dual * falling),
            infeasibility * (1 - dual),
        )
        wanted = jnp.maximum(gap * ((new.slacks * new.weights).sum() / gap) ** 3, _CLOSE / 2)
        return wanted / len(slacks) / slacks - weights * closing * falling, new

    return jax.lax.fori_loop(0, 2, toward, (0 * weights, at))[1]


def best_weights(rows: jax.Array, depths: jax.Array, hopeless: jax.Array) -> jax.Array:
    """Weights that sum to 1. A cut of infinite depth must have a row of zeros.

    They are left rough once it is plain that the best would leave a gap above `hopeless`.
    """
    rows = _reduced(rows)
    units = 1 / (depths + 1)  # Every slack starts at 1, so the start is on the central path.
    matrix = jnp.concatenate([rows, -jnp.ones_like(rows[:, :1])], axis=1) * units[:, None]
    cost = jnp.asarray(np.arange(matrix.shape[1]) == rows.shape[1], rows.dtype)

    def advance(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        count, going, at = loop
        new = _newton_step(matrix, cost, at)
        gap, fall = (new.slacks * new.weights).sum(), -new.point[-1]
        going &= jnp.isfinite(gap)
        far = (gap > _CLOSE * jnp.maximum(1, fall / 3)) | (new.infeasibility > 0)
        return count + 1, going & far & (fall < hopeless), either(going, new, at)

    ones = jnp.ones_like(units)
    *_, end = jax.lax.while_loop(
        lambda loop: (loop[0] < _MOST_ITERATIONS) & in_any_problem(loop[1]),
        advance,
        (0, jnp.array(True), _Iterate(cost, ones, ones / units.sum(), ones[0])),
    )
    return end.weights * units / (end.weights * units).sum()


def tilts(
    rows: jax.Array, weights: jax.Array, errors: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """ρ within the ball, and a ρ that needs no ball, which may be infinite.

    The second holds for any rows whose mean error is within `errors`, entry by entry. The QR
    factorisation is exact for such rows, so this covers its rounding too.
    """
    weighted = _reduced(rows) * weights[:, None]
    ball = jnp.eye(weighted.shape[1], dtype=rows.dtype)
    factor = jnp.linalg.qr(jnp.concatenate([weighted, ball]), mode="r")
    tilt = jnp.linalg.norm(solve_triangular(factor, weighted.sum(0), trans="T"))
    if errors is None:
        return tilt, tilt + jnp.inf
    inverse = solve_triangular(factor, ball)
    squares = (inverse**2).sum(1)
    # Without the ball, H keeps at least this share of itself in every direction.
    kept = jnp.maximum(1 - squares.sum(), 0)
    return tilt, (tilt + (errors * jnp.sqrt(squares)).sum()) / jnp.sqrt(kept)

"""The duality gap: a proof of how far a model is from the optimum.

Every β in [0, 1]ⁿ, with Σ c_i·β_i·y_i = 0 if there is an intercept, gives a lower bound

    D(β) = Σ c_i·β_i − ‖Σ c_i·β_i·y_i·x_i‖² / (2λ)  ≤  min P.

Both P and D are computed in float64 and then moved apart by a bound on their rounding errors. A sum
whose terms each go through at most k additions is off by at most k·u·Σ|terms|, in any order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core import floats
from ssmd_jax.svm._problem import Model, Problem
from ssmd_jax.svm._rows import Rows

_UNIT = 2.0**-53 * 1.01  # u, with room for the terms of second order


class Certificate(NamedTuple):
    upper: jax.Array  # at least P(stretch·model)
    stretch: jax.Array  # 1, or a factor that clears every margin and does better
    lower: jax.Array  # at most min P
    dual: jax.Array  # the feasible β behind `lower`
    pull: jax.Array  # Σ c·β·y·x
    margins: jax.Array  # y(<x, w> + b)


def _feasible(rows: Rows, problem: Problem, dual: jax.Array) -> jax.Array:
    """β clipped to [0, 1], with the heavier class scaled down until the two balance."""
    dual = jnp.where(dual > 0, jnp.minimum(dual, 1), 0)
    positive = rows.sum(jnp.maximum(problem.signed, 0) * dual)[:, None]
    negative = rows.sum(jnp.maximum(-problem.signed, 0) * dual)[:, None]
    own = jnp.where(problem.signed > 0, positive, negative)
    factor = floats.safe_divide(jnp.minimum(positive, negative), own)
    return jnp.where(problem.fit_intercept, dual * factor, dual)


def certify(
    rows: Rows, problem: Problem, reach: jax.Array, model: Model, dual: jax.Array, slack: Any = 0.0
) -> Certificate:
    """Bound P(model) from above and min P from below, in one pass over the rows.

    Args:
        reach: The Euclidean norm of each column.
        slack: The relative rounding that a stretched model must survive. Zero stretches nothing.
    """
    weights, l2 = jnp.abs(problem.signed), problem.l2
    dual = _feasible(rows, problem, dual)
    mix = problem.signed * dual
    scores, pull = rows.products(model.coef, mix)
    margins = jnp.sign(problem.signed) * (scores + model.intercept[:, None])

    along_row, along_column = rows.depths()
    # It covers the sums over rows and features, and the weights' own normalisation.
    sums = _UNIT * (2 * rows.total(rows.count.astype(float)) + rows.shape.width + 16)
    size = (jnp.abs(model.coef) * reach[None]).sum(-1) + jnp.abs(model.intercept)
    margin_error = _UNIT * (along_row + 8) * size
    penalty = l2 / 2 * (model.coef**2).sum(-1)
    hinge = rows.sum(weights * jnp.maximum(1 - margins + margin_error[:, None], 0))

    # On separable data P is tiny, and a margin that falls short by a rounding would outweigh it.
    least = rows.min(jnp.where(weights > 0, margins, jnp.inf)) - 2 * margin_error - slack * size
    stretched = (slack > 0) & (least > 0) & (penalty < (penalty + hinge) * least**2)
    stretch = jnp.where(stretched, 1 / least, 1)
    upper = jnp.where(stretched, penalty * stretch**2, penalty + hinge) * (1 + sums)

    # The classes balance only to rounding. Scaling one of them by that much makes it exact.
    imbalance = problem.fit_intercept * _UNIT * (2 * rows.total(rows.count.astype(float)) + 8)
    spread = (_UNIT * (along_column + 8) + imbalance) * jnp.sqrt(rows.sum(mix**2))
    squares = ((jnp.abs(pull) + spread[:, None] * reach[None]) ** 2).sum(-1)
    lower = rows.sum(weights * dual) * (1 - 2 * sums) - squares / (2 * l2) * (1 + 2 * sums)
    return Certificate(upper, stretch, lower, dual, pull, margins)

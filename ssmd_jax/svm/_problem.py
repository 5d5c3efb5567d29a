"""Several SVMs on the same rows, side by side: one for each class and each λ.

    P(w, b) = λ/2·‖w‖² + Σ c_i·max(0, 1 − y_i(<x_i, w> + b)),   Σ c_i = 1

The problems, or lanes, are on axis 0 of every array, so one matrix product serves them all.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""


class Model(NamedTuple):
    coef: Array  # w: (lanes, width)
    intercept: Array  # b: (lanes,)


class Problem(NamedTuple):
    signed: Array  # c_i·y_i: (lanes, capacity), or one row that all lanes share
    l2: Array  # λ: (lanes,)
    fit_intercept: Array


def per_lane(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `condition` holds, else `otherwise`, for pytrees."""

    def select(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(condition.reshape(-1, *[1] * (jnp.ndim(a) - 1)), a, b)

    return jax.tree.map(select, chosen, otherwise)

"""Newton's method for the shifts of rows and columns that project a matrix onto a transport set.

The projection of Y is max(Y − u − v, 0), for one number u in each row and one number v in each
column. The dual in u and v is concave and piecewise quadratic. Its gradient is the excess of the
sums, and its Hessian is the Laplacian of the graph of the positive entries.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import control
from ssmd_jax._core.floats import matmul, safe_divide

_LENGTHS = 2.0 ** np.arange(-9, 3)  # of a Newton step, which are tried side by side
_LEAST_DAMPING = 1e-4  # The Laplacian is singular, and this keeps it positive in float32.
_MOST_STEPS = 500


def shifted(
    matrix: jax.Array, rows: jax.Array, columns: jax.Array, tolerance: jax.Array, limit: int
) -> jax.Array:
    """Y − u − v. It has the projection of Y, and its positive part is that or close to it."""
    if len(rows) > len(columns):
        return shifted(matrix.T, columns, rows, tolerance, limit).T
    lengths = jnp.asarray(np.append(0, _LENGTHS), matrix.dtype)
    # The distance between neighbouring entries of a row, over which the graph stays the same.
    matrix -= matrix.max(axis=1, keepdims=True)
    matrix -= matrix.max(axis=0, keepdims=True)
    spacing = (rows.max() - matrix.mean()) / len(columns)

    def advance(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        plan, graph = jnp.maximum(z, 0), (z >= 0).astype(z.dtype)
        over_rows, over_columns = plan.sum(axis=1) - rows, plan.sum(axis=0) - columns
        excess = jnp.maximum(jnp.abs(over_rows).max(), jnp.abs(over_columns).max())
        damping = jnp.clip(safe_divide(excess, spacing), _LEAST_DAMPING, 1)
        degrees = graph.sum(axis=0) + damping
        shares = graph / degrees[None]
        reduced = jnp.diag(graph.sum(axis=1) + damping) - matmul(shares, graph.T)
        u = jnp.linalg.solve(reduced, over_rows - matmul(shares, over_columns))
        v = (over_columns - matmul(u, graph)) / degrees
        push, first = u[:, None] + v[None], (u * over_rows).sum() + (v * over_columns).sum()
        trials = jnp.maximum(z[None] - lengths[:, None, None] * push[None], 0) - plan[None]
        slopes = first + (trials * push[None]).sum(axis=(1, 2))
        last = jnp.clip((slopes > 0).sum() - 1, 0, len(lengths) - 2)
        between = jnp.clip(safe_divide(slopes[last], slopes[last] - slopes[last + 1]), 0, 1)
        length = lengths[last] + between * (lengths[last + 1] - lengths[last])
        return z - length * push, safe_divide(excess, jnp.maximum(rows.max(), columns.max()))

    return control.iterate(advance, matrix, tolerance, min(limit, _MOST_STEPS))[0]

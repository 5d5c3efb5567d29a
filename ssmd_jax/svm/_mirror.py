"""The mirror fitted to the data: ½wᵀHw with H = covariance + 4λI, on centred features.

It changes the path, never the objective. In the eigenvectors of the covariance H is diagonal for
every λ at once, so the steps are taken there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ssmd_jax import mirrors
from ssmd_jax.svm._problem import Model, Problem
from ssmd_jax.svm._rows import BlockRows, Rows, blocks, matmul

FULL_UP_TO = 256
"""Dense rows with more features than this get a diagonal mirror, as sparse rows do."""

_SAMPLE = 4096

# The hinge curves about a quarter as much as a square, so this H is a multiple of P's Hessian.
FLOOR = 4.0


class Moments(NamedTuple):
    centre: jax.Array  # the mean row, or zero where rows are not centred
    spread: jax.Array  # the second moments about it: a matrix, or its diagonal
    reach: jax.Array  # the Euclidean norm of each column


def measure(rows: Rows, fit_intercept: jax.Array) -> Moments:
    count = rows.total(rows.count.astype(float))
    sums, squares = rows.column_sums()
    centre = jnp.zeros_like(squares) if sums is None else fit_intercept * sums / count
    variance = jnp.maximum(squares / count - centre**2, 1e-14 * centre**2)
    reach = jnp.sqrt(squares) + 1e-150 * (squares < 1e-300)  # Squares may underflow.
    if not isinstance(rows, BlockRows) or rows.shape.width > FULL_UP_TO:
        return Moments(centre, variance, reach)
    size, sample = rows.shape.chunk, jnp.minimum(rows.count, _SAMPLE)

    def add(index: Any, gram: jax.Array) -> jax.Array:
        real = index * size + jnp.arange(size, dtype=jnp.int32) < sample
        block = jnp.where(
            real[:, None], rows.block(index * size, size).astype(float) - centre[None], 0
        )
        return gram + matmul(block.T, block)

    gram = lax.fori_loop(jnp.int32(0), blocks(sample, size), add, jnp.zeros(2 * centre.shape))
    covariance = rows.total(gram) / rows.total(sample.astype(float))
    # A rare feature may be missing from the sample.
    missed = jnp.maximum(variance - jnp.diag(covariance), 0)
    return Moments(centre, covariance + jnp.diag(missed), reach)


class Frame(NamedTuple):
    """Coordinates (z, a) with w = basis·z and b = a − <centre, z>, and the metric in them."""

    basis: jax.Array | None
    centre: jax.Array
    metric: jax.Array  # (lanes, width). The intercept's is 1.

    def mirror(self) -> mirrors.Quadratic:
        return mirrors.Quadratic(Model(self.metric, 1.0), diagonal=True)  # type: ignore[arg-type]

    def inner(self, a: Model, b: Model) -> jax.Array:
        """aᵀHb in each lane."""
        return (a.coef * self.metric * b.coef).sum(-1) + a.intercept * b.intercept

    def rotate(self, vectors: jax.Array) -> jax.Array:
        return vectors if self.basis is None else matmul(vectors, self.basis)

    def enter(self, model: Model) -> Model:
        z = self.rotate(model.coef)
        return Model(z, model.intercept + (z * self.centre[None]).sum(-1))

    def leave(self, point: Model) -> Model:
        coef = point.coef if self.basis is None else matmul(point.coef, self.basis.T)
        return Model(coef, point.intercept - (point.coef * self.centre[None]).sum(-1))


def euclidean_frame(rows: Rows, problem: Problem) -> Frame:
    width = rows.shape.width
    return Frame(None, jnp.zeros(width), jnp.ones((len(problem.l2), width)))


def fitted_frame(moments: Moments, l2: jax.Array) -> tuple[Frame, jax.Array]:
    """The frame, and the mean squared length of a row in the metric's dual norm."""
    basis, variance, centre = None, moments.spread, moments.centre
    if variance.ndim == 2:
        variance, basis = jnp.linalg.eigh(variance, symmetrize_input=False)
        variance = jnp.maximum(variance, 1e-15 * variance[-1])
        centre = matmul(centre, basis)
    metric = variance[None] + FLOOR * l2[:, None]
    return Frame(basis, centre, metric), 1 + (variance[None] / metric).sum(-1)

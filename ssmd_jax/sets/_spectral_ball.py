"""The ball of the spectral norm."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ssmd_jax._core import floats, vector
from ssmd_jax._core.floats import matmul, safe_divide
from ssmd_jax._core.value import PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.sets._base import radius_or_nan, relative
from ssmd_jax.sets._matrix_ball import MatrixBall


def _svd(x: Array) -> tuple[Array, Array, Array]:
    """U, the singular values as a row, and Vᵀ."""
    u, s, vh = jnp.linalg.svd(floats.nan_for_infinity(x), full_matrices=False)
    return u, s[..., None, :], vh


def _clipped(x: Array, radius: Array, u: Array, s: Array, vh: Array) -> Array:
    inside = (s <= radius).all(axis=-1, keepdims=True)
    return jnp.where(inside, x, matmul(u * jnp.minimum(s, radius), vh))


@jax.custom_jvp
def _project(x: Array, radius: Array) -> Array:
    return _clipped(x, radius, *_svd(x))


@_project.defjvp
def _project_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """Divided differences of min(σ, radius), which stay finite where singular values repeat."""
    (x, radius), (dx, dradius) = primals, tangents
    u, s, vh = _svd(x)
    new, slope = jnp.minimum(s, radius), (s < radius).astype(x.dtype)

    def secant(rise: Array, run: Array) -> Array:
        return jnp.where(run == 0, slope, safe_divide(rise, run))

    left, right = matmul(u.mT, dx), matmul(dx, vh.mT)
    core, ratio = matmul(left, vh.mT), secant(new, s)
    symmetric = secant(new - new.mT, s - s.mT) * (core + core.mT) / 2
    skew = secant(new + new.mT, s + s.mT) * (core - core.mT) / 2
    within = matmul(u, symmetric + skew) + u * ((1 - slope) * dradius)
    # A matrix that is not square can also change outside the span of its singular vectors.
    tall, wide = (right - matmul(u, core)) * ratio, ratio.mT * (left - matmul(core, vh))
    return _clipped(x, radius, u, s, vh), matmul(within + tall, vh) + matmul(u, wide)


class SpectralBall(MatrixBall):
    """{X: the largest singular value of X ≤ radius}, for each leaf by itself.

    Args:
        radius: The limit on the norm.
        rows: The axes of a leaf that index the rows of one matrix. Its other axes are the columns.
            With None, a leaf with more than two axes is a stack of matrices on its last two.
        stack: The axes that index separate matrices, such as the layers of a scanned model.

    >>> import jax.numpy as jnp
    >>> from ssmd_jax import sets
    >>> sets.SpectralBall(2.0).project(jnp.diag(jnp.array([3.0, 0.5]))).diagonal().tolist()
    [2.0, 0.5]
    """

    def _radius(self, x: PyTree) -> Array:
        return radius_or_nan(jnp.asarray(self.radius, floats.work_dtype(x)))

    def project(self, x: PyTree) -> PyTree:
        matrices, radius = self._matrices(x), self._radius(x)
        return self._leaves([_project(matrix, radius) for matrix in matrices], x)

    def _violation(self, x: PyTree) -> Array:
        matrices, radius = self._matrices(x), self._radius(x)
        spectra = [jnp.linalg.svdvals(floats.nan_for_infinity(matrix)) for matrix in matrices]
        return relative(vector.largest(Vector.max, spectra) - radius, radius)

    def linear_minimizer(self, direction: PyTree) -> PyTree:
        matrices, radius = self._matrices(direction), self._radius(direction)
        corners = [-radius * matmul(u, vh) for u, _, vh in map(_svd, matrices)]
        return self._leaves(corners, direction)

    def diameter(self, like: PyTree) -> Array:
        matrices, radius = self._matrices(like), self._radius(like)
        rank = sum(math.prod(m.shape[:-2]) * min(m.shape[-2:]) for m in matrices)
        return 2 * radius * math.sqrt(rank)

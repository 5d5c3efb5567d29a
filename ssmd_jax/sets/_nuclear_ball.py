"""The ball of the nuclear norm."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssmd_jax._core import floats, vector
from ssmd_jax._core.floats import matmul
from ssmd_jax._core.value import PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.sets._balls import project_l1
from ssmd_jax.sets._base import radius_or_nan, relative
from ssmd_jax.sets._matrix_ball import MatrixBall
from ssmd_jax.sets._spectral import count_sets, join, map_blocks, map_eigenvalues, unclipped
from ssmd_jax.sets._threshold import project_simplex


def _map_singular_values(function: Callable[..., Vector], matrices: list[Array]) -> list[Array]:
    parts: list[Any] = [
        jnp.linalg.svd(floats.nan_for_infinity(m), full_matrices=False) for m in matrices
    ]
    new = function(join([part.S for part in parts])).leaves
    return [matmul(p.U * s[None, :], p.Vh) for p, s in zip(parts, new, strict=True)]


@jax.custom_jvp
def _project_nuclear(matrices: list[Array], radius: Array) -> list[Array]:
    return _map_singular_values(lambda s: project_simplex(s, radius, exact=False), matrices)


@_project_nuclear.defjvp
def _project_nuclear_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """[[0, X], [Xᵀ, 0]] has the eigenvalues ±σ, so the symmetric formula applies to it."""

    def through_dilation(matrices: list[Array], radius: Array) -> list[Array]:
        corners = [jnp.pad(m, ((0, m.shape[1]), (m.shape[0], 0))) for m in matrices]
        dilated = [corner + corner.T for corner in corners]
        moved, values = map_eigenvalues(project_l1, unclipped, dilated, 2 * radius)
        inside = abs(values).sum() <= 2 * radius
        pairs = zip(matrices, moved, strict=True)
        return [jnp.where(inside, m, big[: len(m), len(m) :]) for m, big in pairs]

    return jax.jvp(through_dilation, primals, tangents)


class NuclearBall(MatrixBall):
    """{X: the singular values of X sum to at most radius}.

    The matrices of several leaves share the radius, and each matrix of a stack has its own. `rows`
    and `stack` are as in `SpectralBall`.
    """

    def project(self, x: PyTree) -> PyTree:
        matrices = self._matrices(x)
        if not matrices:
            return x
        radius = jnp.asarray(self.radius, matrices[0].dtype)
        nearest = map_blocks(lambda b: _project_nuclear(b, radius), matrices)
        return self._leaves([matrix + 0 * radius_or_nan(radius) for matrix in nearest], x)

    def _violation(self, x: PyTree) -> Array:
        def norm(blocks: list[Array]) -> list[Array]:
            spectra = [jnp.linalg.svdvals(floats.nan_for_infinity(block)) for block in blocks]
            return [join(spectra).sum()] * len(blocks)

        norms = map_blocks(norm, self._matrices(x))
        radius = jnp.asarray(self.radius, floats.work_dtype(x))
        return relative(vector.largest(Vector.max, norms) - radius, radius)

    def linear_minimizer(self, direction: PyTree) -> PyTree:
        def cheapest(values: Vector) -> Vector:
            highest = (values < values.max()).select(0, values.map(jnp.ones_like))
            return highest * (-values.number("radius", self.radius) / highest.sum())

        matrices = self._matrices(direction)
        corners = map_blocks(functools.partial(_map_singular_values, cheapest), matrices)
        return self._leaves(corners, direction)

    def diameter(self, like: PyTree) -> Array:
        return (
            2
            * count_sets(self._matrices(like)) ** 0.5
            * jnp.asarray(self.radius, floats.work_dtype(like))
        )

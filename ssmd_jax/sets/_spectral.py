"""Sets of matrices that are defined by their eigenvalues.

The leaves of a pytree are the blocks of one block-diagonal matrix. A leaf with more than two axes
is a stack, and each matrix on its last two axes is in a set of its own.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmd_jax._core import checks, floats
from ssmd_jax._core.floats import matmul, symmetric_part
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.sets._base import Set, name_of
from ssmd_jax.sets._threshold import project_simplex

_Map = Callable[[Vector, Array], Vector]
_Slope = Callable[[Array], Array]


def as_matrices(owner: object, x: PyTree) -> list[Array]:
    """The leaves of `x` as matrices, or stacks of them, of one working dtype."""
    for shape in map(np.shape, jax.tree.leaves(x)):
        if len(shape) < 2 or shape[-2] != shape[-1]:
            raise ValueError(
                f"{name_of(owner)} needs square matrices, got a leaf of shape "
                f"{shape}. Use sets.Product.matching or optax.masked to choose the leaves."
            )
    return [jnp.asarray(leaf, floats.work_dtype(x)) for leaf in jax.tree.leaves(x)]


def from_matrices(matrices: list[Array], like: PyTree) -> PyTree:
    return floats.cast_like(jax.tree.unflatten(jax.tree.structure(like), matrices), like)


def map_blocks(function: Callable[[list[Array]], list[Any]], matrices: list[Array]) -> list[Any]:
    """Apply `function`, which gives a result for each block, to the blocks of every set.

    The plain matrices go in together, and each matrix of a stack goes in alone.
    """

    def alone(stack: Array) -> PyTree:
        return function([stack])[0] if stack.ndim == 2 else jax.vmap(alone)(stack)

    plain = [matrix for matrix in matrices if matrix.ndim == 2]
    together = iter(function(plain) if plain else [])
    return [next(together) if matrix.ndim == 2 else alone(matrix) for matrix in matrices]


def count_sets(like: PyTree) -> int:
    """The number of sets that `map_blocks` finds."""
    stacks = [np.shape(leaf)[:-2] for leaf in jax.tree.leaves(like)]
    return (() in stacks) + sum(map(math.prod, filter(None, stacks)))


def join(spectra: Sequence[Array]) -> Vector:
    return Vector(tuple(spectra), tuple(values.shape for values in spectra), None)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    return jnp.linalg.eigh(floats.nan_for_infinity(matrix))


def _compose(basis: Array, values: Array) -> Array:
    return symmetric_part(matmul(basis * values[None, :], basis.T))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def map_eigenvalues(
    function: _Map, slope: _Slope, matrices: list[Array], number: Array
) -> tuple[list[Array], Vector]:
    """The matrices with eigenvalues `function(eigenvalues, number)`, and the old eigenvalues.

    `slope(new)` is the derivative of one new eigenvalue in its old one, the others held. It gives
    the derivative at repeated eigenvalues, where that of `eigh` is infinite.
    """
    spectra, bases = zip(*map(_eigh, matrices), strict=True)
    return list(map(_compose, bases, function(join(spectra), number).leaves)), join(spectra)


@map_eigenvalues.defjvp
def _map_eigenvalues_jvp(
    function: _Map, slope: _Slope, primals: PyTree, tangents: PyTree
) -> PyTree:
    """The Daleckii-Krein formula."""
    (matrices, number), (changes, dnumber) = primals, tangents
    spectra, bases = zip(*map(_eigh, matrices), strict=True)
    changes = map(symmetric_part, changes)
    rotated = [matmul(u.T, matmul(d, u)) for u, d in zip(bases, changes, strict=True)]
    dspectra = join([jnp.diagonal(change) for change in rotated])
    new, dnew = jax.jvp(function, (join(spectra), number), (dspectra, dnumber))

    def tangent(basis: Array, change: Array, old: Array, new: Array, dnew: Array) -> Array:
        gaps = old[:, None] - old[None, :]
        tied = jnp.abs(gaps) <= float(jnp.finfo(old.dtype).eps) ** 0.75 * jnp.abs(old).max()
        secant = (new[:, None] - new[None, :]) / jnp.where(tied, 1, gaps)
        factor = jnp.where(tied, slope(new)[:, None], secant)
        inner = jnp.where(np.eye(len(old), dtype=bool), jnp.diag(dnew), factor * change)
        return symmetric_part(matmul(basis, matmul(inner, basis.T)))

    results = list(map(_compose, bases, new.leaves))
    dresults = list(map(tangent, bases, rotated, spectra, new.leaves, dnew.leaves))
    return (results, join(spectra)), (dresults, dspectra)


def unclipped(new: Array) -> Array:
    return (new != 0).astype(new.dtype)


def _project_eigenvalues(owner: object, function: _Map, x: PyTree, number: Number) -> PyTree:
    matrices = as_matrices(owner, x)
    if not matrices:
        return x
    number = jnp.asarray(number, matrices[0].dtype)
    moved = map_blocks(lambda b: map_eigenvalues(function, unclipped, b, number)[0], matrices)
    return from_matrices(moved, x)


class PSDCone(Set):
    """{X: X = Xᵀ, X ⪰ 0}."""

    def project(self, x: PyTree) -> PyTree:
        return _project_eigenvalues(self, lambda values, zero: values.clip(zero, None), x, 0)


class Spectraplex(Set):
    """{X: X = Xᵀ, X ⪰ 0, tr X = trace}: the density matrices."""

    trace: Number = 1.0

    def __post_init__(self) -> None:
        checks.positive_scalar("trace", self.trace)

    def project(self, x: PyTree) -> PyTree:
        onto_simplex = functools.partial(project_simplex, exact=True)
        return _project_eigenvalues(self, onto_simplex, x, self.trace)

    def linear_minimizer(self, direction: PyTree) -> PyTree:
        def cheapest(values: Vector, trace: Array) -> Vector:
            lowest = (values > values.min()).select(0, values.map(jnp.ones_like))
            return lowest * (trace / lowest.sum())

        return _project_eigenvalues(self, cheapest, direction, self.trace)

    def diameter(self, like: PyTree) -> Array:
        return (2 * count_sets(like)) ** 0.5 * jnp.asarray(self.trace, floats.work_dtype(like))

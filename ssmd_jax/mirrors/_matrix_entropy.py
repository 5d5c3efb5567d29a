"""The von Neumann entropy mirror."""

from typing import cast

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

from ssmd_jax import sets
from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.mirrors._base import DualMirror, DualStep
from ssmd_jax.mirrors._entropy import revived_log


def _softmax(values: Vector, trace: jax.Array) -> Vector:
    weights = (values - jax.lax.stop_gradient(values.max())).map(floats.exp)
    return weights * (trace / weights.sum())


class MatrixEntropy(DualMirror):
    """w(X) = tr(X log X − X), on the `Spectraplex`: the matrix exponentiated gradient.

    An eigenvalue of the start that is zero or negative is read as 1e-8.
    """

    def check(self, constraint: sets.ConvexSet | None) -> None:
        if not isinstance(constraint, sets.Spectraplex):
            self._refuse(constraint, "Spectraplex")

    def _trace(self, constraint: sets.ConvexSet | None) -> Number:
        self.check(constraint)
        return cast(sets.Spectraplex, constraint).trace

    def gradient(self, x: PyTree) -> PyTree:
        """∇w(X) = log X."""
        matrices = sets.as_matrices(self, x)
        if not matrices:
            return x
        unused = jnp.zeros((), matrices[0].dtype)

        def log(blocks: list[jax.Array]) -> list[jax.Array]:
            return sets.map_eigenvalues(
                lambda values, _: values.map(revived_log), lambda new: jnp.exp(-new), blocks, unused
            )[0]

        return sets.from_matrices(sets.map_blocks(log, matrices), floats.widen(x))

    def distance(self, x: PyTree, z: PyTree) -> jax.Array:
        """The quantum relative entropy tr(Z log Z − Z log X − Z + X)."""
        total = -vector.dot(self.gradient(x), z)
        for left, right in zip(sets.as_matrices(self, x), sets.as_matrices(self, z), strict=True):
            values = jnp.maximum(jnp.linalg.eigvalsh(floats.nan_for_infinity(right)), 0)
            total += jnp.sum(xlogy(values, values) - values) + jnp.linalg.trace(left).sum()
        return total

    def _from_dual(self, dual: PyTree, constraint: sets.ConvexSet | None) -> DualStep:
        matrices = sets.as_matrices(self, dual)
        if not matrices:
            return dual, dual, None
        trace = jnp.asarray(self._trace(constraint), matrices[0].dtype)

        def step(blocks: list[jax.Array]) -> list[tuple[jax.Array, jax.Array]]:
            blocks = list(map(floats.symmetric_part, blocks))
            points, values = sets.map_eigenvalues(_softmax, lambda new: new, blocks, trace)
            shift = values.logsumexp() - jnp.log(trace)
            logs = [m - shift * jnp.eye(len(m), dtype=m.dtype) for m in blocks]
            return list(zip(points, logs, strict=True))

        points, logs = map(list, zip(*sets.map_blocks(step, matrices), strict=True))
        return sets.from_matrices(points, dual), sets.from_matrices(logs, dual), None

    def modulus(self, like: PyTree, constraint: sets.ConvexSet | None = None) -> jax.Array:
        """The paper's μ_w: 1/(the sum of all traces), in the nuclear norm."""
        trace = jnp.asarray(self._trace(constraint), floats.work_dtype(like))
        return 1 / (sets.count_sets(like) * trace)

    def dual_norm(self, gradient: PyTree) -> jax.Array:
        matrices = map(floats.nan_for_infinity, sets.as_matrices(self, gradient))
        return vector.largest(lambda v: abs(v).max(), list(map(jnp.linalg.eigvalsh, matrices)))

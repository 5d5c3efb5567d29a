"""The Euclidean mirror, and its weighted form."""

import functools
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import sets
from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.floats import matmul, pseudo_inverse
from ssmd_jax._core.value import STATIC, PyTree
from ssmd_jax._core.vector import Vector
from ssmd_jax.mirrors._base import BuiltinMirror
from ssmd_jax.mirrors._diagonal import has_diagonal_step, project_in_metric


class Euclidean(BuiltinMirror):
    """w(x) = ½‖x‖². The step is a projection, so it works with every set."""

    def gradient(self, x: PyTree) -> PyTree:
        """∇w(x) = x."""
        return floats.widen(x)

    def distance(self, x: PyTree, z: PyTree) -> jax.Array:
        """½‖z − x‖²."""
        move = floats.add_scaled(z, -1, floats.widen(x))
        return vector.dot(move, move) / 2

    def step(self, x: PyTree, update: PyTree, constraint: sets.ConvexSet | None = None) -> PyTree:
        """The projection of x + update."""
        moved = floats.add_scaled(x, 1, floats.widen(update))
        return floats.cast_like(moved if constraint is None else constraint.project(moved), x)

    def modulus(self, like: PyTree, constraint: sets.ConvexSet | None = None) -> jax.Array:
        """The paper's μ_w: 1, in the Euclidean norm."""
        return jnp.ones((), floats.work_dtype(like))

    def squared_diameter(self, like: PyTree, constraint: sets.ConvexSet | None = None) -> jax.Array:
        diameter = getattr(constraint, "diameter", lambda _: jnp.inf)(like)
        return jnp.asarray(diameter, floats.work_dtype(like)) ** 2 / 2


class Quadratic(BuiltinMirror):
    """w(x) = ½ xᵀHx with H = `metric`: a fixed preconditioner.

    A square matrix is a full metric on the flattened params. Anything else is a diagonal one: a
    scalar, an array or a pytree of positive numbers. For the diagonal metric of params that are
    themselves a square matrix, pass `diagonal=True`.
    """

    metric: PyTree
    diagonal: bool | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        shape: tuple[int, ...] = getattr(self.metric, "shape", ())
        square = len(shape) == 2 and shape[0] == shape[1]
        if self.diagonal is None:
            object.__setattr__(self, "diagonal", not square)
        if self.diagonal:
            checks.positive("metric", self.metric)
            return
        if not square:
            raise ValueError(f"A full metric must be a square array, got shape {shape}.")
        checks.finite("metric", self.metric)
        if checks.is_readable(self.metric):
            matrix = np.asarray(self.metric, float)
            asymmetric = np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max()
            if asymmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise ValueError(
                    "A full metric must be symmetric and positive definite. Add a multiple of "
                    "the identity, or pass diagonal=True if it holds one weight per entry."
                )

    def check(self, constraint: sets.ConvexSet | None) -> None:
        if self.diagonal:
            for part in sets.parts_of(constraint):
                if not has_diagonal_step(part):
                    self._refuse(
                        part,
                        "no constraint, Box, NonNegative, LinfBall, Simplex, CappedSimplex, "
                        "BoxSection, Halfspace, Hyperplane, L1Ball, L2Ball, Affine and a Product "
                        "of those when it is diagonal",
                    )
            return
        flat = isinstance(constraint, sets.Hyperplane) and constraint.axis is None
        if not (flat or constraint is None or isinstance(constraint, sets.Affine)):
            self._refuse(constraint, "no constraint, Affine and Hyperplane when it is full")

    def _matrix(self, v: Vector) -> jax.Array:
        if self.metric.shape[0] != v.size:
            raise ValueError(
                f"The full metric has shape {self.metric.shape} but the params have {v.size} "
                "entries. Pass diagonal=True if it holds one weight per entry."
            )
        return jnp.asarray(self.metric, v.dtype)

    def _whitener(self, dtype: np.dtype) -> jax.Array:
        """W with H⁻¹ = W Wᵀ, for a full metric. A concrete one is factored once, on the host."""
        if checks.is_readable(self.metric):
            factor = np.linalg.cholesky(np.asarray(self.metric, float))
            return jnp.asarray(np.linalg.inv(factor).T, dtype)
        lower = jnp.linalg.cholesky(jnp.asarray(self.metric, dtype))
        return jax.scipy.linalg.solve_triangular(
            lower, jnp.eye(len(lower), dtype=dtype), lower=True
        ).T

    def gradient(self, x: PyTree) -> PyTree:
        """∇w(x) = Hx."""
        x = floats.widen(x)
        if self.diagonal:
            return vector.transform(lambda v, metric: v * metric, x, metric=self.metric)
        return vector.transform(lambda v: v.unflat(matmul(self._matrix(v), v.flat())), x)

    def distance(self, x: PyTree, z: PyTree) -> jax.Array:
        """½ (z − x)ᵀH(z − x)."""
        move = floats.add_scaled(z, -1, floats.widen(x))
        return vector.dot(move, self.gradient(move)) / 2

    def step(self, x: PyTree, update: PyTree, constraint: sets.ConvexSet | None = None) -> PyTree:
        """The projection of x + H⁻¹·update in the metric H."""
        self.check(constraint)
        if not self.diagonal:
            normal = getattr(constraint, "normal", None)
            full_step = functools.partial(self._full_step, constraint)
            return vector.transform(full_step, x, update=floats.widen(update), normal=normal)
        point = project_in_metric(constraint, self._moved(x, update), self.metric)
        return floats.cast_like(point, x)

    def _moved(self, x: PyTree, update: PyTree) -> PyTree:
        """x + H⁻¹·update, for a diagonal metric."""
        x, update = floats.widen((x, update))
        return vector.transform(lambda v, u, h: v + u / h, x, update=update, metric=self.metric)

    def _full_step(
        self, constraint: sets.ConvexSet | None, v: Vector, update: Vector, normal: Vector
    ) -> Vector:
        self._matrix(v)
        whitener = self._whitener(v.dtype)
        moved = v + v.unflat(matmul(whitener, matmul(update.flat(), whitener)))
        if constraint is None:
            return moved
        if isinstance(constraint, sets.Hyperplane):
            constraint = sets.Affine(normal.flat()[None, :], constraint.offset)
        assert isinstance(constraint, sets.Affine), "check allows no other"
        whitened = matmul(constraint._system(v)[0], whitener)
        return constraint._correct(moved, matmul(whitener, pseudo_inverse(whitened, v.dtype)))

    def _extremes(self, like: PyTree) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest eigenvalue of H."""
        ((v, metric),) = vector.vectors(like, metric=self.metric if self.diagonal else None)
        if self.diagonal:
            return metric.min(), metric.max()
        values = jnp.linalg.eigvalsh(self._matrix(v))
        return values[0], values[-1]

    def modulus(self, like: PyTree, constraint: sets.ConvexSet | None = None) -> jax.Array:
        """The paper's μ_w: the least eigenvalue of H, in the Euclidean norm."""
        return self._extremes(like)[0]

    def squared_diameter(self, like: PyTree, constraint: sets.ConvexSet | None = None) -> jax.Array:
        self.check(constraint)
        bound = self._extremes(like)[1] * Euclidean().squared_diameter(like, constraint)
        section = sets.section_of(constraint)
        if section is None or not (section.lowers and section.uppers):
            return bound
        lower, upper = section.bounds(like)
        across = vector.transform(lambda _, a, b: b - a, like, lower=lower, upper=upper)
        return jnp.minimum(bound, vector.dot(across, self.gradient(across)) / 2)

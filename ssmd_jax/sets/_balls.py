"""The L1 and L2 balls."""

from dataclasses import field

import jax
import jax.numpy as jnp

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.value import STATIC, Number, PyTree
from ssmd_jax._core.vector import Axis, Given, Vector
from ssmd_jax.sets._base import Set, relative
from ssmd_jax.sets._threshold import project_simplex


def project_l1(v: Vector, radius: jax.Array, metric: Given = None) -> Vector:
    """Shrink the magnitudes onto {z ≥ 0, Σz ≤ radius} and put the signs back."""
    magnitude = project_simplex(abs(v), radius, exact=False, metric=metric)
    # A zero entry of an interior point must keep the derivative 1.
    return (v < 0).select(-magnitude, (v > 0).select(magnitude, _if_inside(v, radius)))


@jax.custom_jvp
def _if_inside(v: Vector, radius: jax.Array) -> Vector:
    """`v`, with derivative zero outside the ball. Costs nothing unless differentiated."""
    return v


@_if_inside.defjvp
def _if_inside_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    v, radius = primals
    return v, tangents[0] * (abs(v).sum() <= radius).astype(v.dtype)


class _Ball(Set):
    radius: Number
    axis: Axis = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        checks.nonnegative("radius", self.radius)
        vector.freeze_axis(self)

    def _radius(self, v: Vector) -> jax.Array:
        return v.number("radius", self.radius)

    def _norm(self, v: Vector) -> jax.Array:
        raise NotImplementedError

    def _violation(self, x: PyTree) -> jax.Array:
        def violation(v: Vector) -> jax.Array:
            return relative(self._norm(v) - self._radius(v), self._radius(v))

        return vector.largest(violation, x, self.axis)

    def diameter(self, like: PyTree) -> jax.Array:
        return 2 * jnp.sqrt(vector.total(lambda v: self._radius(v) ** 2, like, self.axis))


class L1Ball(_Ball):
    """{x: Σ|x_i| ≤ radius}. With `axis`, each slice along it is in its own ball."""

    def _norm(self, v: Vector) -> jax.Array:
        return abs(v).sum()

    def project(self, x: PyTree) -> PyTree:
        return self._project_in(x, None)

    def _project_in(self, x: PyTree, metric: PyTree) -> PyTree:
        return vector.transform(
            lambda v, metric: project_l1(v, self._radius(v), metric), x, self.axis, metric=metric
        )

    def linear_minimizer(self, direction: PyTree) -> PyTree:
        def cheapest(cost: Vector) -> Vector:
            signs = (abs(cost) < abs(cost).max()).select(0, -cost.map(jnp.sign))
            return signs * floats.safe_divide(self._radius(cost), abs(signs).sum())

        return vector.transform(cheapest, direction, self.axis)


class L2Ball(_Ball):
    """{x: ‖x‖₂ ≤ radius}. With `axis`, each slice along it is in its own ball."""

    def _norm(self, v: Vector) -> jax.Array:
        return v.norm()

    def project(self, x: PyTree) -> PyTree:
        def nearest(v: Vector) -> Vector:
            # The norm itself may overflow, so everything is measured in units of the largest entry.
            (packed,) = v.packed()
            unit, radius = packed.unit(), self._radius(v)
            scaled = packed / unit
            length = floats.safe_sqrt((scaled * scaled).sum())
            inside = length * unit <= radius
            outside = v / unit * floats.safe_divide(radius, length)
            return v.map(lambda kept, moved: jnp.where(inside, kept, moved), outside)

        return vector.transform(nearest, x, self.axis)

    def linear_minimizer(self, direction: PyTree) -> PyTree:
        return vector.transform(
            lambda cost: cost * floats.safe_divide(-self._radius(cost), cost.norm()),
            direction,
            self.axis,
        )

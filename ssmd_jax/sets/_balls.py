"""The L1 and L2 balls."""

from collections.abc import Callable
from dataclasses import field

import jax
import jax.numpy as jnp

from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.value import STATIC, Number, PyTree
from ssmd_jax._core.vector import Axis, Given, Vector
from ssmd_jax.sets._base import Set, radius_or_nan, relative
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


def _project_l2(v: Vector, radius: jax.Array) -> Vector:
    # The norm itself may overflow, so everything is measured in units of the largest entry.
    (packed,) = v.packed()
    unit = packed.unit()
    scaled = packed / unit
    length = floats.safe_sqrt((scaled * scaled).sum())
    return _where(length * unit <= radius, v, v / unit * floats.safe_divide(radius, length))


def _where(inside: jax.Array, kept: Vector, moved: Vector) -> Vector:
    return kept.map(lambda a, b: jnp.where(inside, a, b), moved)


class _Ball(Set):
    radius: Number
    axis: Axis = field(default=None, kw_only=True, metadata=STATIC)
    centre: PyTree = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.nonnegative("radius", self.radius)
        vector.freeze_axis(self)
        if self.centre is not None:
            checks.finite("centre", self.centre)

    def _radius(self, v: Vector) -> jax.Array:
        return radius_or_nan(v.number("radius", self.radius))

    def _norm(self, v: Vector) -> jax.Array:
        raise NotImplementedError

    def _cheapest(self, cost: Vector) -> Vector:
        """The linear minimiser of the ball at the origin."""
        raise NotImplementedError

    def _project_by(self, at_origin: Callable[..., Vector], x: PyTree, **data: PyTree) -> PyTree:
        """The projection, given `at_origin(vector, radius, *data)` for the ball at the origin."""

        def nearest(v: Vector, centre: Given, *rest: Given) -> Vector:
            radius = self._radius(v)
            if centre is None:
                return at_origin(v, radius, *rest)
            # Taking the centre away and adding it again would round a point that need not move.
            inside = self._norm(v - centre) <= radius
            return _where(inside, v, centre + at_origin(v - centre, radius, *rest))

        return vector.transform(nearest, x, self.axis, centre=self.centre, **data)

    def _violation(self, x: PyTree) -> jax.Array:
        def violation(v: Vector, centre: Given) -> jax.Array:
            if centre is None:
                distance = self._norm(v)
            else:  # The entries are rounded at the size of the centre, however small the ball is.
                distance = self._norm(v - centre) - self._norm(centre * floats.coarsest_eps(x))
            return relative(distance - self._radius(v), self._radius(v))

        return vector.largest(violation, x, self.axis, centre=self.centre)

    def linear_minimizer(self, direction: PyTree) -> PyTree:
        def cheapest(cost: Vector, centre: Given) -> Vector:
            return self._cheapest(cost) if centre is None else centre + self._cheapest(cost)

        return vector.transform(cheapest, direction, self.axis, centre=self.centre)

    def diameter(self, like: PyTree) -> jax.Array:
        return 2 * jnp.sqrt(vector.total(lambda v: self._radius(v) ** 2, like, self.axis))


class L1Ball(_Ball):
    """{x: Σ|x_i − centre_i| ≤ radius}. With `axis`, each slice along it is in its own ball.

    The centre is a scalar, an array or a pytree like the params. None is the origin.
    """

    def _norm(self, v: Vector) -> jax.Array:
        return abs(v).sum()

    def project(self, x: PyTree) -> PyTree:
        return self._project_in(x, None)

    def _project_in(self, x: PyTree, metric: PyTree) -> PyTree:
        return self._project_by(project_l1, x, metric=metric)

    def _cheapest(self, cost: Vector) -> Vector:
        signs = (abs(cost) < abs(cost).max()).select(0, -cost.map(jnp.sign))
        return signs * floats.safe_divide(self._radius(cost), abs(signs).sum())


class L2Ball(_Ball):
    """{x: ‖x − centre‖₂ ≤ radius}. With `axis`, each slice along it is in its own ball.

    The centre is a scalar, an array or a pytree like the params. None is the origin.
    """

    def _norm(self, v: Vector) -> jax.Array:
        return v.norm()

    def project(self, x: PyTree) -> PyTree:
        return self._project_by(_project_l2, x)

    def _cheapest(self, cost: Vector) -> Vector:
        return cost * floats.safe_divide(-self._radius(cost), cost.norm())

"""Nonsmooth penalties, applied by a proximal step so that the iterate has exact zeros.

>>> import jax.numpy as jnp
>>> from ssmd_jax import penalties
>>> penalties.L1(2.0).prox(jnp.array([3.0, 0.5, -2.0]), stepsize=0.5).tolist()
[2.0, 0.0, -1.0]
"""

from collections.abc import Mapping
from dataclasses import field
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import sets
from ssmd_jax._core import checks, floats, vector
from ssmd_jax._core.roots import Probe, Threshold, find_root, secular_root, with_derivative
from ssmd_jax._core.value import STATIC, Number, PyTree, Value
from ssmd_jax._core.vector import Axis, Vector
from ssmd_jax.mirrors import project_in_metric
from ssmd_jax.sets import ConvexSet

__all__ = ["L1", "ElasticNet", "GroupLasso", "Penalty", "matching"]


@runtime_checkable
class Penalty(Protocol):
    """A convex penalty r.

    It may add `check(constraint)`, which raises if `prox` is not exact, and
    `prox_in_metric(x, stepsize, metric, constraint)`, the same step in a diagonal metric.
    """

    def value(self, x: PyTree) -> jax.Array:
        """r(x)."""

    def prox(self, x: PyTree, stepsize: Number, constraint: ConvexSet | None = None) -> PyTree:
        """The z in `constraint` that minimises stepsize·r(z) + ½‖z − x‖²."""


def subgradient(penalty: Penalty, x: PyTree) -> PyTree:
    """One at `x`, in working precision, that is zero wherever `x` is. Not public."""
    x = floats.widen(x)
    slopes = jax.grad(penalty.value)(x)
    return jax.tree.map(lambda s, v: jnp.where(jnp.isfinite(s) & (v != 0), s, 0), slopes, x)


class _Separable(Value):
    """A sum over the leaves, so that its step on a `Product` is taken part by part.

    Inside this package the stepsize may be a pytree, with one number for each independent piece.
    """

    def _check_part(self, part: ConvexSet | None) -> None:
        raise NotImplementedError

    def _step(
        self, x: PyTree, stepsize: Number, metric: PyTree, constraint: ConvexSet | None
    ) -> PyTree:
        """The step in working precision. With None for `metric` it is Euclidean."""
        raise NotImplementedError

    def _refuse(self, part: ConvexSet | None, supported: str) -> None:
        raise ValueError(
            f"The {type(self).__name__} penalty has no exact step with {sets.name_of(part)}. "
            f"It works with {supported}, and with a Product of those. With another set, add "
            "penalty.value(params) to the loss instead."
        )

    def check(self, constraint: ConvexSet | None) -> None:
        """Raise unless `prox` is exact on `constraint`."""
        for part in sets.parts_of(constraint):
            self._check_part(part)
            if isinstance(part, sets.L1Ball | sets.L2Ball) and part.centre is not None:
                raise ValueError(
                    f"The {type(self).__name__} penalty has no exact step with an "
                    f"{sets.name_of(part)} that has a centre. Add penalty.value(params) to the "
                    "loss instead."
                )

    def prox(self, x: PyTree, stepsize: Number, constraint: ConvexSet | None = None) -> PyTree:
        """The z in `constraint` that minimises stepsize·value(z) + ½‖z − x‖²."""
        return self.prox_in_metric(x, stepsize, None, constraint)

    def prox_in_metric(
        self, x: PyTree, stepsize: Number, metric: PyTree, constraint: ConvexSet | None = None
    ) -> PyTree:
        """The z in `constraint` that minimises stepsize·value(z) + ½·Σ metric·(z − x)².

        The metric is positive: a number, an array or a pytree. None is Euclidean.
        """
        self.check(constraint)
        return floats.cast_like(self._step(floats.widen(x), stepsize, metric, constraint), x)


class _Entrywise(_Separable):
    """Σ l1·|x| + l2/2·x²."""

    def _strengths(self) -> dict[str, PyTree]:
        raise NotImplementedError

    def _is_round(self) -> bool:
        """Whether the quadratic term is the same in every direction."""
        l2 = self._strengths()["l2"]
        return l2 is None or (vector.structure(l2) == vector.structure(0) and np.ndim(l2) == 0)

    def _check_part(self, part: ConvexSet | None) -> None:
        section = sets.section_of(part)
        if section is not None and (section.total is None or section.nonnegative):
            return
        if not isinstance(part, sets.L1Ball | sets.L2Ball):
            boxes = "no constraint, Box, NonNegative, LinfBall"
            self._refuse(part, f"{boxes}, Simplex, CappedSimplex, L1Ball and L2Ball")

    def value(self, x: PyTree) -> jax.Array:
        """The penalty at `x`."""

        def penalty(v: Vector, l1: Vector, l2: Vector | None) -> jax.Array:
            return (l1 * abs(v)).sum() + (0 if l2 is None else (l2 * v * v).sum() / 2)

        return vector.total(penalty, x, None, **self._strengths())

    def _step(
        self, x: PyTree, stepsize: Number, metric: PyTree, constraint: ConvexSet | None
    ) -> PyTree:
        data = self._strengths() | {"stepsize": stepsize, "metric": 1 if metric is None else metric}
        reach = vector.transform(lambda _, l1, l2, step, h: step * l1 / h, x, **data)
        curved = vector.transform(
            lambda _, l1, l2, step, h: h if l2 is None else h + step * l2, x, **data
        )
        damping = vector.transform(
            lambda v, l1, l2, step, h: h.map(jnp.ones_like) if l2 is None else 1 + step * l2 / h,
            x,
            **data,
        )
        euclidean = metric is None and self._is_round()

        def nearest(
            part: ConvexSet | None, piece: PyTree, reach: PyTree, damping: PyTree, curved: PyTree
        ) -> PyTree:
            section = sets.section_of(part)
            # On a simplex |z| is z, and entries pushed below zero still compete for the total.
            on_simplex = section is not None and section.nonnegative
            shrink = jnp.subtract if on_simplex else floats.soft_threshold
            z = jax.tree.map(lambda v, r, d: shrink(v, r) / d, piece, reach, damping)
            if part is None:
                return z
            return part.project(z) if euclidean else project_in_metric(part, z, curved)

        return sets.map_parts(nearest, constraint, x, reach=reach, damping=damping, metric=curved)


class L1(_Entrywise):
    """strength·‖x‖₁. The strength may be an array or a pytree, with 0 to leave a bias free."""

    strength: PyTree

    def __post_init__(self) -> None:
        checks.nonnegative("strength", self.strength)

    def _strengths(self) -> dict[str, PyTree]:
        return {"strength": self.strength, "l2": None}


class ElasticNet(_Entrywise):
    """l1·‖x‖₁ + l2/2·‖x‖₂². Each strength may be an array or a pytree."""

    l1: PyTree
    l2: PyTree

    def __post_init__(self) -> None:
        checks.nonnegative("l1", self.l1)
        checks.nonnegative("l2", self.l2)

    def _strengths(self) -> dict[str, PyTree]:
        return {"l1": self.l1, "l2": self.l2}


class GroupLasso(_Separable):
    """strength·Σ‖x_g‖₂, where the groups g are the slices of each leaf along `axis`.

    With `axis=1` whole rows of a matrix become zero, and with `axis=(0, 1, 2)` whole filters of a
    convolution kernel. The strength is one number, or one per group.
    """

    strength: Number
    axis: Axis = field(kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        checks.nonnegative("strength", self.strength)
        vector.freeze_axis(self)

    def _check_part(self, part: ConvexSet | None) -> None:
        ball = isinstance(part, sets.L2Ball) and (
            part.axis is None or set(vector.axes(part.axis)) == set(vector.axes(self.axis))
        )
        if not (ball or part is None or isinstance(part, sets.NonNegative)):
            self._refuse(part, "no constraint, NonNegative and L2Ball (whole or per group)")

    def value(self, x: PyTree) -> jax.Array:
        """The penalty at `x`."""
        return vector.total(lambda v: v.number("strength", self.strength) * v.norm(), x, self.axis)

    def _shrink(self, x: PyTree, stepsize: Number, metric: PyTree) -> PyTree:
        """The step with no constraint."""

        def shrink(v: Vector, step: Vector, h: Vector | None) -> Vector:
            reach = step.leaves[0] * v.number("strength", self.strength)
            if h is None:
                norm = v.norm()
                return v * jnp.where(norm < reach, 0, 1 - floats.safe_divide(reach, norm))
            # Each entry is v·n/(n + reach/h), where n is the length of the group after the step.
            reaches = reach / h
            length = secular_root(v, reaches)
            lost = reaches.map(floats.safe_divide, reaches + length)
            return v * lost.map(lambda part: jnp.where((length == 0) & (reach > 0), 0, 1 - part))

        return vector.transform(shrink, x, self.axis, stepsize=stepsize, metric=metric)

    def _step(
        self, x: PyTree, stepsize: Number, metric: PyTree, constraint: ConvexSet | None
    ) -> PyTree:
        def nearest(
            part: ConvexSet | None, piece: PyTree, stepsize: PyTree, h: PyTree = None
        ) -> PyTree:
            if not isinstance(part, sets.L2Ball):
                return self._shrink(piece if part is None else part.project(piece), stepsize, h)
            if h is None:
                return part.project(self._shrink(piece, stepsize, None))
            if part.axis is None:
                return self._shrink_into(part, piece, stepsize, h)

            # On the surface of a group's own ball its penalty is a constant.
            def choose(free: Vector, held: Vector) -> Vector:
                inside = free.norm() <= part._radius(free)
                return free.map(lambda a, b: jnp.where(inside, a, b), held)

            free, held = self._shrink(piece, stepsize, h), project_in_metric(part, piece, h)
            return vector.transform(choose, free, self.axis, held=held)

        data = {} if metric is None else {"metric": metric}
        return sets.map_parts(nearest, constraint, x, stepsize=stepsize, **data)

    @jax.jit
    def _shrink_into(
        self, ball: sets.L2Ball, x: PyTree, stepsize: Number, metric: PyTree
    ) -> PyTree:
        """The step in a metric on one ball around all groups, by a search for its multiplier."""
        ((v, h),) = vector.vectors(x, metric=metric)
        radius = ball._radius(v)

        def point(multiplier: jax.Array) -> PyTree:
            stiffer = h + multiplier
            pulled = vector.assemble([v * (h / stiffer)], x)
            return self._shrink(pulled, stepsize, vector.assemble([stiffer], x))

        def excess(multiplier: jax.Array) -> jax.Array:
            return vector.norm(point(multiplier)) - radius

        def probe(at: Threshold) -> Probe:
            over, slope = jax.jvp(excess, (at.high,), (jnp.ones_like(at.high),))
            stretch = floats.safe_divide(over + radius, radius)  # The reciprocal is nearly linear.
            seen = Probe(over, radius, stretch * over / slope, jnp.abs(stretch - 1) * h.min())
            return jax.lax.stop_gradient(seen)

        zero = jax.lax.stop_gradient(0 * excess(jnp.zeros((), v.dtype)))
        root = find_root(probe, Threshold(zero, zero), at_most=True)[0].high
        multiplier = with_derivative(excess, root)
        return jax.tree.map(lambda z: jnp.where(radius == 0, 0 * z, z), point(multiplier))


class _Matched(_Separable):
    """A penalty for each of some leaves, which are known by their paths."""

    parts: dict[str, Penalty]

    def for_leaves(self, x: PyTree) -> list[Penalty | None]:
        paths = sets.paths_of(x)
        if paths and (missing := self.parts.keys() - set(paths)):
            raise ValueError(
                f"The penalty covers {sorted(missing)}, but the params have only {paths}. Give "
                "penalties.matching the params that the optimizer gets."
            )
        return [self.parts.get(path) for path in paths]

    def check(self, constraint: ConvexSet | None) -> None:
        """Which penalty meets which set is known only with the params, so the step checks it."""

    def value(self, x: PyTree) -> jax.Array:
        """The penalty at `x`."""
        pairs = zip(self.for_leaves(x), sets.paths_of(x), jax.tree.leaves(x), strict=True)
        terms = [
            part.value({path: leaf} if isinstance(part, _Separable) else leaf)
            for part, path, leaf in pairs
            if part is not None
        ]
        return vector.total(Vector.sum, terms)

    def _step(
        self, x: PyTree, stepsize: Number, metric: PyTree, constraint: ConvexSet | None
    ) -> PyTree:
        chosen = self.for_leaves(x)

        def nearest(
            part: ConvexSet | None, piece: PyTree, places: PyTree, steps: PyTree, h: PyTree = None
        ) -> PyTree:
            leaves, structure = jax.tree.leaves(piece), vector.structure(piece)
            own = [chosen[place] for place in jax.tree.leaves(places)]
            if any(own) and len(leaves) > 1 and not _is_leafwise(part):
                raise ValueError(
                    f"penalties.matching has no exact step with one {sets.name_of(part)} around "
                    "several leaves. Give each leaf its own with sets.Product.matching, or give "
                    "L1 a strength for each leaf."
                )
            if not any(own):
                return _penalized(None, piece, steps, h, part)

            def alone(i: int) -> jax.Array:
                step, weights = (t if t is None else jax.tree.leaves(t)[i] for t in (steps, h))
                # The set may have bounds for each leaf, so the leaf keeps its place in the tree.
                placed = [leaf if j == i else None for j, leaf in enumerate(leaves)]
                z = leaves[i] if part is None else structure.unflatten(placed)
                return jax.tree.leaves(_penalized(own[i], z, step, weights, part))[0]

            return structure.unflatten(map(alone, range(len(leaves))))

        data = {"places": vector.structure(x).unflatten(range(len(chosen))), "stepsize": stepsize}
        data |= {} if metric is None else {"metric": metric}
        return sets.map_parts(nearest, constraint, x, **data)


def _is_leafwise(part: ConvexSet | None) -> bool:
    """Whether the set constrains each leaf by itself."""
    section = sets.section_of(part)
    is_box = section is not None and section.total is None
    return is_box or getattr(part, "axis", None) is not None


def _penalized(
    penalty: Any, x: PyTree, stepsize: Number, metric: PyTree, part: ConvexSet | None
) -> PyTree:
    """The proximal step of a penalty that may be None, on a set that may be None."""
    if penalty is None and part is None:
        return x
    if penalty is None:
        return part.project(x) if metric is None else project_in_metric(part, x, metric)  # type: ignore[union-attr,arg-type]
    if hasattr(penalty, "check"):
        penalty.check(part)
    if metric is None:
        return penalty.prox(x, stepsize, part)
    return penalty.prox_in_metric(x, stepsize, metric, part)


def by_leaf(penalty: Penalty | None, x: PyTree) -> list[Penalty | None] | None:
    """The penalty of each leaf, if `matching` made it. Not public."""
    return penalty.for_leaves(x) if isinstance(penalty, _Matched) else None


def parts_of(penalty: Penalty | None) -> list[Penalty | None]:
    """Those that `matching` put together, or else the penalty itself. Not public."""
    return list(penalty.parts.values()) if isinstance(penalty, _Matched) else [penalty]


def matching(params: PyTree, patterns: Mapping[str, Penalty | None]) -> Penalty:
    """The sum over the leaves of the penalty of the first pattern that matches each one's path.

    Paths and patterns are as in `sets.Product.matching`. A leaf has no penalty if no pattern
    matches it, or if its pattern has None.

    >>> import jax.numpy as jnp
    >>> from ssmd_jax import penalties
    >>> params = {"dense": {"kernel": jnp.array([[3.0], [4.0]]), "bias": jnp.ones(1)}}
    >>> neurons = penalties.matching(params, {"*/kernel": penalties.GroupLasso(0.5, axis=0)})
    >>> float(neurons.value(params))
    2.5
    """
    chosen = sets.choose_by_patterns(params, patterns)
    for penalty in patterns.values():
        if penalty is not None:
            checks.follows("penalty", penalty, "prox", "penalties.L1(0.1)")
    return _Matched({path: part for path, part in chosen.items() if part is not None})

"""Any optimizer, with a set or a penalty, by way of Robinson's normal map.

Beside the params x, keep n: a normal of the set at x, plus a subgradient of the penalty r::

    u  = optimizer(g + n)
    z  = x + γ·n + u
    x⁺ = argmin_{y ∈ X} γ·r(y) + ½‖y − z‖²
    n⁺ = (z − x⁺)/γ

An optimizer rests where its gradient vanishes, and g + n = 0 is the optimality condition. With
u = 0 nothing moves, whatever γ is. So γ may change at every step and differ between the pieces of
the params that the set treats independently. An optimizer that ascends is given g − n.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax import sets
from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.penalties import Penalty, by_leaf, subgradient
from ssmd_jax.transforms._geometry import Geometry, count_miss
from ssmd_jax.transforms._holding import Leaves, holding_shifts
from ssmd_jax.transforms._pieces import Pieces, is_entrywise, pieces_of
from ssmd_jax.transforms._rounding import rounded

_SLOWER = 5  # γ over the optimizer's own stepsize. n follows the gradient this much more slowly.
_DECAY = 0.99  # of the sums that measure that stepsize
_NORMAL_SHARE = 1e-3  # of n in the second sum. It keeps γ·n finite as g + n vanishes.
_OUTLIER, _OUTLIER_COUNTS = 100, 4  # A gradient that is so large for its move counts as this many.
_SLOWER_WITH_PENALTY = 20  # n then averages more noise, which would otherwise flip the zeros
_NEAR = 0.25  # γ·n over the largest param, on a set that may be slow or wrong far from it
_MOST_GROWTH = 2  # of γ·n in one step, over its size and the move's together
_LARGEST_SCALE = 1e30
_BLIND_SCALE = 1e3  # γ while there are moves and no gradients, as under weight decay alone
_ROUNDINGS = 32  # A change of so many is the projection's own error.


class NormalState(NamedTuple):
    """What `constrain` and a preconditioner keep beside the optimizer's own state.

    The first three fields are like the params, with None for a leaf that is free.

    Attributes:
        normal: The force n with which the set and the penalty oppose the gradient.
        moved: A decaying sum of the sizes of the optimizer's updates, for each independent piece.
            Its sign bit is set where the optimizer ascends.
        pulled: The same for the gradients that it was given.
        sign: For a preconditioner, the factor that turns its direction uphill.
    """

    normal: PyTree
    moved: PyTree
    pulled: PyTree
    sign: jax.Array | None = None


class _Leaf(NamedTuple):
    """One leaf of the params that is not free, during an update."""

    x: jax.Array
    normal: jax.Array
    move: jax.Array
    moved: jax.Array
    pulled: jax.Array
    slope: jax.Array | None  # of the penalty away from zero, if there is one
    idle: jax.Array | bool = False  # for each piece, whether the optimizer leaves it where it is
    scale: jax.Array | float = 0.0  # γ, for each piece


def _constant_unless(live: jax.Array, value: Number) -> jax.Array:
    return jnp.where(live, value, jax.lax.stop_gradient(value))


def _share(limit: jax.Array, size: jax.Array) -> jax.Array:
    """The factor that brings `size` down to `limit`, or 1."""
    return jnp.where(size > limit, limit / jnp.where(size > limit, size, 1), 1)


def _scale(pieces: Pieces, leaves: list[_Leaf]) -> jax.Array:
    """γ. The end does not depend on it, so it has no derivative once the moves are only noise."""
    rounding = float(jnp.finfo(leaves[0].x.dtype).eps) ** 0.5
    x, move = [leaf.x for leaf in leaves], [leaf.move for leaf in leaves]
    live = pieces.size(move) > rounding * (pieces.size(x) + rounding)
    moved = _constant_unless(live, sum(abs(leaf.moved) for leaf in leaves))
    pulled = _constant_unless(live, sum(leaf.pulled for leaf in leaves))
    slower = _SLOWER if all(leaf.slope is None for leaf in leaves) else _SLOWER_WITH_PENALTY
    scale = jnp.minimum(floats.safe_divide(slower * moved, pulled), _LARGEST_SCALE)
    scale = jnp.where((pulled == 0) & (moved > 0), _BLIND_SCALE, scale)
    if not pieces.far:
        reach = jnp.maximum(_NEAR * pieces.largest(x), _SLOWER * pieces.largest(move))
        scale *= _share(reach, scale * pieces.largest([leaf.normal for leaf in leaves]))
    return _constant_unless(live, scale)


def _counted(pieces: Pieces, leaf: _Leaf, pull: jax.Array) -> _Leaf:
    """The leaf with this step in its sums."""
    pull = pull.mean(tuple(range(pull.ndim - leaf.x.ndim))) if pull.ndim > leaf.x.ndim else pull
    move, pull, before = pieces.size([leaf.move]), pieces.size([pull]), abs(leaf.moved)
    # A gradient that the optimizer has clipped or thrown away says nothing of its stepsize.
    usual = (1 - _DECAY) * leaf.pulled
    outlier = (pull * before > _OUTLIER * move * leaf.pulled) & (leaf.pulled > 0)
    counted = jnp.where(outlier, jnp.minimum(pull, _OUTLIER_COUNTS * usual), pull)
    pull = jnp.where(jnp.isfinite(pull), counted, usual)
    pull += _NORMAL_SHARE * pieces.size([leaf.normal])
    if leaf.slope is not None:  # This bounds the moves that it takes to get away from zero.
        pull += pieces.size([leaf.slope])
    moved = _DECAY * before + move
    pulled = _DECAY * leaf.pulled + jnp.where(move == 0, 0, pull)
    if leaf.slope is not None:  # γ does not fall with the learning rate, so n grows quieter.
        moved = jnp.maximum(moved, pulled * floats.safe_divide(before, leaf.pulled))
    return leaf._replace(moved=jnp.copysign(moved, leaf.moved), pulled=pulled, idle=move == 0)


def _measured(pieces: Pieces, leaves: list[_Leaf], pulls: Leaves) -> list[_Leaf]:
    """The leaves with this step in their sums, and with γ. So the loss's units do not matter."""
    leaves = [_counted(pieces, leaf, pull) for leaf, pull in zip(leaves, pulls, strict=True)]
    scale = _scale(pieces, leaves)
    return [leaf._replace(scale=scale.astype(leaf.x.dtype)) for leaf in leaves]


def _held(every: list[Pieces], leaves: dict[int, _Leaf]) -> dict[int, jax.Array]:
    """For each leaf that shares a piece, whether the optimizer moves others there and not it."""
    held: dict[int, jax.Array] = {}
    for pieces in every:
        if len(pieces.leaves) > 1:
            some_move = ~jnp.stack([leaves[i].idle for i in pieces.leaves]).all()
            held |= {i: leaves[i].idle & some_move for i in pieces.leaves}
    return held


def _settled(leaf: _Leaf, point: jax.Array, held: jax.Array | bool) -> jax.Array:
    """The point, without the rounding errors that would make a piece at rest tremble."""
    size = jnp.abs(leaf.x) + jnp.abs(leaf.scale * leaf.normal)
    close = jnp.abs(point - leaf.x) <= _ROUNDINGS * float(jnp.finfo(leaf.x.dtype).eps) * size
    kept = jax.lax.stop_gradient(leaf.x) + (point - jax.lax.stop_gradient(point))
    return jnp.where(held, leaf.x, jnp.where(leaf.idle & close, kept, point))


def _with_new_normals(pieces: Pieces, leaves: list[_Leaf], changes: Leaves) -> list[_Leaf]:
    """(z − x⁺)/γ, from the `changes` that the params really make, so no rounding error piles up.

    From a point of the set, z − x⁺ is about as long as z − x at most. If it is much longer, the
    params were outside the set. That says nothing of the gradient, so it is shortened.
    """
    blocked = [
        leaf.scale * leaf.normal + (leaf.move - change)
        for leaf, change in zip(leaves, changes, strict=True)
    ]
    scale, size = leaves[0].scale, pieces.size(blocked)
    normal, move = pieces.size([f.normal for f in leaves]), pieces.size([f.move for f in leaves])
    limit = _MOST_GROWTH * (scale * normal + move)
    factor = floats.safe_divide(_share(limit, size), scale)
    return [
        leaf._replace(normal=jnp.where(scale == 0, leaf.normal, part * factor.astype(part.dtype)))
        for leaf, part in zip(leaves, blocked, strict=True)
    ]


class NormalMap(NamedTuple):
    """The step, for one set and one penalty."""

    geometry: Geometry
    penalty: Penalty | None = None

    def _pieces(self, params: PyTree) -> list[Pieces]:
        return pieces_of(self.geometry.constraint, self.penalty, params)

    def covered(self, params: PyTree) -> dict[int, Pieces]:
        """The pieces of each leaf that is not free, by its position."""
        return dict(sorted((i, pieces) for pieces in self._pieces(params) for i in pieces.leaves))

    def no_misses(self, params: PyTree) -> jax.Array | None:
        """The counter of missed tolerances, if the set iterates or may have to hold a leaf."""
        shared = any(len(pieces.leaves) > 1 for pieces in self._pieces(params))
        unknown = not jax.tree.leaves(params)
        return jnp.zeros((), jnp.int32) if shared or unknown else self.geometry.no_misses()

    def init(self, params: PyTree, orientation: PyTree = None) -> NormalState:
        """`orientation` is positive for each leaf on which the optimizer ascends."""
        if not jax.tree.leaves(params):
            return self._outline(params)
        start = floats.widen(self.geometry.feasible(params))
        # A penalty must pull even where the loss has no gradient.
        if self.penalty is None:
            normal = jax.tree.map(jnp.zeros_like, start)
        else:
            normal = subgradient(self.penalty, start)
        covered = self.covered(params)  # The set and the penalty have checked their axes by now.

        def unless_free(make: Callable[[int, jax.Array], jax.Array]) -> PyTree:
            leaves = enumerate(jax.tree.leaves(normal))
            made = [make(i, leaf) if i in covered else None for i, leaf in leaves]
            return vector.structure(params).unflatten(made)

        def zeros(i: int, leaf: jax.Array) -> jax.Array:
            return covered[i].size([jnp.zeros_like(leaf)])

        def signed(i: int, leaf: jax.Array) -> jax.Array:
            zero = zeros(i, leaf)
            return zero if orientation is None else jnp.where(orientation[i] > 0, -zero, zero)

        return NormalState(unless_free(lambda _, n: n), unless_free(signed), unless_free(zeros))

    def _outline(self, placeholder: PyTree) -> NormalState:
        """For `optax.tree_map_params`: the fields whose arrays are all shaped as the params."""
        entrywise = is_entrywise(self.geometry.constraint, self.penalty)
        sums = placeholder if entrywise else jnp.zeros(())
        return NormalState(placeholder, sums, sums)

    def pull(self, grads: PyTree, state: NormalState, params: PyTree) -> PyTree:
        """g + n, in working precision."""
        leaves = jax.tree.leaves(floats.cast_like(grads, floats.widen(params)))
        kept = zip(self.covered(params).items(), *map(jax.tree.leaves, state[:2]), strict=False)
        for (i, pieces), normal, moved in kept:
            normal = jnp.where(jnp.signbit(moved), -normal, normal)
            if self.penalty is None and pieces.axes is not None and leaves[i].ndim == normal.ndim:
                # An entry or a row with no gradient, as that of a rare feature, keeps its normal.
                # The set pushes back with any strength, so the solution stays the same.
                normal = jnp.where(pieces.size([leaves[i]]) == 0, 0, normal)
            leaves[i] = leaves[i] + jax.lax.broadcast_to_rank(normal, leaves[i].ndim)
        return vector.structure(grads).unflatten(leaves)

    def _slopes(self, params: PyTree) -> list[jax.Array | None]:
        """The penalty's gradient at ones, or None for a leaf that has no penalty."""
        if self.penalty is None:
            return [None] * len(jax.tree.leaves(params))
        ones = jax.tree.map(jnp.ones_like, params)
        slopes = jax.tree.leaves(subgradient(self.penalty, ones))
        own = by_leaf(self.penalty, params) or [self.penalty] * len(slopes)
        return [None if part is None else s for part, s in zip(own, slopes, strict=True)]

    def _nearest(
        self, z: Leaves, leaves: dict[int, _Leaf], params: PyTree
    ) -> tuple[Leaves, jax.Array]:
        """The projection or the proximal step, and whether it met its tolerance."""
        constraint, structure = self.geometry.constraint, vector.structure(params)
        if self.penalty is None:
            point, report = sets.project_and_report(constraint, structure.unflatten(z))
            return jax.tree.leaves(point), report.converged
        scales = [leaves[i].scale if i in leaves else 0.0 for i in range(len(z))]
        first = self._pieces(params)[0]
        is_one = first.axes is None and len(first.leaves) == len(z)
        stepsize = scales[0] if is_one else structure.unflatten(scales)
        point = self.penalty.prox(structure.unflatten(z), stepsize, constraint)
        return jax.tree.leaves(point), jnp.array(True)

    def step(
        self,
        moves: PyTree,
        pulls: PyTree,
        state: NormalState,
        params: PyTree,
        missed: jax.Array | None,
    ) -> tuple[PyTree, NormalState, jax.Array | None]:
        """The updates for the `moves` that the optimizer made of `pulls`, the state, the misses."""
        every, covered = self._pieces(params), self.covered(params)
        structure = vector.structure(params)
        updates = jax.tree.leaves(floats.cast_like(moves, params))
        if not every:
            return structure.unflatten(updates), state, missed
        wide = floats.widen(params)
        x, u = jax.tree.leaves(wide), jax.tree.leaves(floats.cast_like(moves, wide))
        kept = zip(covered, *map(jax.tree.leaves, state[:3]), strict=True)
        slopes = self._slopes(wide)
        leaves = {i: _Leaf(x[i], n, u[i], a, b, slopes[i]) for i, n, a, b in kept}

        def renew(change: Callable[..., list[_Leaf]], arrays: Leaves) -> None:
            for pieces in every:
                given = ([each[i] for i in pieces.leaves] for each in (leaves, arrays))
                leaves.update(zip(pieces.leaves, change(pieces, *given), strict=True))

        renew(_measured, jax.tree.leaves(pulls))
        z = list(x)
        for i, leaf in leaves.items():
            z[i] = leaf.x + (leaf.scale * leaf.normal + leaf.move)
        found = jnp.array(True)
        if held := _held(every, leaves):
            shifts, found = holding_shifts(
                lambda z: self._nearest(z, leaves, params)[0], z, x, held
            )
            for i, shift in zip(held, shifts, strict=True):
                z[i], leaves[i] = z[i] + shift, leaves[i]._replace(move=u[i] + shift)
        point, converged = self._nearest(z, leaves, params)
        for i, leaf in leaves.items():
            point[i] = _settled(leaf, point[i], i in held and found & held[i])

        inside = jax.tree.leaves(self.geometry.move_to(structure.unflatten(point), params))
        updates = [inside[i] if i in leaves else update for i, update in enumerate(updates)]
        changes = [
            rounded(a + b.astype(a.dtype), b.dtype) - a for a, b in zip(x, updates, strict=True)
        ]
        renew(_with_new_normals, changes)
        after = {
            name: vector.structure(old).unflatten([getattr(leaves[i], name) for i in covered])
            for name, old in zip(state._fields[:3], state, strict=False)
        }
        return (
            structure.unflatten(updates),
            state._replace(**after),
            count_miss(missed, converged & found),
        )

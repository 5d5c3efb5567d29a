"""The parts of the params that a set and a penalty treat independently of each other."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import penalties, sets
from ssmd_jax._core import vector
from ssmd_jax._core.value import PyTree

Axes: TypeAlias = tuple[int, ...] | None
"""The axes along which the entries of a leaf are tied together. None ties whole leaves."""


class Pieces(NamedTuple):
    """The slices of one leaf along `axes`, or one piece that is made of whole leaves.

    Attributes:
        leaves: Their positions among the leaves of the params.
        far: Whether the projection is known to be quick and right for a point far from the set.
    """

    leaves: tuple[int, ...]
    axes: Axes
    far: bool

    def size(self, arrays: Sequence[jax.Array]) -> jax.Array:
        """The sum of the magnitudes in each piece."""
        if len(arrays) > 1:
            return vector.total(lambda v: abs(v).sum(), arrays)
        return jnp.sum(jnp.abs(*arrays), self.axes, keepdims=self.axes is not None)

    def largest(self, arrays: Sequence[jax.Array]) -> jax.Array:
        """The largest magnitude in each piece."""
        if len(arrays) > 1:
            return vector.largest(lambda v: abs(v).max(), arrays)
        return jnp.max(jnp.abs(*arrays), self.axes, keepdims=self.axes is not None, initial=0)


def _joined(first: Axes, second: Axes) -> Axes:
    return None if first is None or second is None else (*first, *second)


def _along(axis: vector.Axis) -> Axes:
    return None if axis is None else vector.axes(axis)


def _tied_by_set(part: sets.ConvexSet | None, ranks: list[int]) -> Axes:
    """`ranks` are those of the leaves that the set covers."""
    if (section := sets.section_of(part)) is not None:
        return () if section.total is None else _along(section.axis)
    if isinstance(part, sets.Intersection):
        return functools.reduce(_joined, (_tied_by_set(member, ranks) for member in part.sets))
    if isinstance(part, sets.MatrixBall):
        layouts = [part.layout(rank) for rank in ranks]
        blocks = isinstance(part, sets.NuclearBall) and sum(not s for s, _, _ in layouts) > 1
        within = {
            tuple(a - r for a in (*rows, *cols))
            for r, (_, rows, cols) in zip(ranks, layouts, strict=True)
        }
        # Leaves whose matrices lie on different axes are taken as one piece, which is always safe.
        return within.pop() if len(within) == 1 and not blocks else None
    if isinstance(part, sets.PSDCone) or (
        isinstance(part, sets.Spectraplex) and ranks.count(2) < 2
    ):
        return -2, -1
    return _along(getattr(part, "axis", None)) if isinstance(part, sets.Set) else None


def _tied_by_penalty(penalty: penalties.Penalty | None) -> Axes:
    if isinstance(penalty, penalties.GroupLasso):
        return _along(penalty.axis)
    return () if isinstance(penalty, penalties.L1 | penalties.ElasticNet | None) else None


def is_entrywise(constraint: sets.ConvexSet | None, penalty: penalties.Penalty | None) -> bool:
    """Whether each entry is a piece of its own."""
    by_sets = [_tied_by_set(part, []) for part in sets.parts_of(constraint)]
    return all(
        axes == () for axes in [*by_sets, *map(_tied_by_penalty, penalties.parts_of(penalty))]
    )


def pieces_of(
    constraint: sets.ConvexSet | None, penalty: penalties.Penalty | None, params: PyTree
) -> list[Pieces]:
    """All but the leaves that neither the set nor the penalty covers."""
    ranks = list(map(np.ndim, jax.tree.leaves(params)))
    everything, own = tuple(range(len(ranks))), penalties.by_leaf(penalty, params)
    if own is None and _tied_by_penalty(penalty) is None:
        return [Pieces(everything, None, far=True)] if everything else []
    own = own or [penalty] * len(ranks)
    found: list[Pieces] = []

    def collect(part: sets.ConvexSet | None, piece: PyTree, positions: PyTree) -> PyTree:
        leaves = jax.tree.leaves(positions)
        by_set = _tied_by_set(part, [ranks[i] for i in leaves])
        far = sets.section_of(part) is not None or isinstance(part, sets.L1Ball | sets.L2Ball)
        if by_set is None:
            found.append(Pieces(tuple(leaves), None, far))
            return piece
        for i in (i for i in leaves if part is not None or own[i] is not None):
            axes = _joined(by_set, _tied_by_penalty(own[i]))
            found.append(Pieces((i,), axes and tuple({a % ranks[i] for a in axes}), far))
        return piece

    sets.map_parts(
        collect, constraint, params, positions=vector.structure(params).unflatten(everything)
    )
    return found

"""A model as the loop sees it: the arrays that it trains, and everything else held fixed."""

import sys
from collections.abc import Hashable
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core.value import STATIC, PyTree, Value


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_weight(leaf: PyTree) -> bool:
    return _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_module(node: object) -> bool:
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)


def _has_settings(params: PyTree) -> bool:
    """Whether some leaves are plainly not params. An integer outside a module is a mistake."""
    modules = list(filter(_is_module, jax.tree.leaves(params, is_leaf=_is_module)))
    in_modules = (_is_weight(leaf) or isinstance(leaf, float) for leaf in jax.tree.leaves(modules))
    return not all(in_modules) or any(map(callable, jax.tree.leaves(params)))


class Fixed(Value):
    """The leaves of a model that are not trained, by their positions in it."""

    arrays: dict[int, jax.Array]
    # With their types, since 1, 1.0 and True are equal but may compile differently.
    settings: tuple[tuple[int, type, Hashable], ...] = field(metadata=STATIC)
    structure: PyTree = field(metadata=STATIC)

    def join(self, trained: PyTree) -> PyTree:
        """The whole model."""
        if self.structure is None:
            return trained
        fixed = self.arrays | {position: value for position, _, value in self.settings}
        weights, positions = iter(jax.tree.leaves(trained)), range(self.structure.num_leaves)
        return self.structure.unflatten(
            [fixed[i] if i in fixed else next(weights) for i in positions]
        )


def split_model(params: PyTree) -> tuple[PyTree, Fixed]:
    """The params with None for each leaf that is not trained, and those leaves."""
    if not _has_settings(params):
        return params, Fixed({}, (), None)
    leaves, structure = jax.tree.flatten(params)
    rest = {i: leaf for i, leaf in enumerate(leaves) if not _is_weight(leaf)}
    arrays = {i: leaf for i, leaf in rest.items() if _is_array(leaf)}
    settings = tuple((i, type(leaf), leaf) for i, leaf in rest.items() if i not in arrays)
    trained = jax.tree.map(lambda leaf: leaf if _is_weight(leaf) else None, params)
    return trained, Fixed(arrays, settings, structure)

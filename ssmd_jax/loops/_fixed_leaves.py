"""A model as the loop sees it: the arrays that it trains, and everything else held fixed."""

from collections.abc import Hashable
from dataclasses import field

import jax

from ssmd_jax._core.models import has_settings, is_array, is_weight
from ssmd_jax._core.value import STATIC, PyTree, Value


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
    if not has_settings(params):
        return params, Fixed({}, (), None)
    leaves, structure = jax.tree.flatten(params)
    rest = {i: leaf for i, leaf in enumerate(leaves) if not is_weight(leaf)}
    arrays = {i: leaf for i, leaf in rest.items() if is_array(leaf)}
    settings = tuple((i, type(leaf), leaf) for i, leaf in rest.items() if i not in arrays)
    trained = jax.tree.map(lambda leaf: leaf if is_weight(leaf) else None, params)
    return trained, Fixed(arrays, settings, structure)

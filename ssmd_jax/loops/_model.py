"""A model as the loop sees it.

It has three kinds of leaves. The optimizer changes the *weights*. The loss may change the *state*,
such as batch statistics and random streams. Together they are the loop's params. The rest, such as
an Equinox model's functions and integers, is *fixed* and stays out of the loop.
"""

import warnings
from collections.abc import Hashable
from dataclasses import field

import jax
import jax.numpy as jnp

from ssmd_jax._core import floats, models, vector
from ssmd_jax._core.value import STATIC, PyTree, Value


class Fixed(Value):
    """What a model has beside the loop's params, by position. An NNX variable has one position."""

    arrays: dict[int, jax.Array]
    # With their types, since 1, 1.0 and True are equal but may compile differently.
    settings: tuple[tuple[int, type, Hashable], ...] = field(metadata=STATIC)
    ties: tuple[tuple[int, int], ...] = field(metadata=STATIC)  # a shared variable, and its first
    structure: PyTree = field(metadata=STATIC)

    def join(self, params: PyTree) -> PyTree:
        """The whole model. Its containers are new, so a change to it leaves `params` alone."""
        params = jax.tree.map(lambda leaf: leaf, params)
        if self.structure is None:
            return params
        nodes = dict(enumerate(self.structure.flatten_up_to(params)))
        nodes |= self.arrays | {position: value for position, _, value in self.settings}
        nodes |= {position: nodes[first] for position, first in self.ties}
        return self.structure.unflatten(nodes.values())


def _ties(model: PyTree) -> dict[int, int]:
    """For each later use of a variable in one NNX module, the position of its first use."""
    parts = jax.tree.leaves(model, is_leaf=models.is_nnx)
    uses = [
        (part, id(node)) if models.is_variable(node) else None
        for part, module in enumerate(parts)
        for node in jax.tree.leaves(module, is_leaf=models.is_variable)
    ]
    first = {use: position for position, use in reversed(list(enumerate(uses)))}
    return {i: first[use] for i, use in enumerate(uses) if use and first[use] != i}


def split_model(model: PyTree) -> tuple[PyTree, Fixed]:
    """The model with None for each leaf that is fixed, and those leaves."""
    structure: PyTree = jax.tree.structure(model, is_leaf=models.is_variable)
    nodes, ties = structure.flatten_up_to(model), _ties(model)
    has_settings, in_equinox = models.has_settings(model), models.in_equinox(model)
    rest = {
        i: node
        for i, node in enumerate(nodes)
        if (has_settings or in_equinox[i])
        and not (models.is_variable(node) or models.is_weight(node))
    }
    if not ties and not rest:
        return model, Fixed({}, (), (), None)
    if any(in_equinox) and any(isinstance(rest[i], float) and not in_equinox[i] for i in rest):
        warnings.warn(
            "A Python float beside this Equinox model is taken for a setting, and is not trained. "
            "To train it, make it an array with jnp.array. Otherwise keep it out of the params.",
            stacklevel=4,
        )
    arrays = {i: leaf for i, leaf in rest.items() if models.is_array(leaf)}
    settings = tuple((i, type(leaf), leaf) for i, leaf in rest.items() if i not in arrays)
    for i in (*rest, *ties):
        nodes[i] = jax.tree.map(lambda _: None, nodes[i])
    return structure.unflatten(nodes), Fixed(arrays, settings, tuple(ties.items()), structure)


def weights_of(params: PyTree) -> PyTree:
    """The params with None for each leaf of the state."""
    pairs = zip(jax.tree.leaves(params), models.trained(params), strict=True)
    return vector.structure(params).unflatten(leaf if trained else None for leaf, trained in pairs)


def state_of(params: PyTree) -> dict[str, jax.Array]:
    """The leaves of the state by their paths."""
    pairs = zip(jax.tree.leaves_with_path(params), models.trained(params), strict=True)
    return {jax.tree_util.keystr(path): leaf for (path, leaf), trained in pairs if not trained}


def state_after(model: PyTree, before: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """The state as the loss has left it in `model`, without anything that it has added."""
    found = jax.tree.leaves_with_path(model) if before else []
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in found}
    return {name: leaves[name] for name in before}


def merged(like: PyTree, weights: PyTree, state: dict[str, jax.Array] | None = None) -> PyTree:
    """`like` with other weights, and with another state if one is given."""
    state = state_of(like) if state is None else state
    if not state:
        return weights
    sources = iter(state[name] for name in state_of(like)), iter(jax.tree.leaves(weights))
    return vector.structure(like).unflatten(next(sources[is_so]) for is_so in models.trained(like))


def as_arrays(params: PyTree) -> PyTree:
    """The params as strongly typed arrays, with the weights as floats."""
    weights = weights_of(params)
    state = {name: jnp.asarray(v, jax.typeof(v).dtype) for name, v in state_of(params).items()}
    return merged(params, floats.cast_like(weights, weights), state)

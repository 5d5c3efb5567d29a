"""The names of a pytree's children, and the choice of leaves by their paths."""

import fnmatch
from collections.abc import Callable, Mapping
from typing import Any

import jax

from ssmd_jax._core import models
from ssmd_jax._core.models import Role
from ssmd_jax._core.value import PyTree
from ssmd_jax._core.vector import children


def _may_have_params(roles: PyTree) -> bool:
    """None counts, since it may stand for params that were filtered out of the model."""
    return not {None, Role.PARAM}.isdisjoint(jax.tree.leaves(roles, lambda node: node is None))


def _map_paths(function: Callable[[str, Role], Any], node: PyTree, *keys: str) -> PyTree:
    """Nested dicts with `function(path, leaf)` for each leaf, and None for a dict of only None."""
    if jax.tree_util.all_leaves([node]):
        return function("/".join(keys), node)
    mapped = {}
    for name, child in children(node)[0].items():
        result = _map_paths(function, child, *keys, *([] if models.is_variable(node) else [name]))
        # Free state is left out, so that the result also fits the params of the model alone.
        if result is not None or _may_have_params(child):
            mapped[name] = result
    return None if all(child is None for child in mapped.values()) else mapped


def paths_of(tree: PyTree) -> list[str]:
    """The path of each leaf."""
    paths: list[str] = []
    _map_paths(lambda path, _: paths.append(path), jax.tree.map(lambda _: Role.PARAM, tree))
    return paths


def choose_by_patterns(params: PyTree, patterns: Mapping[str, Any]) -> dict[str, Any]:
    """For the path of each leaf that is matched, the value of the first pattern that matches it."""
    if not isinstance(patterns, Mapping) or not all(isinstance(key, str) for key in patterns):
        raise TypeError(
            f'patterns must map strings to sets or penalties, as {{"*/kernel": sets.L2Ball(1.0)}} '
            f"does, got {patterns!r}."
        )
    found: dict[str, Role] = {}
    _map_paths(found.__setitem__, models.roles(params))
    paths = [path for path, role in found.items() if role != Role.SETTING]
    chosen: dict[str, Any] = {}
    for pattern, value in patterns.items():
        matches = [path for path in paths if fnmatch.fnmatchcase(path, pattern)]
        if not matches:
            raise ValueError(
                f"The pattern {pattern!r} matches no path of the params, which are {paths}. "
                "Correct it or remove it."
            )
        trained = [path for path in matches if found[path] == Role.PARAM] or matches
        if chosen.keys() >= set(trained):
            raise ValueError(
                f"Earlier patterns take every leaf that {pattern!r} matches, and the first match "
                "wins. Move it ahead of them, or give one pattern a sets.Intersection."
            )
        chosen = dict.fromkeys(trained, value) | chosen
    return chosen


def nested(params: PyTree, chosen: Mapping[str, Any]) -> PyTree:
    """Nested dicts like the params, with what is chosen for each leaf's path."""
    return _map_paths(lambda path, _: chosen.get(path), models.roles(params))

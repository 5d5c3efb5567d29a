"""The settings of a study, and which of them share a compiled program."""

import inspect
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import host

Grid: TypeAlias = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]] | None

_LONGEST_EXACT = 12  # characters. A longer float was computed, not typed, and is shown rounded.


class Setting(NamedTuple):
    """The keyword arguments of `run`, and the labels that some of them have."""

    values: dict[str, Any]
    labels: dict[str, Hashable]

    @property
    def shown(self) -> dict[str, Any]:
        return self.values | self.labels


def is_float(value: object) -> bool:
    return isinstance(value, float | np.generic) and jnp.issubdtype(type(value), jnp.floating)


def text_of(value: object) -> str:
    """A value as a table or a legend shows it."""
    if is_float(value):
        exact = repr(float(str(value))).removesuffix(".0")
        return exact if len(exact) <= _LONGEST_EXACT else f"{value:.6g}"
    return " ".join(str(getattr(value, "__name__", value)).split())


def title_of(shown: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={text_of(value)}" for name, value in shown.items())


def _plain(value: Any) -> Any:
    """An entry of an array as the scalar that it is. A float keeps its precision."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic) or value.ndim:
        return value
    if isinstance(value, jax.Array) and host.is_key(value):
        return value
    scalar = np.asarray(value)[()]
    return scalar if is_float(scalar) and scalar.dtype != np.float64 else np.asarray(value).item()


def _choices(name: str, values: Iterable[Any]) -> list[Setting]:
    if isinstance(values, Mapping):
        choices = [Setting({name: _plain(v)}, {name: label}) for label, v in values.items()]
    elif np.iterable(values) and not isinstance(values, str | bytes):
        choices = [Setting({name: _plain(value)}, {}) for value in values]
    else:
        raise TypeError(
            f"grid[{name!r}] must be a list of values or a dict of labelled ones, got {values!r}. "
            "For one value, write a list of one."
        )
    if not choices:
        raise ValueError(f"grid[{name!r}] is empty, so no setting would run. Give it a value.")
    return choices


def _combined(choices: Sequence[Setting]) -> Setting:
    return Setting(
        {name: value for choice in choices for name, value in choice.values.items()},
        {name: label for choice in choices for name, label in choice.labels.items()},
    )


def settings_of(grid: Grid) -> list[Setting]:
    """Every combination of a dict's values, with the last name changing fastest."""
    if grid is None:
        return [Setting({}, {})]
    if isinstance(grid, Mapping):
        combinations = itertools.product(*itertools.starmap(_choices, grid.items()))
        settings = list(map(_combined, combinations)) if grid else []
    elif isinstance(grid, Sequence) and all(isinstance(each, Mapping) for each in grid):
        settings = [Setting({name: _plain(v) for name, v in each.items()}, {}) for each in grid]
    else:
        raise TypeError(
            f"grid must be a dict of each name's values, or a list of dicts, got {grid!r}."
        )
    if not settings:
        raise ValueError("grid is empty. Give it a setting, or leave it out to vary only the seed.")
    return settings


def check_names(run: Callable[..., Any], settings: list[Setting], num_args: int) -> None:
    """Require that `run` takes a key, the args and each setting."""
    if not callable(run):
        raise TypeError(f"run must be a function of a key, got {run!r}.")
    signature = inspect.signature(run)
    for names in dict.fromkeys(tuple(setting.values) for setting in settings):
        try:
            for bind in (signature.bind_partial, signature.bind):  # An unknown name comes first.
                bind(*[None] * (1 + num_args), **dict.fromkeys(names))
        except TypeError as error:
            raise TypeError(
                f"run{signature} cannot be called with a key, {num_args} args and the names "
                f"{list(names)}: {error}. Change the grid, args or run."
            ) from None


def compares_by_value(value: object) -> bool:
    """Whether an equal value may stand in for it. A function or a list is only itself."""
    try:
        hash(value)
    except TypeError:
        return False
    return value is None or (not callable(value) and type(value).__hash__ is not object.__hash__)


def may_change(value: object) -> bool:
    """Whether the same object may mean something else in a later study, as a list or a config."""

    def is_fixed(leaf: object) -> bool:
        is_function = inspect.isroutine(leaf) or hasattr(leaf, "__wrapped__")
        return is_function or isinstance(leaf, type | jax.Array) or compares_by_value(leaf)

    return type(value).__hash__ is None or not all(map(is_fixed, jax.tree.leaves(value)))


def identity_of(value: object) -> Hashable:
    """What fixes a program. It has the types, since 1 and True are equal."""
    if is_float(value):
        return float
    return (value, *map(type, jax.tree.leaves(value))) if compares_by_value(value) else id(value)


def groups_of(settings: list[Setting]) -> list[np.ndarray]:
    """The positions of the settings that differ only in floats, for each such group."""
    groups: dict[Hashable, list[int]] = {}
    for position, setting in enumerate(settings):
        name = frozenset((name, identity_of(value)) for name, value in setting.values.items())
        groups.setdefault(name, []).append(position)
    return list(map(np.array, groups.values()))

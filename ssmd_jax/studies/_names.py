"""Text that stands for a setting or for data, and is the same in another process."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import operator
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ssmd_jax._core import host
from ssmd_jax.studies._grid import Setting, is_float

_DEEPEST = 16  # levels of nesting that are looked into


def digest(*arrays: Any) -> str:
    total = hashlib.sha256()
    for leaf in arrays:
        array = host.to_host(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf)
        total.update(f"{array.dtype}{array.shape}".encode())
        total.update(array.ravel().view(np.uint8).data)
    return total.hexdigest()[:32]


def _import_path(value: Any) -> str | None:
    """Where a function or a class can be found again. A lambda or a closure has no such place."""
    try:
        found = operator.attrgetter(value.__qualname__)(sys.modules[value.__module__])
    except (AttributeError, KeyError):
        return None
    return f"{value.__module__}.{value.__qualname__}" if found is value else None


def _parts(value: Any) -> list[Any] | None:
    """What a container is made of."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | range):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _seen_inside(value: Any) -> list[Any]:
    """A part of what a nameless object is, such as the rate inside `optax.sgd(0.1)`."""
    if not inspect.isfunction(value):
        return list(getattr(value, "__dict__", {}).items())
    written = [each for each in value.__code__.co_consts if isinstance(each, float)]
    held = inspect.getclosurevars(value).nonlocals.values()
    return [*written, value.__defaults__, *(each for each in held if not isinstance(each, list))]


def _name(value: Any, outer: tuple[int, ...], nameless: list[Any]) -> str:
    """`outer` has the ids of the values that hold it. What has no name goes into `nameless`."""
    if is_float(value):
        return repr(float(value))
    if isinstance(value, np.generic):
        return repr(value.item())
    if value is None or isinstance(value, int | complex | str | bytes | enum.Enum | np.dtype):
        return repr(value)
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        return f"array({digest(value)})"
    if path := _import_path(value):
        return path
    if (parts := _parts(value)) is None:
        nameless.append(value)
        parts = [] if inspect.ismodule(value) else _seen_inside(value)
    if id(value) in outer or len(outer) > _DEEPEST:
        return "..."
    names = (_name(part, (*outer, id(value)), nameless) for part in parts)
    return f"{type(value).__name__}({', '.join(names)})"


def name_of(setting: Setting) -> str:
    """A value is known by what it is. If that cannot all be seen, it needs a label as well."""
    names = []
    for name, value in sorted(setting.values.items()):
        nameless: list[Any] = []
        names.append(f"{name}={_name(value, (), nameless)}")
        if nameless and name not in setting.labels:
            raise ValueError(
                f"A directory could not tell {name}={value!r} from another value in a later call. "
                f'Give the values labels: {{"{name}": {{"label": value}}}}.'
            )
        if nameless:
            names.append(f"labelled {setting.labels[name]!r}")
    return ", ".join(names)

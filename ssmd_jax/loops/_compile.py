"""Compile a loop once for each combination of the user's functions.

As static arguments of `jax.jit`, the functions would be kept alive, with the data and tracers that
they close over. Here a compiled loop is dropped as soon as one of its functions is.
"""

import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

_compiled: dict[Hashable, Any] = {}


def compiled(run: Callable[..., Any], functions: tuple[Any, ...], settings: Hashable) -> Any:
    """`run(functions, settings, *arguments)` as a jitted function of the arguments."""
    owners = [(id(f.__self__), f.__func__) if inspect.ismethod(f) else id(f) for f in functions]
    name = (run, settings, *owners)
    if name in _compiled:
        return _compiled[name]

    def drop(_: Any, table: dict[Hashable, Any] = _compiled) -> None:
        table.pop(name, None)

    def weakly(function: Any) -> Callable[[], Any]:
        if function is None:
            return lambda: None
        return (weakref.WeakMethod if inspect.ismethod(function) else weakref.ref)(function, drop)

    try:
        references = [weakly(function) for function in functions]
    except TypeError:  # It cannot be referred to weakly, so it is not remembered.
        return jax.jit(lambda *arguments: run(functions, settings, *arguments))

    def loop(*arguments: Any) -> Any:
        return run(tuple(reference() for reference in references), settings, *arguments)

    jitted = _compiled[name] = jax.jit(loop)
    return jitted

"""How the parts of the solver are compiled: in float64, and in a hurry for a tiny problem."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ssmd_jax._core import checks
from ssmd_jax.svm._rows import Rows

_TINY = 2**14
"""Up to this many entries, optimising the code takes longer than hundreds of fits."""


@contextlib.contextmanager
def precise() -> Iterator[None]:
    """The settings that the solver is written for, whatever the caller's are."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


@functools.cache
def _hurried_options() -> dict[str, Any]:
    """The options for a quick compilation that this version of XLA knows."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    extra = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(extra)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return options
    return options | extra


def phase(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the `static` arguments, for a function whose first argument is the rows."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted(hurried: bool) -> Callable[..., Any]:
            options = _hurried_options() if hurried else None
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(rows: Rows, *arguments: Any) -> Any:
            tiny = rows.shape.capacity * rows.shape.width <= _TINY
            on_cpu = jax.default_backend() == "cpu"
            return jitted(tiny and on_cpu and not checks.is_traced(rows))(rows, *arguments)

        return call

    return decorate

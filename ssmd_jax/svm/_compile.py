"""How the parts of the solver are compiled: in float64, and in a hurry for a tiny problem."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ssmd_jax._core import checks
from ssmd_jax.svm._rows import Rows
from ssmd_jax.svm._sparse import SparseRows

_TINY = 2**14
"""Up to this many entries, optimising the code takes longer than hundreds of fits."""


@contextlib.contextmanager
def precise() -> Iterator[None]:
    """The settings that the solver is written for, whatever the caller's are."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


@functools.cache
def _known(option: str, value: Any) -> dict[str, Any]:
    """The compiler option, or nothing if this version of XLA lacks it."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return {}
    return {option: value}


def _options(rows: Rows) -> dict[str, Any]:
    """The compiler options. JAX takes them only for the outermost `jit`."""
    if checks.is_traced(rows) or jax.default_backend() != "cpu":
        return {}
    if isinstance(rows, SparseRows):
        # Handing half of a group of windows to another thread takes longer than the work on it.
        return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if rows.shape.capacity * rows.shape.width <= _TINY:
        return {"xla_backend_optimization_level": 0} | _known("xla_cpu_use_fusion_emitters", False)
    return {}


def phase(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the `static` arguments, for a function whose first argument is the rows."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted(*options: tuple[str, Any]) -> Callable[..., Any]:
            return jax.jit(function, static_argnames=static, compiler_options=dict(options) or None)

        @functools.wraps(function)
        def call(rows: Rows, *arguments: Any) -> Any:
            return jitted(*_options(rows).items())(rows, *arguments)

        return call

    return decorate

"""How the XLA backend runs its code: in float64, and from a cache of bounded size."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp

from ssmd_jax._core import forks
from ssmd_jax._core.compiling import fast_compile_options
from ssmd_jax._core.value import PyTree

MOST_COMPILED = 24
"""The programs that are kept. Each holds memory maps, of which a process has only so many."""


@contextlib.contextmanager
def precise() -> Iterator[None]:
    """The settings that the solver is written for, whatever the caller's are."""
    forks.require_threads()
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@functools.lru_cache(maxsize=MOST_COMPILED)
def _program(
    function: Callable[..., PyTree], settings: Hashable, _: Hashable, fast_compile: bool
) -> Callable[..., PyTree]:
    """JAX frees what it compiled for a function along with it, so each entry gets its own."""
    options = fast_compile_options(0) if fast_compile else None
    return jax.jit(functools.partial(function, settings), compiler_options=options)


def run_compiled(
    function: Callable[..., PyTree],
    settings: Hashable,
    *arguments: PyTree,
    fast_compile: bool = False,
) -> PyTree:
    """function(settings, *arguments) under `jit`, from a cache of bounded size."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = structure, tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _program(function, settings, signature, fast_compile)(*arguments)

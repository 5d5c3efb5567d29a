"""`jit` with the options that `solve` gives a tiny problem: it compiles soonest."""

import functools

import jax

from ssmd_jax._core.compiling import fast_compile_options

quick_jit = functools.partial(jax.jit, compiler_options=fast_compile_options(0))

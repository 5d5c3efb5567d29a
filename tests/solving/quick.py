"""Compiling a test's `solve` as `solve` compiles a tiny problem. Calls can then share a program."""

import functools

import jax

from ssmd_jax._core.compiling import fast_compile_options

quick_jit = functools.partial(jax.jit, compiler_options=fast_compile_options(0))

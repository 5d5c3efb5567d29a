"""The user's function, with a gradient of `max` and `min` that XLA cannot get wrong.

JAX finds the largest entry by comparing each with the maximum. XLA may compute an entry twice and
round the copies differently, so that none is equal to it. An index has no such fault.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun, primitives

from ssmd_jax._core.value import PyTree
from ssmd_jax.solving._flat_problem import Function

_INDEX_OF: dict[Primitive, Function] = {
    primitives.reduce_max_p: jnp.argmax,
    primitives.reduce_min_p: jnp.argmin,
}


def _picked(x: jax.Array, *, index_of: Function, axes: tuple[int, ...]) -> jax.Array:
    for axis in sorted(axes, reverse=True):
        index = index_of(x, axis, keepdims=True)
        x = jnp.where(jax.lax.broadcasted_iota(index.dtype, x.shape, axis) == index, x, 0).sum(axis)
    return x


def _mended_equation(equation: JaxprEqn) -> JaxprEqn:
    primitive, params = equation.primitive, equation.params
    if primitive is primitives.jit_p:
        return equation.replace(params=params | {"jaxpr": _mended(params["jaxpr"])})
    if primitive not in _INDEX_OF:
        return equation
    operand: Any = equation.invars[0].aval
    if not (operand.size and jnp.issubdtype(operand.dtype, jnp.floating)):
        return equation
    pick = jax.jit(functools.partial(_picked, index_of=_INDEX_OF[primitive], axes=params["axes"]))
    (call,) = jax.make_jaxpr(pick)(operand).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _mended(program: ClosedJaxpr) -> ClosedJaxpr:
    equations = [_mended_equation(equation) for equation in program.jaxpr.eqns]
    return ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts)


def with_safe_max(function: Function) -> Function:
    """Loops, branches and functions with derivative rules of their own are left as they are."""

    @jax.jit
    def safe(*arguments: PyTree) -> jax.Array:
        program, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(_mended(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return safe

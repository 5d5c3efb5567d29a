"""The user's function, with a gradient of `max` and `min` that XLA cannot get wrong.

JAX finds the largest entry by comparing each with the maximum. XLA may compute an entry twice and
round the copies differently, so that none is equal to it. An index has no such fault.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, primitives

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
    if primitive not in _INDEX_OF:
        return equation.replace(params={name: _mended(part) for name, part in params.items()})
    operand: Any = equation.invars[0].aval
    if not (operand.size and jnp.issubdtype(operand.dtype, jnp.floating)):
        return equation
    pick = jax.jit(functools.partial(_picked, index_of=_INDEX_OF[primitive], axes=params["axes"]))
    (call,) = jax.make_jaxpr(pick)(operand).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _mended(part: Any) -> Any:
    """A program, or any setting of an equation, with every program inside it mended."""
    if isinstance(part, ClosedJaxpr):
        return ClosedJaxpr(_mended(part.jaxpr), part.consts)
    if isinstance(part, Jaxpr):
        return part.replace(eqns=[_mended_equation(equation) for equation in part.eqns])
    return tuple(map(_mended, part)) if type(part) is tuple else part


def with_safe_max(function: Function) -> Function:
    """It reaches into loops, branches and checkpoints, but not into a derivative rule."""

    @jax.jit
    def safe(*arguments: PyTree) -> jax.Array:
        program, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(_mended(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return safe

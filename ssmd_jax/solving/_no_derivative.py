"""Refusing a derivative, but only one that is used: a result behind `stop_gradient` is fine."""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ssmd_jax._core.value import PyTree


def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "solve has no derivative. Pass its inputs, and whatever the loss closes over, through "
        "jax.lax.stop_gradient. For the derivative of a smooth loss's optimal value, then evaluate "
        "the loss at the solution's params, with the original inputs."
    )


_tangent = Primitive("derivative_of_solve")
_tangent.def_abstract_eval(lambda tangent: tangent)
_tangent.def_impl(_refuse)
mlir.register_lowering(_tangent, _refuse)
ad.deflinear2(_tangent, _refuse)
batching.primitive_batchers[_tangent] = lambda operands, axes: (_tangent.bind(*operands), axes[0])


@jax.custom_jvp
def _guarded(leaf: jax.Array) -> jax.Array:
    return leaf


_guarded.defjvp(lambda leaves, tangents: (leaves[0], _tangent.bind(tangents[0])))


def without_derivative(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: _guarded(v) if jnp.issubdtype(v.dtype, jnp.floating) else v, tree)

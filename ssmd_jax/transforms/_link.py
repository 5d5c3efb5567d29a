"""What every transformation does with the params before its own work."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from ssmd_jax._core import checks
from ssmd_jax._core.value import PyTree


def _trained(params: PyTree, updates: PyTree) -> PyTree:
    """The params without the leaves that have no gradient, such as an Equinox model's functions."""
    if params is None or len(jax.tree.leaves(params)) == len(jax.tree.leaves(updates)):
        return params
    return jax.tree.map(
        lambda update, param: None if update is None else param,
        updates,
        params,
        is_leaf=lambda node: node is None,
    )


def link(
    name: str,
    init: Callable[[PyTree], PyTree],
    update: Callable[..., tuple[PyTree, PyTree]],
    *,
    needs_params: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """The transformation made of `init(params)` and `update(updates, state, params, **extra)`."""

    def checked_init(params: PyTree) -> PyTree:
        for path, leaf in jax.tree.leaves_with_path(params):
            if callable(leaf):
                raise TypeError(
                    f"params{jax.tree_util.keystr(path)} is a function. Give init the arrays "
                    "alone, as equinox.filter(model, equinox.is_inexact_array) does."
                )
        checks.floating_params(params)
        return init(params)

    def checked_update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra_args: object
    ) -> tuple[PyTree, PyTree]:
        if needs_params:
            checks.params_given(name, params, updates)
        if any(map(jnp.iscomplexobj, jax.tree.leaves(updates))):
            raise TypeError(
                f"{name} needs real gradients, got complex ones. Keep the real and the imaginary "
                "parts as two real arrays."
            )
        return update(updates, state, _trained(params, updates), **extra_args)

    return optax.GradientTransformationExtraArgs(checked_init, checked_update)

"""`ssmd` with a preconditioner."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import averaging, mirrors, sets, stepsizes
from ssmd_jax._core import control, floats, vector
from ssmd_jax._core.value import PyTree
from ssmd_jax.penalties import Penalty
from ssmd_jax.transforms._average import average_iterates
from ssmd_jax.transforms._black_box import checked_optimizer
from ssmd_jax.transforms._constrain import ConstrainState, WithFormerName, constrained
from ssmd_jax.transforms._geometry import Geometry
from ssmd_jax.transforms._normal_map import NormalMap, NormalState
from ssmd_jax.transforms._orientation import warn_if_negated
from ssmd_jax.transforms._steps import MirrorState, ProximalState
from ssmd_jax.transforms._stepsize import chain_with_stepsize, scale_for_a_step


class _Fields(NamedTuple):
    inner_state: PyTree
    normal_state: NormalState


class PreconditionerState(WithFormerName, _Fields):  # type: ignore[misc]
    """The state of the `preconditioner` of `ssmd`.

    Attributes:
        inner_state: The preconditioner's own state.
        normal_state: As in `ConstrainState`.
    """

    __slots__ = ()


def _uphill(inner: optax.GradientTransformationExtraArgs) -> optax.GradientTransformationExtraArgs:
    """Turn the direction round if it points downhill already, as that of `optax.adam(1.0)` does.

    The first direction that changes with the sign of the gradient settles which it is. The state
    is that of `inner`, and the factor: 1, −1, or 0 until it is known.
    """

    def update(grads: PyTree, state: PyTree, params: PyTree, **extra_args: Any) -> PyTree:
        before, sign = state
        direction, after = inner.update(grads, before, params, **extra_args)

        def measured() -> jax.Array:
            opposite = inner.update(floats.scale(-1, grads), before, params, **extra_args)[0]
            change = floats.add_scaled(direction, -1, opposite)
            found = jnp.sign(vector.dot(change, jax.tree.map(jnp.sign, grads)))
            return jnp.where(sign == 0, found.astype(sign.dtype), sign)

        same = control.vary(sign, control.varying_axes(direction))
        sign = jax.lax.cond(control.in_any_problem(sign == 0), measured, lambda: same)
        return floats.scale(jnp.where(sign == 0, 1, sign), direction), (after, sign)

    def init(params: PyTree) -> PyTree:
        state = inner.init(params)
        if jax.tree.leaves(params):
            warn_if_negated(inner, state, params)
        return state, jnp.zeros((), jnp.float32)

    return optax.GradientTransformationExtraArgs(init, update)


def _flat(state: PyTree, penalized: bool) -> tuple[PyTree, ...]:
    """The chain's state as that of `ssmd`, after a `PreconditionerState`."""
    (((inner, sign), stepsize), normals, missed), average = state
    step = ProximalState(stepsize.count + 0) if penalized else MirrorState(missed, None, None)
    return PreconditionerState(inner, normals._replace(sign=sign)), stepsize, step, average


def _nested(state: tuple[PyTree, ...]) -> PyTree:
    (inner, normals), stepsize, step, average = state
    sign = getattr(normals, "sign", jnp.zeros((), jnp.float32))
    return ConstrainState(
        ((inner, sign), stepsize), normals, getattr(step, "missed", None)
    ), average


def preconditioned(
    preconditioner: optax.GradientTransformation,
    rule: stepsizes.Rule | stepsizes.AdaptiveRule,
    mirror: mirrors.Mirror | None,
    constraint: sets.ConvexSet | None,
    penalty: Penalty | None,
    weights: averaging.Rule,
) -> optax.GradientTransformationExtraArgs:
    """The preconditioner and the stepsize inside the step of `constrain`, and then the average."""
    geometry = Geometry.checked(mirror, constraint, penalty)
    if not isinstance(geometry.mirror, mirrors.Euclidean):
        raise ValueError(
            "A preconditioner takes the place of the mirror, so it cannot go with "
            f"{type(geometry.mirror).__name__}. Pass only one of the two."
        )
    direction = _uphill(checked_optimizer("preconditioner", preconditioner))
    chain = chain_with_stepsize(
        constrained(
            optax.chain(direction, scale_for_a_step(rule)),
            NormalMap(geometry, penalty),
            descends=True,
        ),
        average_iterates(weights, constraint=constraint),
    )

    def init(params: PyTree) -> tuple[PyTree, ...]:
        return _flat(chain.init(params), penalty is not None)

    def update(grads: PyTree, state: PyTree, params: PyTree = None, **extra_args: Any) -> PyTree:
        updates, after = chain.update(grads, _nested(state), params, **extra_args)
        return updates, _flat(after, penalty is not None)

    return optax.GradientTransformationExtraArgs(init, update)

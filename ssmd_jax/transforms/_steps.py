"""The links that keep a move inside the set: projection, mirror step and proximal step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import stepsizes
from ssmd_jax._core import checks, floats
from ssmd_jax._core.value import PyTree
from ssmd_jax.sets._base import check_constraint
from ssmd_jax.transforms._geometry import Geometry, move_to


class MirrorState(NamedTuple):
    """The state of `project` and `mirror_step`. A field that is not needed is None.

    Attributes:
        missed: The steps on which a set that iterates missed its tolerance.
        dual: ∇w(x) for an entropy mirror, which still tells apart entries that underflow in x.
        expected: The params that `dual` belongs to.
    """

    missed: jax.Array | None
    dual: PyTree
    expected: PyTree


def _kept_if_current(kept: jax.Array, recomputed: jax.Array, expected: Any, x: Any) -> jax.Array:
    """The stored dual, unless something other than this link has changed the params."""
    slack = 8 * float(jnp.finfo(expected.dtype).eps) * jnp.abs(expected)
    current = jnp.all(jnp.abs(jnp.asarray(x, expected.dtype) - expected) <= slack)
    return jnp.where(current, kept, recomputed)


def mirror_step(mirror: Any, constraint: Any = None) -> optax.GradientTransformationExtraArgs:
    """u → argmin_z {−<u, z> + D(x, z)} − x, over z in `constraint`.

    Put it after every link that scales the update. Raises at once if the pair has no exact step.

    Args:
        mirror: A mirror from `mirrors`.
        constraint: A set from `sets`, or None.
    """
    geometry = Geometry.checked(mirror, constraint)

    def init(params: PyTree) -> MirrorState:
        geometry.feasible(params)
        dual = geometry.dual(params)
        return MirrorState(
            geometry.no_misses(), dual, None if dual is None else floats.fresh(params)
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, MirrorState]:
        checks.params_given("A projection or mirror step", params, updates)
        dual = state.dual
        if dual is not None:
            dual = jax.tree.map(
                _kept_if_current, dual, geometry.dual(params), state.expected, params
            )
        point, dual, missed = geometry.step(params, dual, updates, state.missed)
        moves = move_to(point, params)
        expected = None if dual is None else optax.apply_updates(params, moves)
        return moves, MirrorState(missed, dual, expected)

    return optax.GradientTransformationExtraArgs(init, update)


def project(constraint: Any) -> optax.GradientTransformationExtraArgs:
    """u → P(x + u) − x: the Euclidean `mirror_step`. It works behind any optimizer.

    Two in a row do not project onto both sets; use `sets.Intersection` for that.

    >>> import jax.numpy as jnp, optax, ssmd_jax as sj
    >>> optimizer = optax.chain(optax.sgd(1.0), sj.project(sj.sets.NonNegative()))
    >>> x = jnp.array([1.0, 1.0])
    >>> updates, _ = optimizer.update(jnp.array([3.0, -3.0]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).tolist()
    [0.0, 4.0]
    """
    check_constraint(constraint)
    return mirror_step(None, constraint)


class ProximalState(NamedTuple):
    """The state of `proximal_step`.

    Attributes:
        steps: The updates so far.
    """

    steps: jax.Array


def proximal_step(
    penalty: Any, stepsize: Any, constraint: Any = None
) -> optax.GradientTransformationExtraArgs:
    """u → argmin_z {α_k·r(z) + ½‖z − (x + u)‖²} − x, over z in `constraint`.

    Args:
        penalty: The penalty r, from `penalties`.
        stepsize: The rule, number or schedule that scaled the update.
        constraint: A set from `sets`, or None.
    """
    checks.follows("penalty", penalty, "prox", "penalties.L1(0.1)")
    geometry = Geometry.checked(None, constraint)
    if hasattr(penalty, "check"):
        penalty.check(constraint)
    rule = stepsizes.as_rule(stepsize)
    if not isinstance(rule, stepsizes.Rule):
        raise ValueError(
            "A penalty needs stepsizes that are known in advance, and this rule adapts to the "
            "gradients. Use stepsizes.inverse_sqrt, a number or a schedule, or add "
            "penalty.value(params) to the loss."
        )

    def init(params: PyTree) -> ProximalState:
        geometry.feasible(params)
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ProximalState]:
        checks.params_given("proximal_step", params, updates)
        moved = floats.add_scaled(params, 1, updates)
        point = penalty.prox(moved, rule.at(state.steps), constraint)
        return move_to(point, params), ProximalState(optax.safe_increment(state.steps))

    return optax.GradientTransformationExtraArgs(init, update)

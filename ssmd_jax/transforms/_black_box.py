"""An optax optimizer of which nothing is assumed, and the few kinds that no step can make right."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax

from ssmd_jax._core import checks, vector
from ssmd_jax._core.value import PyTree
from ssmd_jax.transforms._average import AverageState

MetricFunction: TypeAlias = Callable[[PyTree], PyTree]

_USE_SOLVE = "Use ssmd_jax.solve, or a first-order optimizer such as Adam."
_UNSOUND = {  # A field that the optimizer's state has, the cause, and the remedy.
    "diff_params_memory": f"L-BFGS takes the pull of the set for curvature. {_USE_SOLVE}",
    "projector": (
        "GaLore moves in a subspace, which may leave out the direction of the set's normal. Use "
        "Adafactor or Adam for the constrained leaves."
    ),
    "cache": (
        "SAM cannot take back its step uphill once that has been projected. Put it outside, as in "
        "sam(constrain(optimizer, set), adversary), or pass opaque_mode=True."
    ),
}


def _warn(reason: str) -> None:
    warnings.warn(f"This run may end at the wrong point. {reason}", UserWarning, stacklevel=2)


def checked_optimizer(
    name: str, optimizer: optax.GradientTransformation
) -> optax.GradientTransformationExtraArgs:
    if callable(optimizer) and not hasattr(optimizer, "update"):
        raise TypeError(f"{name} must be an optax transformation, got its maker. Call it.")
    checks.follows(name, optimizer, "update", "optax.adam(0.1) or optax.scale_by_adam()")
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    return optax.with_extra_args_support(optimizer)


def check_metric(metric: MetricFunction | None) -> None:
    if metric is not None and not callable(metric):
        raise TypeError(
            f"metric is not needed, got {metric!r}. Leave it out. For a fixed metric, pass "
            "mirror=mirrors.Quadratic(metric) to ssmd."
        )


def check_state(state: PyTree) -> None:
    """Raise or warn if the optimizer with this state cannot be made right."""
    if vector.find_nodes(state, optax.LookaheadState):
        raise ValueError(
            "optax.lookahead updates two copies of the params, so it must go outside: "
            "optax.lookahead(constrain(optimizer, set), sync_period, slow_step_size)."
        )
    if vector.find_nodes(state, AverageState):
        _warn(
            "An average inside constrain is taken before the projection, and may leave the set. "
            "Use ssmd(constraint=set), or put average_iterates after constrain."
        )
    paths = (path for path, _ in jax.tree.leaves_with_path(state))
    fields = {key.name for path in paths for key in path if hasattr(key, "name")}
    for field in fields & _UNSOUND.keys():
        if field != "cache" or "steps_since_sync" in fields:
            _warn(_UNSOUND[field])


def check_gradients(grads: PyTree, params: PyTree) -> None:
    pairs = zip(jax.tree.leaves(grads), jax.tree.leaves(params), strict=True)
    if any(jax.numpy.ndim(grad) > jax.numpy.ndim(leaf) for grad, leaf in pairs):
        warnings.warn(
            "The step reads these gradients of single examples before any noise is added, so it "
            "is not differentially private. Aggregate them first: optax.chain("
            "differentially_private_aggregate(...), constrain(optax.sgd(...), set)).",
            UserWarning,
            stacklevel=2,
        )


def with_pull(extra_args: dict[str, Any], pull: Callable[[PyTree], PyTree]) -> dict[str, Any]:
    """optax's extra arguments, with `pull` applied to every gradient that they hold or give."""
    changed = dict(extra_args)
    if extra_args.get("grad") is not None:
        changed["grad"] = pull(extra_args["grad"])
    if grad_fn := extra_args.get("grad_fn"):
        changed["grad_fn"] = lambda *args: pull(grad_fn(*args))
    if value_fn := extra_args.get("value_fn"):

        @functools.wraps(value_fn)  # A line search reads its signature.
        def searched(*args: PyTree, **kwargs: PyTree) -> jax.Array:
            _warn(f"A line search tries points that the step will not take. {_USE_SOLVE}")
            return value_fn(*args, **kwargs)

        changed["value_fn"] = searched
    return changed

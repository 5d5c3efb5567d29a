"""The method, as a chain of three links."""

from typing import Any

import optax

from ssmd_jax import averaging as averaging_rules
from ssmd_jax import mirrors, stepsizes
from ssmd_jax.transforms._average import average_iterates
from ssmd_jax.transforms._steps import mirror_step, proximal_step
from ssmd_jax.transforms._stepsize import scale_by_stepsize

_ADAPTIVE_POWER = 3.0


def ssmd(
    stepsize: Any,
    *,
    constraint: Any = None,
    mirror: Any = None,
    averaging: Any = None,
    penalty: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic subgradient mirror descent with weighted averaging (Nedić and Lee).

        x_{k+1} = argmin_{z ∈ X} α_k<g_k, z − x_k> + D(x_k, z)
        x̂_k     = Σ_{t≤k} x_t/α_t  /  Σ_{t≤k} 1/α_t

    The params are x_k. The answer is x̂_k, which `averaged_params` reads from the state.

    Args:
        stepsize: A rule from `stepsizes`, a positive number or an optax schedule.
        constraint: The set X, from `sets`. None is the whole space.
        mirror: The geometry D, from `mirrors`. None is Euclidean.
        averaging: A rule from `averaging`. None is 1/α_k, or `polynomial(3)` for a stepsize that
            adapts to the gradients.
        penalty: A penalty from `penalties`, taken by a proximal step. Euclidean mirror only.

    >>> import jax.numpy as jnp, optax, ssmd_jax as sj
    >>> optimizer = sj.ssmd(0.5, constraint=sj.sets.Simplex())
    >>> x = jnp.array([0.5, 0.5])
    >>> updates, state = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).tolist(), sj.averaged_params(state).tolist()
    ([0.25, 0.75], [0.375, 0.625])
    """
    rule = stepsizes.as_rule(stepsize)
    if penalty is None:
        step = mirror_step(mirror, constraint)
    elif mirror is None or isinstance(mirror, mirrors.Euclidean):
        step = proximal_step(penalty, rule, constraint)
    else:
        raise ValueError(
            f"A penalty has no exact step with the {type(mirror).__name__} mirror. It works with "
            "the Euclidean mirror. With another, add penalty.value(params) to the loss instead."
        )
    if averaging is None and isinstance(rule, stepsizes.AdaptiveRule):
        averaging = averaging_rules.polynomial(_ADAPTIVE_POWER)
    elif averaging is None:
        averaging = averaging_rules.inverse_stepsize(rule)
    average = average_iterates(averaging, constraint=constraint)
    return optax.chain(scale_by_stepsize(rule), step, average)

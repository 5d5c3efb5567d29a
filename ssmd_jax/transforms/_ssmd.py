"""The method: a stepsize, a step and an average."""

import optax

from ssmd_jax import averaging as averaging_rules
from ssmd_jax import mirrors, sets, stepsizes
from ssmd_jax.penalties import Penalty
from ssmd_jax.transforms._average import average_iterates
from ssmd_jax.transforms._black_box import MetricFunction, check_metric
from ssmd_jax.transforms._preconditioner import preconditioned
from ssmd_jax.transforms._steps import mirror_step, penalty_step
from ssmd_jax.transforms._stepsize import chain_with_stepsize, scale_for_a_step

_ADAPTIVE_POWER = 3.0


def ssmd(
    stepsize: stepsizes.Stepsize,
    *,
    constraint: sets.ConvexSet | None = None,
    mirror: mirrors.Mirror | None = None,
    averaging: averaging_rules.Rule | None = None,
    penalty: Penalty | None = None,
    preconditioner: optax.GradientTransformation | None = None,
    metric: MetricFunction | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic subgradient mirror descent with weighted averaging (Nedić and Lee).

    For the subgradient g_k and the stepsize α_k::

        x_{k+1} = argmin_{z ∈ X} α_k<g_k, z − x_k> + α_k·r(z) + D(x_k, z)
        x̂_k     = Σ_{t≤k} x_t/α_t  /  Σ_{t≤k} 1/α_t

    The params are x_k. The answer is x̂_k, which `averaged_params` reads from the state. That is
    the state of the chain of `scale_by_stepsize`, `mirror_step` or `proximal_step`, and
    `average_iterates`, after a `PreconditionerState` if there is a preconditioner.

    Args:
        stepsize: A rule from `stepsizes`, a positive number or an optax schedule.
        constraint: The set X, from `sets`. None is the whole space.
        mirror: The geometry D, from `mirrors`. None is Euclidean.
        averaging: A rule from `averaging`. None is 1/α_k, begun anew while the stepsize rises, or
            `polynomial(3)` for a stepsize that adapts to the gradients.
        penalty: The penalty r, from `penalties`. It needs the Euclidean mirror or a diagonal
            `Quadratic`.
        preconditioner: Any optax transformation of the gradient, such as `optax.scale_by_adam()`
            or `optax.trace(0.9)`, in place of a mirror. The step is then that of `constrain`.
        metric: Not needed, and ignored.

    >>> import jax.numpy as jnp, optax, ssmd_jax as sj
    >>> optimizer = sj.ssmd(0.5, constraint=sj.sets.Simplex())
    >>> x = jnp.array([0.5, 0.5])
    >>> updates, state = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).tolist(), sj.averaged_params(state).tolist()
    ([0.25, 0.75], [0.375, 0.625])
    """
    rule = stepsizes.as_rule(stepsize)
    if averaging is None and isinstance(rule, stepsizes.AdaptiveRule):
        averaging = averaging_rules.polynomial(_ADAPTIVE_POWER)
    elif averaging is None:
        averaging = averaging_rules.inverse_stepsize(rule)
    check_metric(metric)
    if preconditioner is not None:
        return preconditioned(preconditioner, rule, mirror, constraint, penalty, averaging)
    if metric is not None:
        raise ValueError("For a fixed metric, pass mirror=mirrors.Quadratic(metric).")
    return chain_with_stepsize(
        scale_for_a_step(rule, penalty),
        mirror_step(mirror, constraint)
        if penalty is None
        else penalty_step(mirror, constraint, penalty),
        average_iterates(averaging, constraint=constraint),
    )

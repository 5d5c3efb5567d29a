"""The method: a stepsize, a step and an average."""

import jax
import jax.numpy as jnp
import optax

from ssmd_jax import averaging as averaging_rules
from ssmd_jax import mirrors, sets, stepsizes
from ssmd_jax._core import floats, vector
from ssmd_jax._core.value import PyTree
from ssmd_jax.penalties import Penalty
from ssmd_jax.transforms._average import add_iterate, average_iterates
from ssmd_jax.transforms._geometry import Geometry
from ssmd_jax.transforms._link import link
from ssmd_jax.transforms._metric import MetricFunction
from ssmd_jax.transforms._preconditioner import Preconditioner
from ssmd_jax.transforms._steps import ProximalState, mirror_step
from ssmd_jax.transforms._stepsize import StepsizeState, next_stepsize, scale_by_stepsize

_ADAPTIVE_POWER = 3.0


def _first_push(penalty: Penalty, state: StepsizeState, grads: PyTree, params: PyTree) -> PyTree:
    """What an adaptive rule measures: the gradient, or the penalty's if there has been no other.

    From a minimiser of the loss alone, the stepsize would otherwise stay zero.
    """
    idle = (state.stepsize == 0) & (vector.largest(lambda v: abs(v).max(), grads) == 0)
    params = floats.widen(params)
    slopes = jax.grad(penalty.value)(params)
    return jax.tree.map(
        lambda g, slope, x: jnp.where(idle & (x != 0), slope, g), grads, slopes, params
    )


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
        preconditioner: A transformation of the gradient, such as `optax.scale_by_adam()` or
            `optax.trace(0.9)`. Its metric takes the place of the mirror, as in `constrain`.
        metric: For a preconditioner that `constrain` would refuse: a function from its state after
            the update to the positive numbers by which it divides a steady gradient.

    >>> import jax.numpy as jnp, optax, ssmd_jax as sj
    >>> optimizer = sj.ssmd(0.5, constraint=sj.sets.Simplex())
    >>> x = jnp.array([0.5, 0.5])
    >>> updates, state = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).tolist(), sj.averaged_params(state).tolist()
    ([0.25, 0.75], [0.375, 0.625])
    """
    rule = stepsizes.as_rule(stepsize)
    adaptive = isinstance(rule, stepsizes.AdaptiveRule)
    if penalty is not None:
        Geometry(mirrors.Euclidean() if mirror is None else mirror, constraint).check_penalty(
            penalty
        )
    geometry, step = Geometry.checked(mirror, constraint), mirror_step(mirror, constraint)
    scaling = Preconditioner.checked(preconditioner, metric, geometry, penalty is not None)
    if averaging is None and adaptive:
        averaging = averaging_rules.polynomial(_ADAPTIVE_POWER)
    elif averaging is None:
        averaging = averaging_rules.inverse_stepsize(rule)
    average = average_iterates(averaging, constraint=constraint)

    def init(params: PyTree) -> tuple[PyTree, ...]:
        stepping = step.init(params) if penalty is None else ProximalState(jnp.zeros((), jnp.int32))
        state = scale_by_stepsize(rule).init(params), stepping, average.init(params)
        return state if scaling is None else (scaling.init(params), *state)

    def update(
        grads: PyTree, state: tuple[PyTree, ...], params: PyTree, **extra_args: object
    ) -> tuple[PyTree, tuple[PyTree, ...]]:
        *scaled, before, stepping, mean = state
        own_metric, active = None, 1
        if scaling is not None:
            grads, own_metric, active, scaled[0] = scaling.update(
                grads, scaled[0], params, extra_args
            )
        grads = floats.cast_like(grads, floats.widen(params))
        measured = grads
        if adaptive and penalty is not None:
            measured = _first_push(penalty, before, grads, params)
        after = next_stepsize(rule, before, measured, params)
        moves = floats.scale(-after.stepsize, grads)

        if penalty is not None:
            reach = active * after.stepsize
            point = geometry.proximal_step(penalty, reach, params, moves, own_metric)
            moves = geometry.move_to(point, params)
            stepping = ProximalState(optax.safe_increment(stepping.steps))
        elif own_metric is not None:
            point, missed = geometry.step_in_metric(params, moves, own_metric, stepping.missed)
            moves, stepping = geometry.move_to(point, params), stepping._replace(missed=missed)
        else:
            moves, stepping = step.update(moves, stepping, params)

        # A stepsize that is set from outside, as by inject_hyperparams, shows its rise only here.
        rose = stepsizes.rises(before.stepsize, after.stepsize)
        mean = add_iterate(averaging, mean, params, moves, stepsize_rose=rose)
        return moves, (*scaled, after, stepping, mean)

    return link("ssmd", init, update)

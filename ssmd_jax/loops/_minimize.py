"""`minimize` and `sweep`: check the arguments and start the compiled loop."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ssmd_jax._core import checks, floats
from ssmd_jax._core.compiling import compiled
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops._devices import SweepPlan, run_seeds
from ssmd_jax.loops._fixed_leaves import Fixed, split_model
from ssmd_jax.loops._lookahead import completed_state
from ssmd_jax.loops._scan import Inputs, LoopState, Optimizer, Plan, Result, run
from ssmd_jax.transforms import is_outdated, upgrade_state


def make_plan(
    optimizer: Optimizer,
    num_steps: int,
    record_every: int,
    progress: bool,
    args: tuple[PyTree, ...],
) -> Plan:
    checks.follows("optimizer", optimizer, "update", "ssmd(0.1) or optax.adam(0.1)")
    checks.whole("num_steps", num_steps, 0)
    checks.whole("record_every", record_every, 1)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. Write args=(data,).")
    # MultiSteps passes extra arguments on, though its type does not say so.
    accumulates = isinstance(getattr(optimizer.update, "__self__", None), optax.MultiSteps)
    extra_args = accumulates or isinstance(optimizer, optax.GradientTransformationExtraArgs)
    return Plan(int(num_steps), int(record_every), bool(progress), extra_args)


def start_state(optimizer: Optimizer, params: PyTree, state: LoopState | None) -> LoopState:
    checks.floating_params(params)

    def init(params: PyTree) -> PyTree:
        return completed_state(optimizer.init(floats.cast_like(params, params)), params)

    if state is None:
        return LoopState(jnp.zeros((), jnp.int32), init(params))
    if not isinstance(state, LoopState):
        raise TypeError(
            f"state must be the .state of an earlier Result, got {type(state).__name__}. For an "
            "optimizer's own state, pass LoopState(step, that_state)."
        )
    step, inner = jnp.asarray(state.step, jnp.int32), state.optimizer
    if is_outdated(inner):
        inner = upgrade_state(inner, jax.vmap(init)(params) if step.ndim else init(params))
    return LoopState(step, inner)


def with_whole_models(result: Result, fixed: Fixed) -> Result:
    return result._replace(average=fixed.join(result.average), params=fixed.join(result.params))


def minimize(
    loss: Callable[..., jax.Array],
    params: PyTree,
    optimizer: Optimizer,
    *,
    key: jax.Array,
    num_steps: int,
    args: tuple[PyTree, ...] = (),
    state: LoopState | None = None,
    record: Callable[[PyTree], PyTree] | None = None,
    record_every: int = 1,
    progress: bool = False,
) -> Result:
    """Run an optimizer on a stochastic loss, as one compiled loop.

    It is pure, so it works under `jit`, `vmap` and `grad`. A second call with the same functions
    and shapes compiles nothing.

    Args:
        loss: `loss(params, key, *args)`, a scalar. Each step gets a key of its own.
        params: The start, any pytree of floats. Of a whole Equinox model, with its functions and
            settings, the float arrays are trained and the rest is kept.
        optimizer: Any optax optimizer. With `optax.lookahead`, the loss gets the fast params, and
            `params` may be one copy or a `LookaheadParams`.
        key: A JAX random key.
        num_steps: The steps to take in this call.
        args: Arrays for the loss. Data passed here is not baked into the compiled code.
        state: The `.state` of an earlier result. With its `.params` and the same key, the run
            goes on exactly as if it had not stopped.
        record: `record(average)`, any pytree, stacked into `.history`.
        record_every: Record after each this many steps. Steps left over are taken unrecorded.
        progress: Show a progress bar.

    >>> import jax, jax.numpy as jnp, ssmd_jax as sj
    >>> def loss(x, key):
    ...     return jnp.abs(x - 3 - jax.random.normal(key))
    >>> optimizer = sj.ssmd(sj.stepsizes.inverse_sqrt(1.0))
    >>> result = sj.minimize(loss, 0.0, optimizer, key=jax.random.key(0), num_steps=10_000)
    >>> round(float(result.average), 1)
    3.0
    """
    plan = make_plan(optimizer, num_steps, record_every, progress, args)
    loop = compiled(run, (loss, optimizer.update, record), plan)
    params, fixed = split_model(params)
    result = loop(params, start_state(optimizer, params, state), key, Inputs(fixed, tuple(args)))
    return with_whole_models(result, fixed)


def sweep(
    loss: Callable[..., jax.Array],
    params: PyTree,
    optimizer: Optimizer,
    *,
    key: jax.Array,
    num_seeds: int,
    num_steps: int,
    args: tuple[PyTree, ...] = (),
    record: Callable[[PyTree], PyTree] | None = None,
    record_every: int = 1,
    progress: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    state: LoopState | None = None,
) -> Result:
    """Run `minimize` from one start with many seeds at once. The seeds are on axis 0 of the result.

    Seed i is `minimize` with the key `jax.random.split(key, num_seeds)[i]`. That holds for JAX's
    default keys. With `rbg` keys the seeds are independent, but `vmap` changes what they draw. The
    other arguments are those of `minimize`.

    Args:
        num_seeds: The number of runs.
        mesh: Devices to spread the seeds over. If their number divides `num_seeds`, each keeps
            the results of its own seeds. If not, or with several processes, or where `jax.set_mesh`
            or the inputs use explicit axes, each device ends with the whole result. Unless they
            do, the result's sharding has automatic axes.
        state: The `.state` of an earlier sweep, to continue it. `params` is then its `.params`.
    """
    plan = make_plan(optimizer, num_steps, record_every, progress, args)
    checks.whole("num_seeds", num_seeds, 1)
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}. See jax.make_mesh.")
    params, fixed = split_model(params)
    start = start_state(optimizer, params, state)
    if state is not None and np.shape(start.step) != (num_seeds,):
        raise ValueError(
            f"state must come from a sweep of num_seeds={num_seeds}, but its step count has shape "
            f"{np.shape(start.step)}."
        )
    settings = SweepPlan(plan, int(num_seeds), state is not None, mesh)
    loop = compiled(run_seeds, (loss, optimizer.update, record), settings)
    return with_whole_models(loop(params, start, key, Inputs(fixed, tuple(args))), fixed)

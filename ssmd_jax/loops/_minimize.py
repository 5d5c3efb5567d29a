"""`minimize` and `sweep`: check the arguments and start the compiled loop."""

from collections.abc import Callable

import jax
import numpy as np

from ssmd_jax._core import checks
from ssmd_jax._core.compiling import compiled
from ssmd_jax._core.value import PyTree
from ssmd_jax.loops._devices import SweepPlan, run_seeds
from ssmd_jax.loops._model import Fixed
from ssmd_jax.loops._scan import Inputs, LoopState, Optimizer, Result, Snapshot, run
from ssmd_jax.loops._start import (
    WithOwnArrays,
    is_function,
    make_functions,
    make_plan,
    start_params,
    start_state,
)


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
    batch_size: int | None = None,
    monitor: Callable[[Snapshot], PyTree] | None = None,
    inequalities: Callable[..., jax.Array] | None = None,
) -> Result:
    """Run an optimizer on a stochastic loss, as one compiled loop.

    It is pure, so it works under `jit`, `vmap` and `grad`. A second call with the same functions
    and shapes compiles nothing.

    Args:
        loss: `loss(params, key, *args)`, a scalar. Each step gets a key of its own.
        params: The start: any pytree of floats, or a function that makes one from a key. Of a
            whole Equinox model the float arrays are trained, and the rest is kept. Of a Flax NNX
            model each `nnx.Param` is trained, and the rest is as the loss leaves it.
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
        batch_size: Give the loss this many rows of every array in `args`, in shuffled epochs.
        monitor: `monitor(snapshot)` in place of `record`. It sees a whole `Snapshot`.
        inequalities: `inequalities(params, key, *args)`, an array whose entries are to be at most
            0 on average. They are enforced by `lagrangian`, which the optimizer may hold itself.

    >>> import jax, jax.numpy as jnp, ssmd_jax as sj
    >>> def loss(x, key):
    ...     return jnp.abs(x - 3 - jax.random.normal(key))
    >>> optimizer = sj.ssmd(sj.stepsizes.inverse_sqrt(1.0))
    >>> result = sj.minimize(loss, 0.0, optimizer, key=jax.random.key(0), num_steps=10_000)
    >>> round(float(result.average), 1)
    3.0
    """
    plan = make_plan(optimizer, args, num_steps, record_every, batch_size, progress=progress)
    loop = compiled(run, make_functions(loss, optimizer, inequalities, record, monitor), plan)
    params, fixed = start_params(params, key, state)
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
    batch_size: int | None = None,
    monitor: Callable[[Snapshot], PyTree] | None = None,
    inequalities: Callable[..., jax.Array] | None = None,
) -> Result:
    """Run `minimize` with many seeds at once. The seeds are on axis 0 of the result.

    Seed i is `minimize` with the key `jax.random.split(key, num_seeds)[i]`. That holds for JAX's
    default keys. With `rbg` keys the seeds are independent, but `vmap` changes what they draw. The
    other arguments are those of `minimize`.

    Args:
        params: A function of a key, which gives each seed a start of its own, or one start for
            all. With one start, the spread over the seeds leaves out that of the starts.
        num_seeds: The number of runs.
        mesh: Devices to spread the seeds over. If their number divides `num_seeds`, each keeps
            the results of its own seeds. If not, or with several processes, or where `jax.set_mesh`
            or the inputs use explicit axes, each device ends with the whole result. Unless they
            do, the result's sharding has automatic axes.
        state: The `.state` of an earlier sweep, to continue it. `params` is then its `.params`.
    """
    plan = make_plan(optimizer, args, num_steps, record_every, batch_size, progress=progress)
    functions = make_functions(loss, optimizer, inequalities, record, monitor)
    checks.whole("num_seeds", num_seeds, 1)
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}. See jax.make_mesh.")
    drawn = is_function(params)
    params, fixed = start_params(params, key, state, int(num_seeds))
    start = start_state(optimizer, params, state, seeds=drawn)
    if state is not None and np.shape(start.step) != (num_seeds,):
        raise ValueError(
            f"state must come from a sweep of num_seeds={num_seeds}, but its step count has shape "
            f"{np.shape(start.step)}."
        )
    marked = state is not None and isinstance(state.optimizer, WithOwnArrays)
    own_arrays = bool(fixed.arrays) and (drawn or marked)
    settings = SweepPlan(plan, int(num_seeds), drawn or state is not None, own_arrays, mesh)
    result = compiled(run_seeds, functions, settings)(
        params, start, key, Inputs(fixed, tuple(args))
    )
    if own_arrays:
        result = result._replace(state=LoopState(result.state.step, WithOwnArrays(result.state[1])))
    return with_whole_models(result, fixed)

"""Seeds side by side: vectorised on one device, or spread over a mesh."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from ssmd_jax._core.value import PyTree
from ssmd_jax.loops._scan import LoopState, Plan, Result, run


class SweepPlan(NamedTuple):
    plan: Plan
    num_seeds: int
    continued: bool  # whether the params and the state already have one entry per seed
    mesh: Mesh | None


def run_seeds(
    functions: tuple[Any, ...],
    sweep: SweepPlan,
    params: PyTree,
    state: LoopState,
    key: jax.Array,
    args: tuple[Any, ...],
) -> Result:
    def together(keys: jax.Array, start: Any, args: Any, reports: Any = True) -> Result:
        return jax.vmap(
            lambda key, start: run(functions, sweep.plan, *start, key, args, reports),
            in_axes=(0, 0 if sweep.continued else None),
        )(keys, start)

    keys, start = jax.random.split(key, sweep.num_seeds), (params, state)
    if sweep.mesh is None:
        return together(keys, start, args)

    # Each device runs its own loop, so none waits for another's projection to converge.
    mesh = Mesh(sweep.mesh.devices.ravel(), ("seeds",), axis_types=(jax.sharding.AxisType.Auto,))
    spread, shared = PartitionSpec("seeds"), PartitionSpec()
    padded = -(-sweep.num_seeds // mesh.size) * mesh.size
    chosen = jnp.arange(padded) % sweep.num_seeds
    if sweep.continued:
        start = jax.tree.map(lambda leaf: leaf[chosen], start)
    result = jax.shard_map(
        lambda *parts: together(*parts, jax.lax.axis_index("seeds") == 0),
        mesh=mesh,
        in_specs=(spread, spread if sweep.continued else shared, shared),
        out_specs=spread,
        check_vma=False,
    )(keys[chosen], start, args)
    return jax.tree.map(lambda leaf: leaf[: sweep.num_seeds], result)

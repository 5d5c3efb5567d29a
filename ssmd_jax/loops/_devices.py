"""Seeds side by side: vectorised on one device, or spread over a mesh."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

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
            lambda key, start: run(functions, sweep.plan, start[0], start[1], key, args, reports),
            in_axes=(0, 0 if sweep.continued else None),
        )(keys, start)

    keys, start = jax.random.split(key, sweep.num_seeds), (params, state)
    if sweep.mesh is None:
        return together(keys, start, args)

    mesh, whole = sweep.mesh, PartitionSpec()
    share = -(-sweep.num_seeds // mesh.size)

    def on_one_device(keys: jax.Array, start: Any, args: Any) -> Result:
        """Each device runs its own loop, so none waits for another's projection to converge."""
        device = jax.lax.axis_index(mesh.axis_names)
        mine = (device * share + jnp.arange(share, dtype=device.dtype)) % sweep.num_seeds
        if sweep.continued:
            start = jax.tree.map(lambda leaf: leaf[mine], start)
        result = together(keys[mine], start, args, device == 0)
        # Gathering lets every process read the result, whatever the number of seeds.
        result = jax.lax.all_gather(result, mesh.axis_names, tiled=True)
        return jax.tree.map(lambda leaf: leaf[: sweep.num_seeds], result)

    def replicated(leaf: Any) -> Any:
        """JAX gathers an array by itself only along automatic axes."""
        explicit = any(jax.typeof(leaf).sharding.spec)
        return jax.sharding.reshard(leaf, NamedSharding(mesh, whole)) if explicit else leaf

    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return spread(*jax.tree.map(replicated, (keys, start, args)))

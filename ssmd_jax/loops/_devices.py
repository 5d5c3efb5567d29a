"""Seeds side by side: vectorised on one device, or spread over a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ssmd_jax._core.value import PyTree
from ssmd_jax.loops._scan import Inputs, LoopState, Plan, Result, run


class SweepPlan(NamedTuple):
    plan: Plan
    num_seeds: int
    own_starts: bool  # whether the params and the state have one entry for each seed
    own_arrays: bool  # whether the model's fixed arrays have too
    mesh: Mesh | None


def _uses_explicit_axes(operands: PyTree) -> bool:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(operands)]
    return any(
        AxisType.Explicit in m.axis_types for m in (jax.sharding.get_abstract_mesh(), *meshes)
    )


def run_seeds(
    functions: tuple[PyTree, ...],
    sweep: SweepPlan,
    params: PyTree,
    state: LoopState,
    key: jax.Array,
    inputs: Inputs,
) -> Result:
    def together(
        keys: jax.Array, start: PyTree, inputs: Inputs, reports: bool | jax.Array = True
    ) -> Result:
        def one(key: jax.Array, start: PyTree) -> Result:
            params, state, fixed = start
            own = inputs._replace(fixed=fixed) if sweep.own_arrays else inputs
            return run(functions, sweep.plan, params, state, key, own, reports)

        return jax.vmap(one, in_axes=(0, 0 if sweep.own_starts else None))(keys, start)

    keys = jax.random.split(key, sweep.num_seeds)
    start = (params, state, inputs.fixed if sweep.own_arrays else None)
    if sweep.mesh is None:
        return together(keys, start, inputs)

    mesh, whole, seeds = sweep.mesh, PartitionSpec(), PartitionSpec(sweep.mesh.axis_names)
    share = -(-sweep.num_seeds // mesh.size)

    def own_seeds(keys: jax.Array, start: PyTree, inputs: Inputs) -> Result:
        """Each device runs its own loop, so none waits for another's projection to converge."""
        return together(keys, start, inputs, jax.lax.axis_index(mesh.axis_names) == 0)

    # An array that is sharded along an explicit axis cannot be indexed as others are.
    explicit = _uses_explicit_axes((keys, start, inputs))
    if not explicit:
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    if sweep.num_seeds % mesh.size == 0 and not mesh.is_multi_process and not explicit:
        specs = (seeds, seeds if sweep.own_starts else whole, whole)
        spread = jax.shard_map(
            own_seeds, mesh=mesh, in_specs=specs, out_specs=seeds, check_vma=False
        )
        return spread(keys, start, inputs)

    def all_seeds(keys: jax.Array, start: PyTree, inputs: Inputs) -> Result:
        device = jax.lax.axis_index(mesh.axis_names)
        mine = (device * share + jnp.arange(share, dtype=device.dtype)) % sweep.num_seeds
        if sweep.own_starts:
            start = jax.tree.map(lambda leaf: leaf[mine], start)
        # Gathering lets every process read the result, whatever the number of seeds.
        result = jax.lax.all_gather(
            own_seeds(keys[mine], start, inputs), mesh.axis_names, tiled=True
        )
        return jax.tree.map(lambda leaf: leaf[: sweep.num_seeds], result)

    def replicated(leaf: jax.Array) -> jax.Array:
        """JAX gathers an array by itself only along automatic axes."""
        explicit = any(jax.typeof(leaf).sharding.spec)
        return jax.sharding.reshard(leaf, NamedSharding(mesh, whole)) if explicit else leaf

    spread = jax.shard_map(all_seeds, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(*jax.tree.map(replicated, (keys, start, inputs)))

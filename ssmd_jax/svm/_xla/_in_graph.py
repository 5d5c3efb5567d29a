"""Fits on data that is traced or on devices, which is laid out by the compiled program."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ssmd_jax._core import checks
from ssmd_jax._core.value import PyTree
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._problem import (
    Array,
    Limits,
    Matrix,
    Method,
    Request,
    Task,
    blank_result,
    kind_of_result,
)
from ssmd_jax.svm._result import BackendName, Result, map_parts, with_backend
from ssmd_jax.svm._xla import _layout as layout
from ssmd_jax.svm._xla._compiled import precise, run_compiled
from ssmd_jax.svm._xla._control import MeshAxes
from ssmd_jax.svm._xla._tasks import loss_as_argument, padded, rows_of, solve_task, stack, trimmed


class _Program(NamedTuple):
    """What the compiled code depends on, beside the shapes."""

    method: Method
    width: int
    axes: Task | None  # of the tasks, for `vmap`
    mesh: Mesh | None


def _spoiled_if_flushed(weights: jax.Array | None) -> jax.Array | None:
    """XLA reads a subnormal number as zero. That gives NaN here, unless the others dwarf it."""
    if weights is None or not jnp.issubdtype(weights.dtype, jnp.floating):
        return weights
    weights = weights.astype(jnp.float32) if weights.itemsize < 4 else weights
    bits = jax.lax.bitcast_convert_type(weights, f"uint{8 * weights.itemsize}")
    # Its exponent is zero and the rest is not.
    flushed = ((bits << 1) - 1 < 2 ** (jnp.finfo(weights.dtype).nmant + 1) - 1).any()
    dwarfed = weights.max().astype(float) > float(jnp.finfo(weights.dtype).tiny) * 2.0**64
    return jnp.where(flushed & ~dwarfed, jnp.nan, weights)


def _solve_shard(
    program: _Program, axis: MeshAxes, X: Array, loss: PyTree, tasks: Task, limits: Limits
) -> Result:
    method, width, count = program.method, program.width, tasks.targets.shape[-1]
    shape, stored = layout.lay_out_traced(X, count, width, method)

    def one(task: Task) -> Result:
        task = padded(task._replace(weights=_spoiled_if_flushed(task.weights)), shape, width, jnp)
        fit = solve_task(
            rows_of(stored, shape, task, loss, axis, limits), task, limits, method, None
        )
        return trimmed(fit, shape, count, width, jnp)

    return one(tasks) if program.axes is None else jax.vmap(one, in_axes=(program.axes,))(tasks)


def _solve_on_mesh(
    program: _Program, mesh: Mesh, X: Array, loss: PyTree, tasks: Task, limits: Limits
) -> Result:
    """Each device keeps its own rows. Only sums of the size of the model cross between them."""
    count, extra = len(X), -len(X) % mesh.size
    tasks = tasks._replace(weights=jnp.ones(count) if tasks.weights is None else tasks.weights)

    def by_row(
        task: Task, per_row: Callable[[Array], PyTree], other: Callable[[Array], PyTree]
    ) -> Task:
        targets, weights, dual = jax.tree.map(per_row, (task.targets, task.weights, task.dual))
        load = task.load and map_parts(task.load, per_feature=other, per_row=per_row, other=other)
        penalty, start = jax.tree.map(other, (task.penalty, task.start))
        return Task(targets, weights, penalty, start, dual, load)

    def longer(array: Array) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)])

    def split(array: Array) -> PartitionSpec:
        return PartitionSpec(*[None] * (array.ndim - 1), mesh.axis_names)

    def whole(_: PyTree = None) -> PartitionSpec:
        return PartitionSpec()

    if extra:
        X, tasks = jnp.pad(X, ((0, extra), (0, 0))), by_row(tasks, longer, lambda array: array)
    specs = PartitionSpec(mesh.axis_names), whole(), by_row(tasks, split, whole), whole()
    axes = () if program.axes is None else (1,)
    kind = kind_of_result(tasks, program.method)
    like = blank_result(kind, program.method, jax.ShapeDtypeStruct, axes, (1, 1))

    def moved(spec: PartitionSpec, arrays: PyTree) -> PyTree:
        """JAX moves an array by itself only along automatic axes."""
        explicit = AxisType.Explicit in mesh.axis_types
        return jax.sharding.reshard(arrays, NamedSharding(mesh, spec)) if explicit else arrays

    result = jax.shard_map(
        functools.partial(_solve_shard, program, mesh.axis_names),
        mesh=mesh,
        in_specs=specs,
        out_specs=map_parts(
            with_backend(like, BackendName("xla")), per_feature=whole, per_row=split, other=whole
        ),
        check_vma=False,
    )(*jax.tree.map(moved, specs, (X, loss, tasks, limits)))
    if not extra:
        return result
    return map_parts(
        result, per_feature=lambda a: a, per_row=lambda a: moved(whole(), a)[..., :count]
    )


def _precisely_mapped(function: Callable[..., Result]) -> Callable[..., Result]:
    """A caller's `vmap` runs outside `precise`, where JAX would narrow the types in `function`."""

    @jax.custom_batching.custom_vmap
    def mapped(*arguments: PyTree) -> Result:
        with precise():
            return function(*arguments)

    @mapped.def_vmap
    def rule(size: int, batched: PyTree, *arguments: PyTree) -> tuple[Result, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        fits = _precisely_mapped(jax.vmap(function, in_axes=axes))(*arguments)
        return fits, jax.tree.map(lambda _: True, fits)

    return mapped


def _solve_traced(program: _Program, X: Array, loss: PyTree, tasks: Task, limits: Limits) -> Result:
    if program.mesh is None:
        solver = functools.partial(_solve_shard, program, None)
    else:
        solver = functools.partial(_solve_on_mesh, program, program.mesh)
    with precise():
        return _precisely_mapped(solver)(X, loss, tasks, limits)


def _in_order(entries: Matrix) -> tuple[jax.Array, jax.Array]:
    """The values and indices of a BCOO, row by row and with no repeats.

    Sorting costs several fits, and most matrices are in order without saying so.
    """

    def ordered() -> tuple[jax.Array, jax.Array]:
        summed = entries.sum_duplicates(nse=entries.nse)
        summed = summed if summed.indices_sorted else summed.sort_indices()
        return summed.data, summed.indices.astype(entries.indices.dtype)

    (rows, columns), (next_rows, next_columns) = entries.indices[:-1].T, entries.indices[1:].T
    rising = (next_rows > rows) | ((next_rows == rows) & (next_columns > columns))
    return jax.lax.cond(rising.all(), lambda: (entries.data, entries.indices), ordered)


def _in_graph(X: Matrix) -> Array | layout.Csr:
    if not (_inputs.is_jax_sparse(X) or _inputs.is_scipy_sparse(X)):
        return X
    if not checks.is_traced(X):
        X = _inputs.without_repeats(_inputs.on_host(X))
        return layout.Csr(X.data, X.indices, X.indptr)
    sound = (X.indices >= 0).all()
    if hasattr(X, "indptr"):
        rising = (X.indptr[1:] >= X.indptr[:-1]).all()
        sound &= rising & (X.indptr[0] == 0) & (X.indptr[-1] <= X.nse)
    data, indices = _in_order(X.to_bcoo() if hasattr(X, "to_bcoo") else X)
    rows, columns = indices.T
    # JAX pads with indices out of range.
    values, columns = jnp.where(columns < X.shape[1], data, 0), columns.clip(0, X.shape[1] - 1)
    starts = jnp.searchsorted(rows, jnp.arange(X.shape[0] + 1, dtype=rows.dtype))
    # A broken matrix becomes one whose first row is NaN.
    broken = (jnp.arange(len(starts)) > 0).astype(starts.dtype)
    return layout.Csr(jnp.where(sound, values, jnp.nan), columns, jnp.where(sound, starts, broken))


def fit_in_graph(X: Matrix, tasks: Sequence[Task], request: Request) -> Result:
    """Solve tasks that share their weights, wherever X is. They are on axis 0."""
    axes, stacked = stack(tasks, tasks, np if checks.is_readable(list(tasks)) else jnp)
    arguments = _in_graph(X), loss_as_argument(request.loss), stacked, request.limits
    program = _Program(request.method, X.shape[1], axes, request.mesh)
    with precise():
        fit = run_compiled(_solve_traced, program, *arguments)
    return jax.tree.map(lambda leaf: leaf[None], fit) if axes is None else fit

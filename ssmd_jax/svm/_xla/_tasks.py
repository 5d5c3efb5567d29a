"""Tasks as the XLA backend takes them: padded like the rows, and stacked for `vmap`."""

from collections.abc import Hashable, Sequence
from dataclasses import field, replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core.control import varying_axes
from ssmd_jax._core.value import STATIC, PyTree, Value
from ssmd_jax.svm._problem import (
    AnyLoss,
    Array,
    Corners,
    Limits,
    LinearProblem,
    Method,
    Model,
    Regularizer,
    Report,
    Task,
)
from ssmd_jax.svm._result import Result, map_parts
from ssmd_jax.svm._solver import JointRows, solve
from ssmd_jax.svm._xla import _layout as layout
from ssmd_jax.svm._xla._control import MeshAxes
from ssmd_jax.svm._xla._rows import XlaRows

_FEW_WEIGHTS = 2**13


class _StaticLoss(Value):
    loss: AnyLoss = field(metadata=STATIC)


def loss_as_argument(loss: AnyLoss) -> PyTree:
    if not jax.tree_util.all_leaves([loss]):
        return jax.tree.map(lambda leaf: np.float64(leaf) if type(leaf) is float else leaf, loss)
    if not isinstance(loss, Hashable):
        raise TypeError(
            f"loss must be a pytree or hashable, got {loss!r}. Make it a NamedTuple, or a "
            "dataclass with frozen=True."
        )
    return _StaticLoss(loss)


def rows_of(
    stored: Array, shape: layout.Shape, task: Task, loss: PyTree, axis: MeshAxes, *more: PyTree
) -> XlaRows:
    varying = varying_axes((stored, task, loss, more))
    if isinstance(loss, _StaticLoss):
        loss = loss.loss
    else:
        loss = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, loss)
    return XlaRows(
        stored,
        shape,
        targets=task.targets,
        weights=task.weights,
        loss=loss,
        axis=axis,
        varying=varying,
    )


def padded(task: Task, shape: layout.Shape, width: int, xp: ModuleType) -> Task:
    """The task in float64, with its arrays laid out as the rows are."""

    def as_float(array: Array) -> Array:
        return xp.asarray(array, float)

    def per_row(array: Array | None) -> Array | None:
        return None if array is None else layout.arrange(as_float(array), shape, xp)

    def per_feature(array: Array, fill: float = 0.0) -> Array:
        array = xp.broadcast_to(as_float(array), (*np.shape(array)[:-1], width))
        padding = [(0, 0)] * (array.ndim - 1) + [(0, shape.width - width)]
        return xp.pad(array, padding, constant_values=fill)

    l2, corners = task.penalty
    if corners is not None:
        bounds = per_feature(corners.lower, -np.inf), per_feature(corners.upper, np.inf)
        corners = Corners(xp.asarray(corners.l1, float), *bounds)
    start = task.start and Model(
        per_feature(task.start.coef), xp.asarray(task.start.intercept, float)
    )
    weights = per_row(task.weights)
    if weights is None:  # What NumPy works out from a few equal weights needs no compiling.
        maker = np if shape.rows <= _FEW_WEIGHTS else xp
        weights = layout.arrange(maker.ones(len(task.targets)), shape, maker)
    penalty = Regularizer(xp.asarray(l2, float), corners)
    load = task.load and map_parts(
        task.load, per_feature=per_feature, per_row=per_row, other=as_float
    )
    load = load and replace(load, corner=load.corner > 0, free=load.free > 0)
    return Task(per_row(task.targets), weights, penalty, start, per_row(task.dual), load)


def solve_task(
    rows: XlaRows, task: Task, limits: Limits, method: Method, report: Report | None
) -> Result:
    tol, max_epochs, seed = map(jnp.asarray, limits)
    limits = Limits(tol.astype(float), max_epochs.astype(int), seed.astype(int))
    problem = LinearProblem(task.penalty, limits, method, report)
    # Corners take many more steps, and on wide rows each of them needs a Gram matrix of its own.
    small = rows.whole and (rows.kernel is None or task.penalty.corners is None)
    return solve(
        JointRows(rows, *method.classes) if method.classes else rows, problem, task, small=small
    )


def trimmed(result: Result, shape: layout.Shape, count: int, width: int, xp: ModuleType) -> Result:
    return map_parts(
        result,
        per_feature=lambda part: part[..., :width],
        per_row=lambda part: layout.restore(part, shape, count, xp),
    )


def stack_trees(trees: Sequence[PyTree], xp: ModuleType) -> PyTree:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def stack(tasks: Sequence[Task], given: Sequence[Task], xp: ModuleType) -> tuple[Task | None, Task]:
    """The axes for `vmap`, and the tasks as one. A part that all of `given` share is held once."""
    if len(tasks) == 1:
        return None, tasks[0]
    columns = zip(Task._fields, zip(*given, strict=True), strict=True)
    axes = Task._make(
        None if name != "penalty" and all(p is parts[0] for p in parts) else 0
        for name, parts in columns
    )
    parts = zip(axes, zip(*tasks, strict=True), strict=True)
    return axes, Task._make(
        part[0] if axis is None else stack_trees(part, xp) for axis, part in parts
    )

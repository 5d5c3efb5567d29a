"""Data on the host, which NumPy lays out so that nearby sizes share one compiled program."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ssmd_jax._core.value import PyTree
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._problem import AnyLoss, Array, Matrix, Method, Task
from ssmd_jax.svm._xla import _layout as layout
from ssmd_jax.svm._xla._compiled import precise, run_compiled
from ssmd_jax.svm._xla._rows import XlaRows
from ssmd_jax.svm._xla._tasks import loss_as_argument, padded, rows_of, stack, stack_trees

_SIDE_BY_SIDE = 32
_TINY = 2**14  # Up to this many entries, optimising the code takes longer than hundreds of fits.


class _HostProgram(NamedTuple):
    """What the compiled code depends on, beside the shapes."""

    function: Callable[[XlaRows, Task, Method, PyTree, PyTree], PyTree]
    shape: layout.Shape
    method: Method
    axes: Task | None  # of the tasks, for `vmap`


def _side_by_side(
    program: _HostProgram, stored: Array, loss: PyTree, tasks: Task, extras: PyTree, shared: PyTree
) -> PyTree:
    function, shape, method, axes = program

    def one(task: Task, extra: PyTree) -> PyTree:
        return function(rows_of(stored, shape, task, loss, None), task, method, extra, shared)

    if axes is None:
        return jax.tree.map(
            lambda leaf: leaf[None], one(tasks, jax.tree.map(lambda a: a[0], extras))
        )
    return jax.vmap(one, in_axes=(axes, 0))(tasks, extras)


class HostData:
    """A NumPy array or a CSR matrix, laid out once for several problems."""

    def __init__(self, X: Matrix, method: Method) -> None:
        if not isinstance(X, np.ndarray) and not X.has_canonical_format:
            X = _inputs.without_repeats(X)
        self.method, (self.count, self.width) = method, X.shape
        self.shape, stored = layout.lay_out_on_host(X, method)
        with precise():
            self._stored = jax.device_put(stored)

    def map(
        self,
        function: Callable[[XlaRows, Task, Method, PyTree, PyTree], PyTree],
        tasks: Sequence[Task],
        *,
        loss: AnyLoss,
        extras: Sequence[PyTree],
        shared: PyTree,
    ) -> list[PyTree]:
        """function(rows, task, method, extra, shared) for each task and its extra, under `vmap`."""
        results = []
        tiny = self.shape.rows * self.shape.width <= _TINY and jax.default_backend() == "cpu"
        for first in range(0, len(tasks), _SIDE_BY_SIDE):
            group, own = tasks[first : first + _SIDE_BY_SIDE], extras[first : first + _SIDE_BY_SIDE]
            axes, stacked = stack([padded(t, self.shape, self.width, np) for t in group], group, np)
            program = _HostProgram(function, self.shape, self.method, axes)
            arguments = self._stored, loss_as_argument(loss), stacked, stack_trees(own, np), shared
            with precise():
                found = jax.device_get(
                    run_compiled(_side_by_side, program, *arguments, fast_compile=tiny)
                )
            results += [jax.tree.map(lambda a, i=i: a[i], found) for i in range(len(group))]
        return results

"""A fit on traced input, as a primitive of JAX.

Tracing records only the call. `vmap` adds an axis to it, so that any nest of them stays one call.
The backend is chosen last, once JAX knows where the program will run.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ssmd_jax._core import checks
from ssmd_jax._core.value import PyTree
from ssmd_jax.svm import _inputs, _native, _xla
from ssmd_jax.svm._jax_sparse import to_csr
from ssmd_jax.svm._problem import Array, Matrix, Request, Task, blank_result, kind_of_result
from ssmd_jax.svm._result import BackendName, Result, with_backend


def _frozen(leaf: PyTree) -> PyTree:
    """A concrete argument as it is now. Only what its owner could still change is copied."""
    if _inputs.is_scipy_sparse(leaf):
        return leaf.copy()
    if isinstance(leaf, np.ndarray):
        return leaf if _native.is_mapped(leaf) and not leaf.flags.writeable else leaf.copy()
    return leaf


def frozen(tree: PyTree) -> PyTree:
    """With copies of what the user could change before a traced program runs."""
    if not checks.is_traced(tree):
        return tree
    holes = Holes(tree, _frozen)
    return holes.filled(holes.tracers(tree))


class Holes:
    """A pytree without its tracers.

    The tasks of a path are known by the arrays that they share, so each leaf is held once.
    """

    def __init__(self, tree: PyTree, keep: Callable[[PyTree], PyTree] = lambda leaf: leaf) -> None:
        leaves = jax.tree.leaves(tree)
        self._structure: PyTree = jax.tree.structure(tree)
        distinct = {id(leaf): leaf for leaf in leaves}
        traced = [key for key, leaf in distinct.items() if checks.is_traced(leaf)]
        places = {key: place for place, key in enumerate(dict.fromkeys([*traced, *distinct]))}
        self._places = [places[id(leaf)] for leaf in leaves]
        self._first_places = [self._places.index(place) for place in range(len(traced))]
        self.constants = [keep(distinct[key]) for key in list(places)[len(traced) :]]

    def tracers(self, tree: PyTree) -> list[jax.Array]:
        """What the holes hold in `tree`."""
        leaves = jax.tree.leaves(tree)
        return [leaves[place] for place in self._first_places]

    def filled(self, values: Sequence[Array], constants: Sequence[Array] | None = None) -> PyTree:
        values = [*values, *(self.constants if constants is None else constants)]
        return self._structure.unflatten([values[place] for place in self._places])


def _addressable(leaf: jax.Array) -> jax.Array:
    """XLA packs numbers of under a byte together, which NumPy cannot read."""
    return leaf.astype(np.float32) if leaf.dtype.kind == "V" and leaf.dtype.itemsize == 1 else leaf


def _mapped_axes(operands: Sequence[Array], depth: int) -> tuple[int, ...]:
    """Each operand has them in full or with length 1. A length may be symbolic, in an export."""
    lengths = zip(*(np.shape(operand)[:depth] for operand in operands), strict=True)
    return tuple(next((n for n in each if n != 1), 1) for each in lengths)


class TracedCall:
    """A call without its tracers. What is concrete stays here, and never enters the program.

    JAX's caches hold a primitive's parameter weakly if it is callable, so they keep no data alive.

    Args:
        stacked: Whether the result has an axis for the tasks.
        choose: Names the backend, given what keeps the data from the native one, if anything.
    """

    def __init__(
        self,
        X: Matrix,
        tasks: Sequence[Task],
        request: Request,
        *,
        stacked: bool,
        choose: Callable[[str], str],
    ) -> None:
        self._device = _inputs.device_of(X, tasks)
        X = X if checks.is_traced(X) else _inputs.on_host(X)
        self._given = X, list(tasks), request.loss, request.limits
        self._shape, self._method, self._choose = X.shape, request.method, choose
        self._task_axis = (len(tasks),) if stacked else ()
        self._kind = kind_of_result(tasks[0], request.method)
        self._backend = BackendName("native" if jax.default_backend() == "cpu" else "xla")

    def bind(self) -> Result:
        self._holes = Holes(self._given, lambda a: np.asarray(a) if isinstance(a, jax.Array) else a)
        operands = self._holes.tracers(vars(self).pop("_given"))
        leaves = _fit_p.bind(*map(_addressable, operands), call=self, depth=0)
        result = jax.tree.unflatten(
            jax.tree.structure(self.blank(jax.ShapeDtypeStruct, [], 0)), leaves
        )
        return with_backend(result, self._backend)

    def __call__(self, depth: int, *operands: jax.Array) -> list[jax.Array]:
        """Run it now. That is under a `vmap` or a `grad` with no `jit` around it."""
        spread = any(len(a.devices()) > 1 for a in operands if isinstance(a, jax.Array))
        on_one_cpu = _inputs.is_on_host(operands) and not spread
        if not self.is_native("" if on_one_cpu else "the data is not on one CPU"):
            return self.on_xla(depth, *operands)
        out = self.blank(np.empty, operands, depth)
        self.on_native(depth, list(map(np.asarray, operands)), out)
        return jax.device_put(jax.tree.leaves(out), _inputs.device_of(operands) or self._device)

    def _arguments(
        self, operands: Sequence[Array], constants: Sequence[Array] | None = None
    ) -> tuple[Matrix, list[Task], Request]:
        X, tasks, loss, limits = self._holes.filled(operands, constants)
        return X, tasks, Request(loss, limits, self._method)

    def blank(self, make: Callable[..., PyTree], operands: Sequence[Array], depth: int) -> Result:
        axes = _mapped_axes(operands, depth) + self._task_axis
        return blank_result(self._kind, self._method, make, axes, self._shape)

    def is_native(self, obstacle: str) -> bool:
        self._backend.name = self._choose(obstacle)
        return self._backend.name == "native"

    def on_native(
        self,
        depth: int,
        operands: list[np.ndarray],
        out: Result,
        interrupted: Callable[[], bool] = bool,
    ) -> None:
        """Write the fits to `out`. Each operand begins with `depth` axes of `vmap`."""
        axes = _mapped_axes(operands, depth) + self._task_axis
        if not (size := math.prod(axes)):
            return
        constants = [
            c if _inputs.is_scipy_sparse(c) else np.asarray(c)[(None,) * depth]
            for c in self._holes.constants
        ]
        X, tasks, request = self._arguments(operands, constants)
        flat = jax.tree.map(lambda a: a.reshape(size, *a.shape[len(axes) :]), out)
        if _inputs.is_scipy_sparse(X):
            stack = _native.Stack(X, (1,) * depth)
        elif _inputs.is_jax_sparse(X):
            axes = _mapped_axes(jax.tree.leaves(X), depth)
            stack = _native.Stack(to_csr(X, axes)[0], axes)
        else:
            stack = _native.Stack(X.reshape(-1, X.shape[-1]), X.shape[:depth])
        _native.run(stack, tasks, request, out=flat, interrupted=interrupted)

    def on_xla(self, depth: int, *operands: jax.Array) -> list[jax.Array]:
        if not depth:
            fits = jax.tree.leaves(_xla.run(*self._arguments(operands)))
            return fits if self._task_axis else [leaf[0] for leaf in fits]
        (size,) = _mapped_axes(operands, 1)
        axes = tuple(0 if operand.shape[0] == size else None for operand in operands)
        mapped = jax.vmap(functools.partial(self.on_xla, depth - 1), axes)
        return mapped(*(a if axis == 0 else a[0] for a, axis in zip(operands, axes, strict=True)))


_fit_p = Primitive("svm_fit")
_fit_p.multiple_results = True
_fit_p.def_impl(lambda *operands, call, depth: call(depth, *operands))


@_fit_p.def_abstract_eval
def _types(*operands: Array, call: TracedCall, depth: int) -> list[jax.core.ShapedArray]:
    return jax.tree.leaves(call.blank(jax.core.ShapedArray, operands, depth))


def _lowered(
    context: mlir.LoweringRuleContext, *values: PyTree, call: TracedCall, depth: int
) -> PyTree:
    module, obstacle = context.module_context, ""
    if module.lowering_parameters.for_export:
        obstacle = "an exported program cannot call back into Python"
    elif tuple(module.platforms) != ("cpu",):
        obstacle = "the program is not for a CPU"
    elif getattr(module.axis_context, "num_devices", math.inf) > 1:
        obstacle = "the program is spread over several devices"

    def native(*operands: jax.Array) -> list[jax.Array]:
        work = functools.partial(call.on_native, depth)
        return jax.tree.leaves(
            _native.call_from_xla(
                work, call.blank(jax.ShapeDtypeStruct, operands, depth), *operands
            )
        )

    function = native if call.is_native(obstacle) else functools.partial(call.on_xla, depth)
    # The types are fixed by now, whatever the x64 setting is. Only an export's symbolic sizes and
    # its number for the platform follow it.
    with contextlib.nullcontext() if module.lowering_parameters.for_export else jax.enable_x64():
        return mlir.lower_fun(function, multiple_results=True)(context, *values)


def _mapped(
    _: object,
    operands: Sequence[jax.Array],
    axes: Sequence[int | None],
    *,
    call: TracedCall,
    depth: int,
) -> PyTree:
    """What this `vmap` shares gets an axis of length 1, and so is not copied."""
    if all(axis is None for axis in axes):
        results = _fit_p.bind(*operands, call=call, depth=depth)
        return results, [None] * len(results)
    pairs = zip(operands, axes, strict=True)
    moved = (
        jnp.expand_dims(a, 0) if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs
    )
    results = _fit_p.bind(*moved, call=call, depth=depth + 1)
    return results, [0] * len(results)


def _differentiated(
    operands: Sequence[jax.Array], tangents: Sequence[PyTree], *, call: TracedCall, depth: int
) -> PyTree:
    """Only a duality gap gets here. It is right, and its tangent is NaN, which may go unused."""
    results = _fit_p.bind(*operands, call=call, depth=depth)
    unknown = _no_tangent_p.bind(sum(jnp.sum(t) for t in tangents if not isinstance(t, ad.Zero)))
    return results, [
        jnp.broadcast_to(unknown.astype(a.dtype), a.shape)
        if a.dtype.kind == "f"
        else np.zeros(a.shape, jax.dtypes.float0)
        for a in results
    ]


def _refuse_gradient(cotangent: PyTree, _: PyTree) -> NoReturn:
    raise NotImplementedError(
        "svm.duality_gap has no derivative. Apply jax.lax.stop_gradient to it, or differentiate "
        "svm.objective minus the objective of svm.fit."
    )


_no_tangent_p = Primitive("svm_no_tangent")
_no_tangent_p.def_impl(lambda tangent: tangent * np.nan)
_no_tangent_p.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_no_tangent_p, mlir.lower_fun(_no_tangent_p.impl, multiple_results=False))
batching.defvectorized(_no_tangent_p)
ad.deflinear2(_no_tangent_p, _refuse_gradient)


mlir.register_lowering(_fit_p, _lowered)
batching.fancy_primitive_batchers[_fit_p] = _mapped
ad.primitive_jvps[_fit_p] = _differentiated

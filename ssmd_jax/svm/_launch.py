"""Run the solver on the host's data, under JAX transformations, or over a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ssmd_jax._core import checks
from ssmd_jax._core.value import Value
from ssmd_jax.svm import _inputs, _layout
from ssmd_jax.svm._compile import precise
from ssmd_jax.svm._host import release_copies
from ssmd_jax.svm._problem import Model, Problem
from ssmd_jax.svm._rows import Rows
from ssmd_jax.svm._solver import Best, Limits, Options, solve


class Fit(Value):
    """A trained SVM and the proof of its quality. It is a pytree.

    Attributes:
        coef: The weights w.
        intercept: The intercept b, or 0.
        objective: The objective of this model, rounded up.
        dual_gap: A proven bound on `objective` minus the optimum.
        converged: Whether `dual_gap` ≤ `tol`·`objective`.
        num_epochs: The epochs of SSMD plus the finishing steps.
        dual: The dual point behind the proof: one number from 0 to 1 for each row.
    """

    coef: jax.Array
    intercept: jax.Array
    objective: jax.Array
    dual_gap: jax.Array
    converged: jax.Array
    num_epochs: jax.Array
    dual: jax.Array


class Lanes(NamedTuple):
    """What differs between problems on the same rows. Those per row may have one shared lane."""

    labels: Any  # positive for the positive class
    weights: Any
    l2: Any
    tol: Any
    start: Model | None = None
    dual: Any = None


class Settings(NamedTuple):
    """What is fixed at compile time."""

    options: Options
    fit_intercept: bool
    batch: int | None


def _solve_rows(
    rows: Rows,
    order: np.ndarray,
    width: int,
    lanes: Lanes,
    stop: Any,
    settings: Settings,
    **how: Any,
) -> Fit:
    xp, shape = how["xp"], rows.shape
    weights = xp.asarray(lanes.weights, float)
    largest = weights.max(-1, keepdims=True)
    weights = xp.where(weights < 0, np.nan, weights) / rows.total(
        largest
    )  # The sum cannot overflow.
    weights /= rows.sum(weights)[:, None]
    signed = _layout.arrange(xp.where(lanes.labels > 0, weights, -weights), order, shape, xp)
    l2, tol = xp.asarray(lanes.l2, float), xp.asarray(lanes.tol, float)
    problem = Problem(jax.device_put(signed), l2, np.bool_(settings.fit_intercept))
    start, dual = lanes.start, lanes.dual
    if start is not None:
        coef = xp.pad(xp.asarray(start.coef, float), ((0, 0), (0, shape.width - width)))
        start = Model(coef, xp.asarray(start.intercept, float) * settings.fit_intercept)
    if dual is not None:
        dual = _layout.arrange(xp.asarray(dual, float), order, shape, xp)
    limits = Limits(tol, xp.asarray(stop[0], np.int32), xp.asarray(stop[1], np.uint32))
    best = jax.tree.map(
        xp.asarray, solve(rows, problem, limits, start, dual, settings.options, how.get("report"))
    )

    dtype = np.float32 if settings.options.narrow else np.float64
    up = 1 + float(np.finfo(dtype).eps)  # Rounding to the nearest must not round down.
    objective = best.upper * up
    gap = (objective * up - best.lower) * up
    coef = best.model.coef[:, :width] + xp.where(xp.isnan(objective), np.nan, 0)[:, None]
    numbers = (a.astype(dtype) for a in (coef, best.model.intercept, objective, gap))
    dual = _layout.restore(best.dual, order, xp).astype(dtype)
    return Fit(*numbers, gap <= tol * objective, best.epochs, dual)  # type: ignore[call-arg]


def solve_on_host(
    X: Any,
    each: list[Lanes],
    stop: Any,
    settings: Settings,
    report: Callable[[Best], None] | None = None,
) -> list[Fit]:
    """Solve each set of lanes in turn on one layout of `X`. The results are NumPy arrays.

    Args:
        stop: The most epochs, and the seed.
    """
    X, fits = _inputs.on_host(X), []
    with precise(), _layout.host_rows(X, settings.batch) as (rows, order):
        for lanes in each:
            lanes = jax.tree.map(np.asarray, lanes)
            fit = _solve_rows(rows, order, X.shape[1], lanes, stop, settings, xp=np, report=report)
            if np.isnan(fit.objective).any():
                if lanes.l2.min() < np.finfo(float).tiny:  # XLA takes such a number for zero.
                    raise ValueError(f"λ is too small, at {lanes.l2.min():g}. Use a larger one.")
                _inputs.refuse_matrix(X)
            fits.append(fit)
    del rows
    release_copies()
    return fits


def _solve_shard(settings: Settings, width: int, axis: Any, X: Any, lanes: Lanes, stop: Any) -> Fit:
    rows, order = _layout.traced_rows(X, lanes.labels.shape[-1], width, settings.batch, axis)
    return _solve_rows(rows, order, width, lanes, stop, settings, xp=jnp)


def _solve_mesh(settings: Settings, width: int, mesh: Mesh, X: Any, lanes: Lanes, stop: Any) -> Fit:
    """Each device keeps its own rows. Only sums of the size of the model cross between them."""
    count, extra = len(X), -len(X) % mesh.size
    if extra:
        X = jnp.pad(X, ((0, extra), (0, 0)))
        padded = jax.tree.map(lambda a: jnp.pad(a, ((0, 0), (0, extra))), (*lanes[:2], lanes.dual))
        lanes = lanes._replace(labels=padded[0], weights=padded[1], dual=padded[2])
    split: Any = PartitionSpec(None, mesh.axis_names)
    whole: Any = PartitionSpec()
    specs = PartitionSpec(mesh.axis_names), Lanes(split, split, whole, whole, whole, split), whole

    def moved(spec: PartitionSpec, arrays: Any) -> Any:
        """JAX moves an array by itself only along automatic axes."""
        explicit = AxisType.Explicit in mesh.axis_types
        return jax.sharding.reshard(arrays, NamedSharding(mesh, spec)) if explicit else arrays

    fit = jax.shard_map(
        functools.partial(_solve_shard, settings, width, mesh.axis_names),
        mesh=mesh,
        in_specs=specs,
        out_specs=Fit(*[whole] * 6, split),  # type: ignore[call-arg]
        check_vma=False,
    )(*jax.tree.map(moved, specs, (X, lanes, stop)))
    return dataclasses.replace(fit, dual=moved(whole, fit.dual)[:, :count]) if extra else fit


@functools.lru_cache(maxsize=64)
def _in_graph(settings: Settings, width: int, mesh: Mesh | None) -> Callable[..., Fit]:
    @jax.custom_batching.custom_vmap
    def run(X: Any, lanes: Lanes, stop: Any) -> Fit:
        with precise():
            if mesh is None:
                return _solve_shard(settings, width, None, X, lanes, stop)
            return _solve_mesh(settings, width, mesh, X, lanes, stop)

    @run.def_vmap
    def run_batch(size: int, mapped: Any, X: Any, lanes: Lanes, stop: Any) -> Any:
        """Problems that visit the same rows in the same order become lanes. Others take turns."""
        arguments = X, lanes, stop

        def one(index: jax.Array) -> Fit:
            return run(*jax.tree.map(lambda m, a: a[index] if m else a, tuple(mapped), arguments))

        if any(jax.tree.leaves((mapped[0], mapped[2]))):
            fit = jax.lax.map(one, jnp.arange(size))
            return fit, jax.tree.map(lambda _: True, fit)
        count = lanes.l2.shape[-1]

        def fold(is_mapped: bool, array: jax.Array) -> jax.Array:
            array = array if is_mapped else array[None]
            full = jnp.broadcast_to(array, (size, count, *array.shape[2:]))
            return full.reshape(size * count, *array.shape[2:])

        folded = jax.tree.map(fold, mapped[1], lanes)
        for name in ("labels", "weights"):
            if not getattr(mapped[1], name) and len(getattr(lanes, name)) == 1:
                folded = folded._replace(**{name: getattr(lanes, name)})
        fit = jax.tree.map(lambda a: a.reshape(size, count, *a.shape[1:]), run(X, folded, stop))
        return fit, jax.tree.map(lambda _: True, fit)

    return jax.jit(run)


def _mesh_of(X: Any) -> Mesh | None:
    """The mesh that a concrete array is spread over, if any."""
    sharding = None if checks.is_traced(X) else getattr(X, "sharding", None)
    spread = isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated
    return sharding.mesh if spread else None  # type: ignore[union-attr, return-value]


def launch(X: Any, lanes: Lanes, stop: Any, settings: Settings, mesh: Mesh | None) -> Fit:
    """Solve by whichever route the arguments allow. The lanes are on axis 0 of the result."""
    sparse = _layout.is_jax_sparse(X) or _layout.is_scipy_sparse(X)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}. See jax.make_mesh.")
    if mesh is not None and sparse:
        raise ValueError("Only dense rows can be spread over a mesh. Leave out mesh.")
    mesh = mesh if mesh is not None or sparse else _mesh_of(X)
    if mesh is None and checks.is_readable(X, lanes, stop) and not _is_staging():
        return solve_on_host(X, [lanes], stop, settings)[0]
    fit = _in_graph(settings, X.shape[1], mesh)(_inputs.in_graph(X), lanes, stop)
    if not checks.is_traced(fit) and np.isnan(fit.objective).any():
        raise ValueError("X or sample_weight contains NaN or infinity. Drop or impute such values.")
    return fit


def _is_staging() -> bool:
    """Whether an enclosing `jit` would trace even an operation on constants."""
    return checks.is_traced(jax.lax.stop_gradient(jax.device_put(np.float32(0))))

"""The choice of backend."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from ssmd_jax import losses
from ssmd_jax._core import checks
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._compiled import note_jax_use
from ssmd_jax.svm._problem import Limits, Matrix, Method, Report, Task
from ssmd_jax.svm._result import Fit  # Stored fits name their class by this module too.
from ssmd_jax.svm._rows import _extension
from ssmd_jax.svm._run_in_graph import run_in_graph
from ssmd_jax.svm._run_native import run_native
from ssmd_jax.svm._run_xla import run_on_host

Backend: TypeAlias = Literal["auto", "native", "xla"]


def describe_backend() -> str:
    """The backend that data on the host gets, with its instruction set or the reason."""
    if _extension.kernels is None:
        return f"xla, because {_extension.why_missing}"
    return f"native, {_extension.kernels.instruction_set()}"


def choose_backend(backend: Backend, loss: losses.Loss, obstacle: str = "") -> Backend:
    """ "native" or "xla". `obstacle` says what keeps the data from the kernels, if anything."""
    if not isinstance(backend, str) or backend not in ("auto", "native", "xla"):
        raise ValueError(f'backend must be "auto", "native" or "xla", got {backend!r}.')
    if type(loss) not in (losses.Piecewise, losses.Logistic):
        obstacle = "the kernels know the built-in losses only"
    if backend == "native" and obstacle:
        raise ValueError(f'backend="native" cannot be used: {obstacle}. Use backend="auto".')
    if backend == "native" and _extension.kernels is None:
        raise RuntimeError(
            f'backend="native" cannot be used: {_extension.why_missing}. {_extension.REMEDY} '
            'Or use backend="auto", which gives the same answers more slowly.'
        )
    return "xla" if backend == "xla" or obstacle or _extension.kernels is None else "native"


def fit_on_host(
    X: Matrix,
    tasks: Sequence[Task],
    *,
    loss: losses.Loss,
    limits: Limits,
    method: Method,
    backend: Backend = "auto",
    report: Report | None = None,
) -> list[Fit]:
    """Solve each task on one reading of a checked, concrete matrix. The fits hold NumPy arrays.

    Tasks that share the very same targets, weights and start are a path, and help each other.
    """
    run = run_native if choose_backend(backend, loss) == "native" else run_on_host
    X = _inputs.on_host(X)
    fits = run(X, tasks, loss=loss, limits=limits, method=method, report=report)
    if any(np.isnan(fit.objective) for fit in fits):
        _inputs.refuse_data(X)
    return fits


def _mesh_of(X: Matrix) -> Mesh | None:
    """The mesh that a concrete array is spread over, if any."""
    sharding = None if checks.is_traced(X) else getattr(X, "sharding", None)
    spread = isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated
    return sharding.mesh if spread else None  # type: ignore[union-attr, return-value]


def _obstacle(X: Matrix, mesh: Mesh | None, *others: object) -> str:
    if mesh is not None or not checks.is_readable(X, others):
        return "the data is traced or sharded"
    arrays = (leaf for leaf in jax.tree.leaves(X) if isinstance(leaf, jax.Array))
    if any(device.platform != "cpu" for array in arrays for device in array.devices()):
        return "the data is on an accelerator"
    return ""


def launch(
    X: Matrix,
    tasks: Sequence[Task],
    *,
    loss: losses.Loss,
    limits: Limits,
    method: Method,
    backend: Backend,
    mesh: Mesh | None = None,
    stacked: bool = False,
) -> Fit:
    """Solve one task, or a `stacked` path of them, by whichever route the arguments allow."""
    sparse = _inputs.is_jax_sparse(X) or _inputs.is_scipy_sparse(X)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}. See jax.make_mesh.")
    if mesh is not None and sparse:
        raise ValueError("Only dense rows can be spread over a mesh. Leave out mesh.")
    mesh = mesh if mesh is not None or sparse else _mesh_of(X)
    obstacle = _obstacle(X, mesh, tasks, loss, limits)
    choose_backend(backend, loss, obstacle)
    note_jax_use()
    if not obstacle:
        fits = fit_on_host(X, tasks, loss=loss, limits=limits, method=method, backend=backend)
        return jax.device_put(jax.tree.map(lambda *a: np.stack(a), *fits) if stacked else fits[0])
    fit = run_in_graph(X, tasks, loss=loss, limits=limits, method=method, mesh=mesh)
    if not checks.is_traced(fit) and np.isnan(fit.objective).any():
        raise ValueError("X, y or sample_weight contains NaN or infinity. Drop or impute them.")
    return jax.tree.map(lambda leaf: leaf[None], fit) if stacked and len(tasks) == 1 else fit

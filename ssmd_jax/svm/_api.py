"""The public functions: train an SVM, and judge one."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax._core import checks, floats
from ssmd_jax._core.value import Number
from ssmd_jax.svm import _inputs
from ssmd_jax.svm._launch import Fit, Lanes, Settings, launch
from ssmd_jax.svm._layout import is_jax_sparse, is_scipy_sparse
from ssmd_jax.svm._problem import Model
from ssmd_jax.svm._solver import Options


def _seed(key: Any) -> Any:
    """One word from a key. The solver draws nothing but the order of the batches."""
    try:
        words: Any = jax.random.key_data(key)
    except (TypeError, ValueError):
        words = np.zeros(())
    if words.ndim != 1:
        raise TypeError(f"key must be one JAX random key, got {key!r}. Use jax.random.key(0).")
    words = np.asarray(words) if checks.is_readable(words) else words
    return (words[:1] * np.uint32(0x9E3779B1) + words[-1:])[0]


def _repeated(value: Any, lanes: int) -> Any:
    xp = np if checks.is_readable(value) else jnp
    return xp.broadcast_to(xp.asarray(value), (lanes, *np.shape(value)))


def _is_narrow() -> bool:
    return jnp.result_type(float) == np.float32


def _check_model(coef: Any, intercept: Number, width: int) -> Model:
    coef = _inputs.as_array(coef)
    if coef.shape != (width,):
        raise ValueError(f"coef must have shape ({width},), as X has features, got {coef.shape}.")
    checks.finite("coef", coef)
    checks.finite("intercept", intercept)
    checks.scalar("intercept", intercept)
    return Model(coef, intercept)


def _fit_lanes(
    X: Any,
    y: Any,
    l2: Any,
    key: jax.Array,
    *,
    sample_weight: Any = None,
    fit_intercept: bool = True,
    tol: Number = 1e-3,
    max_epochs: int = 1000,
    batch_size: int | None = None,
    start: tuple[Any, Number] | None = None,
    method: str = "restarted",
    finish: bool = True,
    mesh: jax.sharding.Mesh | None = None,
) -> Fit:
    X = _inputs.check_matrix(X)
    y, weights = (
        _inputs.check_labels(y, X.shape[0]),
        _inputs.check_weights(sample_weight, X.shape[0]),
    )
    _inputs.check_two_classes(y, weights)
    checks.nonnegative_scalar("tol", tol)
    if not checks.is_traced(max_epochs):
        checks.whole("max_epochs", max_epochs, 1)
    if batch_size is not None:
        checks.whole("batch_size", batch_size, 1)
    if method not in ("restarted", "plain"):
        raise ValueError(f'method must be "restarted" or "plain", got {method!r}.')
    model = None
    if start is not None:
        if not isinstance(start, tuple) or len(start) != 2:
            raise TypeError("start must be a pair: (coef, intercept).")
        model = Model(*(_repeated(part, len(l2)) for part in _check_model(*start, X.shape[1])))
    plain = method == "plain"
    options = Options(plain, checks.flag("finish", finish) and not plain, _is_narrow())
    lanes = Lanes(_repeated(y, 1), _repeated(weights, 1), l2, _repeated(tol, len(l2)), model)
    settings = Settings(options, checks.flag("fit_intercept", fit_intercept), batch_size)
    return launch(X, lanes, (max_epochs, _seed(key)), settings, mesh)


def fit(
    X: Any,
    y: Any,
    *,
    l2: Number,
    key: jax.Array,
    sample_weight: Any = None,
    fit_intercept: bool = True,
    tol: Number = 1e-3,
    max_epochs: int = 1000,
    batch_size: int | None = None,
    start: tuple[Any, Number] | None = None,
    method: Literal["restarted", "plain"] = "restarted",
    finish: bool = True,
    mesh: jax.sharding.Mesh | None = None,
) -> Fit:
    """Minimise λ/2·‖w‖² + mean of max(0, 1 − y(<x, w> + b)), and prove how close the answer is.

    It is pure, and works under `jit` and `vmap`. It never warns: read `.converged`. Input that
    would be refused gives NaN when it is traced.

    Args:
        X: The rows: an array, a SciPy sparse matrix, a BCOO or a BCSR.
        y: The labels: −1 and 1, or 0 and 1.
        l2: λ.
        key: A JAX random key. It sets the order of the batches.
        sample_weight: The weights of the mean. A weight of 2 is the row given twice.
        fit_intercept: Whether there is an intercept b. It is not penalised.
        tol: Stop once the duality gap is at most `tol` times the objective.
        max_epochs: The most epochs and finishing steps.
        batch_size: The rows in a step, on each device. None chooses from 32 to 256.
        start: `(coef, intercept)` to start from.
        method: "restarted" runs stages of constant step in a mirror fitted to the data. "plain" is
            the paper's form: Euclidean, `tseng` steps, one average and no finishing pass.
        finish: Whether to solve for the rows near the margin once SSMD slows down.
        mesh: Devices to spread dense rows over. Outside `jit`, that of a sharded `X` is used.

    >>> import jax, numpy as np
    >>> from ssmd_jax import svm
    >>> X, y = np.array([[100.0], [102.0]]), np.array([-1, 1])
    >>> model = svm.fit(X, y, l2=0.05, key=jax.random.key(0))
    >>> round(float(model.coef[0]), 2), round(float(model.intercept)), bool(model.converged)
    (1.0, -101, True)
    """
    checks.positive_scalar("l2", l2)
    lanes = _fit_lanes(
        X,
        y,
        _repeated(l2, 1),
        key,
        sample_weight=sample_weight,
        fit_intercept=fit_intercept,
        tol=tol,
        max_epochs=max_epochs,
        batch_size=batch_size,
        start=start,
        method=method,
        finish=finish,
        mesh=mesh,
    )
    return jax.tree.map(lambda leaf: _on_device(leaf[0]), lanes)


def _on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def fit_path(X: Any, y: Any, *, l2: Any, key: jax.Array, **options: Any) -> Fit:
    """`fit` for every λ in the sequence `l2` at once, on axis 0 of the result.

    The values share each batch and each pass over the data. `options` are those of `fit`.
    """
    l2 = _inputs.as_array(l2)
    if l2.ndim != 1 or not len(l2):
        raise ValueError(f"l2 must be a sequence of numbers, got shape {l2.shape}. See svm.fit.")
    checks.positive("l2", l2)
    return jax.tree.map(_on_device, _fit_lanes(X, y, l2, key, **options))


def objective(
    X: Any, y: Any, coef: Any, intercept: Number = 0.0, *, l2: Number, sample_weight: Any = None
) -> jax.Array:
    """λ/2·‖w‖² + mean of max(0, 1 − y(<x, w> + b)), in the default float.

    It is differentiable, so it can be the loss of any optimizer. The arguments are as in `fit`.
    """
    X = _inputs.check_matrix(X)
    y, weights = (
        _inputs.check_labels(y, X.shape[0]),
        _inputs.check_weights(sample_weight, X.shape[0]),
    )
    checks.nonnegative_scalar("l2", l2)
    coef, weights = (
        floats.real(_check_model(coef, intercept, X.shape[1]).coef),
        floats.real(weights),
    )
    if is_scipy_sparse(X):
        from jax.experimental.sparse import BCOO

        X = BCOO.from_scipy_sparse(X)
    if is_jax_sparse(X):
        scores = X @ coef
    else:
        scores = jnp.matmul(floats.real(X), coef, precision=floats.HIGHEST)
    scores += floats.real(intercept)
    hinge = jnp.maximum(1 - jnp.where(y > 0, scores, -scores), 0)
    return floats.real(l2) / 2 * (coef**2).sum() + (weights * hinge).sum() / weights.sum()


def duality_gap(
    X: Any,
    y: Any,
    coef: Any,
    intercept: Number = 0.0,
    dual: Any = None,
    *,
    l2: Number,
    sample_weight: Any = None,
    fit_intercept: bool = True,
) -> jax.Array:
    """A proven bound on how far the objective of any model is above the optimum.

    Args:
        dual: One number per row, such as `Fit.dual`. Any numbers give a valid bound, since they
            are made feasible first. None solves for them, which costs a `fit` to 1e-6.
        fit_intercept: Whether the optimum is over models with an intercept.

    The other arguments are as in `fit`.
    """
    X = _inputs.check_matrix(X)
    y, weights = (
        _inputs.check_labels(y, X.shape[0]),
        _inputs.check_weights(sample_weight, X.shape[0]),
    )
    checks.positive_scalar("l2", l2)
    model = _check_model(coef, intercept, X.shape[1])
    fit_intercept = checks.flag("fit_intercept", fit_intercept)
    if not fit_intercept:
        checks.require("intercept", intercept, "0 when fit_intercept is False", lambda b: b == 0)
    if dual is not None:
        dual = _inputs.check_per_row("dual", dual, X.shape[0])
    parts = Lanes(y, weights, l2, 1e-6, model, dual)
    lanes = jax.tree.map(lambda part: _repeated(part, 1), parts)
    settings = Settings(Options(False, True, _is_narrow(), grade=True), fit_intercept, None)
    return _on_device(launch(X, lanes, (1000, np.uint32(0)), settings, None).dual_gap[0])

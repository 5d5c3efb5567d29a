"""`ssmd-jax train`."""

import argparse
import json
import math
import re
import sys
import time
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ssmd_jax._core.extras import import_extra
from ssmd_jax.cli._classes import classes_of, look_like_measurements
from ssmd_jax.cli._measures import in_words, measure, note_unseen
from ssmd_jax.cli._model_file import SavedModel, save, take_columns, used_columns
from ssmd_jax.cli._output import check_destination, print_fields, tell
from ssmd_jax.datasets import Examples, read
from ssmd_jax.svm import CLASS_LOSSES, MOST_CLASSES, Backend, Matrix, check_loss, choose_backend

if TYPE_CHECKING:
    from ssmd_jax.estimators import SSMDClassifier, SSMDRegressor

# Beyond this, labels with fractions are surely measurements, and each would get its own SVM.
_MOST_FRACTIONAL_CLASSES = 20
_REGRESS = "For a regression, pass --loss epsilon_insensitive or another regression loss."


def train(arguments: argparse.Namespace) -> None:
    import_extra("sklearn", "cli")
    # Whatever can be refused is refused before the fit, which may be long.
    _check_backend(arguments.backend)
    if arguments.model:
        check_destination(arguments.model, arguments.file, arguments.test)
    classifies = arguments.loss in CLASS_LOSSES
    examples = read(arguments.file, allow_integers=True) if arguments.file else _bundled(classifies)
    labels, y = classes_of(examples) if classifies else ([], examples.y)
    if classifies:
        _check_classes(labels, examples, arguments.file)
    if not examples.X.data.any():
        raise ValueError(
            f"{arguments.file}: no row has a nonzero feature. Write `label index:value ...`."
        )
    test = read(arguments.test, allow_integers=True) if arguments.test else None

    model, report = _fit(examples, labels, y, arguments)
    if arguments.model:
        save(model, arguments.model)
        if not arguments.file:
            last = model.indices[-1]
            tell(f"note: the model takes the features unstandardised, at indices 0 to {last}")
    if test:
        note_unseen(model, test, arguments.test)
    on_train, on_test = measure(model, examples), measure(model, test)
    report |= {f"train_{name}": value for name, value in on_train.items()}
    report["test_rows"] = len(test.y) if test else None
    report |= {f"test_{name}": value for name, value in on_test.items()}
    if arguments.json:
        print(json.dumps(report, allow_nan=False))
    else:
        measures = in_words(on_train, report["rows"], "train ")
        measures |= in_words(on_test, report["test_rows"], "test ")
        print_fields(_fields(report, measures, arguments))
    if not report["converged"]:
        sys.stdout.flush()
        tell(_missed(report, arguments))


def _check_backend(backend: Backend) -> None:
    try:
        choose_backend(backend, check_loss(None))
    except RuntimeError as error:
        raise ValueError(re.sub(r'backend="(\w+)"', r"--backend \1", str(error))) from None


def _bundled(classifies: bool) -> Examples:
    datasets = import_extra("sklearn.datasets", "cli")
    data = datasets.load_breast_cancer() if classifies else datasets.load_diabetes(scaled=False)
    rows, y = import_extra("scipy.sparse", "cli").csr_matrix(data.data), data.target.astype(float)
    return Examples(rows, y, {value: f"{value:g}" for value in y.tolist()})


def _check_classes(labels: list[str], examples: Examples, path: str) -> None:
    if len(labels) == 1:
        raise ValueError(
            f"{path}: every row has the label {labels[0]}. Training needs two classes."
        )
    if len(labels) > _MOST_FRACTIONAL_CLASSES and (examples.y % 1).any():
        raise ValueError(
            f"{path}: {len(labels)} different labels, some with fractions, look like regression "
            f"targets. {_REGRESS} For classes, give each a whole number."
        )
    if len(labels) > MOST_CLASSES:
        raise ValueError(
            f"{path}: there are {len(labels)} classes, and the limit is {MOST_CLASSES}. Merge the "
            f"rare ones. {_REGRESS}"
        )


def _estimator(
    arguments: argparse.Namespace, rows: int, classifies: bool
) -> "SSMDClassifier | SSMDRegressor":
    from ssmd_jax.estimators import SSMDClassifier, SSMDRegressor

    alpha = 1 / (arguments.c * rows) if arguments.c else arguments.l2
    if not 0 < alpha < math.inf:
        raise ValueError(f"-c {arguments.c:g} makes the penalty {alpha:g}. Choose one nearer to 1.")
    progress = sys.stderr.isatty()
    if progress:
        import_extra("tqdm", "cli")
    estimator = (SSMDClassifier if classifies else SSMDRegressor)(
        alpha,
        loss=arguments.loss,
        l1_ratio=arguments.l1_ratio,
        fit_intercept=not arguments.no_intercept,
        tol=arguments.tol,
        max_iter=arguments.max_iter,
        random_state=arguments.seed,
        verbose=int(progress),
        finish=not arguments.no_finish,
        backend=arguments.backend,
    )
    numbers = {"epsilon": arguments.epsilon, "quantile": arguments.quantile}
    return estimator.set_params(**{name: v for name, v in numbers.items() if v is not None})


def _tell_of_columns(
    estimator: "SSMDClassifier | SSMDRegressor", X: Matrix, indices: np.ndarray
) -> None:
    from ssmd_jax.estimators import cause_of_miss, hidden_cell

    names = indices.tolist()
    if estimator.converged_:
        trouble = hidden_cell(X, np.atleast_2d(estimator.coef_), names)
    else:
        gap, stalled = (
            estimator.dual_gap_ / estimator.objective_,
            estimator.n_iter_ < estimator.max_iter,
        )
        trouble = cause_of_miss(X, gap, estimator.fit_intercept, names, stalled=stalled)
    if trouble:
        tell(f"warning: {trouble}")


def _fit(
    examples: Examples, labels: list[str], y: np.ndarray, arguments: argparse.Namespace
) -> tuple[SavedModel, dict[str, Any]]:
    estimator = _estimator(arguments, len(y), classifies=bool(labels))
    # The solver's memory grows with the width, so it sees only the features that occur.
    indices = used_columns(examples.X)
    X = take_columns(examples.X, indices)
    if labels and look_like_measurements(X, y):
        tell(
            f"note: {arguments.file}: the {len(labels)} labels look like measurements, but each is "
            f"trained as a class. {_REGRESS}"
        )
    if not arguments.file:
        dense = X.toarray()
        mean, deviation = dense.mean(axis=0), dense.std(axis=0)
        X = (dense - mean) / deviation

    start = time.perf_counter()
    with warnings.catch_warnings():
        # `train` gives the estimator's warnings in terms of the command's flags and features.
        warnings.simplefilter("ignore", UserWarning)
        estimator.fit(X, y)
    seconds = time.perf_counter() - start

    weights, intercepts = np.atleast_2d(estimator.coef_), estimator.intercept_
    objective, gap = estimator.objective_, estimator.dual_gap_
    if not all(np.isfinite(part).all() for part in (weights, intercepts, objective, gap)):
        raise ValueError("the fit overflowed. Bring the features and the penalty nearer to 1.")
    _tell_of_columns(estimator, X, indices)
    if not arguments.file:
        # A saved model always applies to features as they stand in a file.
        weights = weights / deviation
        intercepts = intercepts - weights @ mean
    return SavedModel(labels, indices, weights, intercepts), {
        "rows": len(y),
        "features": len(indices),
        "labels": labels or None,
        "loss": arguments.loss,
        "l2": estimator.alpha * (1 - arguments.l1_ratio),
        "l1": estimator.alpha * arguments.l1_ratio,
        "tol": arguments.tol,
        "objective": objective,
        "dual_gap": gap,
        "relative_gap": gap / objective if objective else 0.0,
        "converged": estimator.converged_,
        "epochs": estimator.n_iter_,
        "nonzeros": int(np.count_nonzero(weights)),
        "backend": estimator.backend_,
        "seconds": seconds,
    }


def _fields(
    report: dict[str, Any], measures: dict[str, str], arguments: argparse.Namespace
) -> dict[str, str]:
    labels, verdict = report["labels"], "met" if report["converged"] else "MISSED"
    bundled = f"{'breast cancer' if labels else 'diabetes'} (scikit-learn, standardised)"
    sizes = f"{report['rows']} rows, {report['features']} features"
    sparsity = {"l1": f"{report['l1']:g}", "nonzero weights": str(report["nonzeros"])}
    compiled = ", compilation included" if report["backend"] == "xla" else ""
    return {
        "data": f"{arguments.file or bundled}: {sizes}"
        + (f", {len(labels)} classes" if labels else ""),
        "loss": report["loss"],
        "l2": f"{report['l2']:g}",
        **(sparsity if report["l1"] else {}),
        "objective": f"{report['objective']:.8g}",
        "certified gap": f"{report['dual_gap']:.2e} ({report['relative_gap']:.2e} of the "
        f"objective; tol {report['tol']:g} {verdict})",
        "epochs": str(report["epochs"]),
        **measures,
        "backend": report["backend"],
        "time": f"{report['seconds']:.2f} s{compiled}",
        **({"model": arguments.model} if arguments.model else {}),
    }


def _missed(report: dict[str, Any], arguments: argparse.Namespace) -> str:
    if report["epochs"] < arguments.max_iter:
        remedy = "Rounding errors keep it from falling. Raise --tol"
    elif arguments.no_finish:
        remedy = "Leave out --no-finish, raise --max-iter or --tol"
    else:
        remedy = "Raise --max-iter or --tol"
    inflated = report["relative_gap"] <= report["tol"]
    objective = "an objective that outliers inflate" if inflated else "the objective"
    return (
        f"warning: --tol {report['tol']:g} was missed: the certified gap is "
        f"{report['relative_gap']:.2e} of {objective}. {remedy}, scale the features, or use a "
        + ("smaller -c." if arguments.c else "larger --l2.")
    )

"""`ssmd-jax train`."""

import argparse
import json
import math
import sys
import time
import warnings
from typing import Any

import numpy as np

from ssmd_jax._core.extras import import_extra
from ssmd_jax.cli._model import Model, save, take_columns, used_columns
from ssmd_jax.cli._output import check_destination, print_fields, tell
from ssmd_jax.cli._predict import describe_accuracy, note_unseen
from ssmd_jax.datasets._libsvm import Examples, read

# Beyond this, labels with fractions are surely measurements, and each would get its own SVM.
_MOST_FRACTIONAL_CLASSES = 20


def train(arguments: argparse.Namespace) -> None:
    import_extra("sklearn", "cli")
    # Whatever can be refused is refused before the fit, which may be long.
    if arguments.model:
        check_destination(arguments.model, arguments.file, arguments.test)
    examples = read(arguments.file) if arguments.file else _breast_cancer()
    _check_trainable(examples, arguments.file)
    test = read(arguments.test) if arguments.test else None

    model, report = _fit(examples, arguments)
    if arguments.model:
        save(model, arguments.model)
        if not arguments.file:
            tell("note: the model takes the features unstandardised, at indices 0 to 29")
    if test:
        note_unseen(model, test, arguments.test)
    report |= {
        "train_accuracy": _accuracy(model, examples),
        "test_rows": len(test.y) if test else None,
        "test_accuracy": _accuracy(model, test) if test else None,
    }
    if arguments.json:
        print(json.dumps(report, allow_nan=False))
    else:
        print_fields(_in_words(report, arguments))
    if not report["converged"]:
        sys.stdout.flush()
        tell(
            f"warning: --tol {report['tol']:g} was missed: the certified gap is "
            f"{report['relative_gap']:.2e} of the objective. "
            + ("Leave out --no-finish, raise" if arguments.no_finish else "Raise")
            + " --max-iter or --tol, scale the features, or use a "
            + ("smaller -c." if arguments.c else "larger --l2.")
        )


def _breast_cancer() -> Examples:
    X, y = import_extra("sklearn.datasets", "cli").load_breast_cancer(return_X_y=True)
    rows = import_extra("scipy.sparse", "cli").csr_matrix(X)
    return Examples(rows, y.astype(np.float64), {0.0: "0", 1.0: "1"})


def _check_trainable(examples: Examples, path: str) -> None:
    spellings = examples.spellings
    if len(spellings) == 1:
        (label,) = spellings.values()
        raise ValueError(f"{path}: every row has the label {label}. Training needs two classes.")
    if len(spellings) > _MOST_FRACTIONAL_CLASSES and (examples.y % 1).any():
        raise ValueError(
            f"{path}: {len(spellings)} different labels, some with fractions, look like "
            "regression targets. Training needs classes: give each a whole number."
        )
    if not examples.X.data.any():
        raise ValueError(f"{path}: no row has a nonzero feature. Write `label index:value ...`.")


def _fit(examples: Examples, arguments: argparse.Namespace) -> tuple[Model, dict[str, Any]]:
    from ssmd_jax.estimators import SSMDClassifier

    classes, y = np.unique(examples.y, return_inverse=True)
    l2 = 1 / (arguments.c * len(y)) if arguments.c else arguments.l2
    if not 0 < l2 < math.inf:
        raise ValueError(f"-c {arguments.c:g} makes the penalty {l2:g}. Choose one nearer to 1.")
    # The solver's memory grows with the width, so it sees only the features that occur.
    indices = used_columns(examples.X)
    X = take_columns(examples.X, indices)
    if not arguments.file:
        dense = X.toarray()
        mean, deviation = dense.mean(axis=0), dense.std(axis=0)
        X = (dense - mean) / deviation

    progress = sys.stderr.isatty()
    if progress:
        import_extra("tqdm", "cli")
    classifier = SSMDClassifier(
        l2,
        fit_intercept=not arguments.no_intercept,
        tol=arguments.tol,
        max_iter=arguments.max_iter,
        random_state=arguments.seed,
        verbose=int(progress),
        finish=not arguments.no_finish,
    )
    start = time.perf_counter()
    with warnings.catch_warnings():
        # `train` gives this warning in terms of the command's flags.
        missed = import_extra("sklearn.exceptions", "cli").ConvergenceWarning
        warnings.simplefilter("ignore", missed)
        classifier.fit(X, y)
    seconds = time.perf_counter() - start

    weights, intercepts = np.asarray(classifier.coef_), np.asarray(classifier.intercept_)
    objective, gap = float(classifier.objective_), float(classifier.dual_gap_)
    if not all(np.isfinite(part).all() for part in (weights, intercepts, objective, gap)):
        raise ValueError("the fit overflowed. Bring the features and the penalty nearer to 1.")
    if not arguments.file:
        # A saved model always applies to features as they stand in a file.
        weights = weights / deviation
        intercepts = intercepts - weights @ mean
    labels = [examples.spellings[value] for value in classes]
    return Model(labels, indices, weights, intercepts), {
        "rows": len(y),
        "features": len(indices),
        "labels": labels,
        "l2": l2,
        "tol": arguments.tol,
        "objective": objective,
        "dual_gap": gap,
        "relative_gap": gap / objective if objective else 0.0,
        "converged": bool(classifier.converged_),
        "epochs": int(classifier.n_iter_),
        "seconds": seconds,
    }


def _accuracy(model: Model, examples: Examples) -> float:
    return float(np.mean(model.classes[model.predict(examples.X)] == examples.y))


def _in_words(report: dict[str, Any], arguments: argparse.Namespace) -> dict[str, str]:
    name = arguments.file or "breast cancer (scikit-learn, standardised)"
    verdict = "met" if report["converged"] else "MISSED"
    fields = {
        "data": f"{name}: {report['rows']} rows, {report['features']} features, "
        f"{len(report['labels'])} classes",
        "l2": f"{report['l2']:g}",
        "objective": f"{report['objective']:.8g}",
        "certified gap": f"{report['dual_gap']:.2e} ({report['relative_gap']:.2e} of the "
        f"objective; tol {report['tol']:g} {verdict})",
        "epochs": str(report["epochs"]),
        "train accuracy": describe_accuracy(report["train_accuracy"], report["rows"]),
    }
    if arguments.test:
        fields["test accuracy"] = describe_accuracy(report["test_accuracy"], report["test_rows"])
    fields["time"] = f"{report['seconds']:.2f} s, compilation included"
    if arguments.model:
        fields["model"] = arguments.model
    return fields

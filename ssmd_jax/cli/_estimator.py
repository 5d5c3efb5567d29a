"""The estimator that the flags of `ssmd-jax train` stand for."""

import argparse
import math
import sys
from typing import Any

import numpy as np

from ssmd_jax._core.extras import import_extra
from ssmd_jax.cli._output import tell
from ssmd_jax.datasets import label_value


def _class_weight(given: list[Any], labels: list[str]) -> str | dict[int, float]:
    """By each label's position, since those are the classes that the estimator sees."""
    if given == ["balanced"]:
        return "balanced"
    positions = {label_value(label): at for at, label in enumerate(labels)}
    for label in dict(given).keys() - positions.keys():
        raise ValueError(
            f"--class-weight names {label}, but the labels are {', '.join(labels[:20])}. Use those."
        )
    return {positions[label]: weight for label, weight in given}


def _search(arguments: argparse.Namespace, y: np.ndarray, classifies: bool) -> dict[str, Any]:
    from sklearn import metrics, model_selection

    if arguments.cv > (most := np.bincount(y).max() if classifies else len(y) // 2):
        rows = "rows of the largest class" if classifies else "pairs of rows"
        raise ValueError(f"--cv {arguments.cv} is more than the {most} {rows}. Use fewer folds.")
    if classifies:
        return {"cv": arguments.cv}
    # A file may be sorted by its targets, and R² would reward the mean and not the quantile.
    folds = model_selection.KFold(arguments.cv, shuffle=True, random_state=arguments.seed)
    pinball = metrics.make_scorer(metrics.d2_pinball_score, alpha=arguments.quantile or 0.5)
    return {"cv": folds, "scoring": pinball if arguments.loss == "quantile" else None}


def estimator_for(arguments: argparse.Namespace, labels: list[str], y: np.ndarray) -> Any:
    """`y` holds positions in `labels`, or the targets of a regression if there are none."""
    from ssmd_jax import estimators

    if arguments.cv:
        kind = estimators.SSMDClassifierCV if labels else estimators.SSMDRegressorCV
        estimator = kind(**_search(arguments, y, bool(labels)))
    else:
        alpha = 1 / (arguments.c * len(y)) if arguments.c else arguments.l2
        if not 0 < alpha < math.inf:
            raise ValueError(
                f"-c {arguments.c:g} makes the penalty {alpha:g}. Choose one nearer to 1."
            )
        estimator = (estimators.SSMDClassifier if labels else estimators.SSMDRegressor)(alpha)
    if progress := sys.stderr.isatty():
        import_extra("tqdm", "cli")
    optional = {"epsilon": arguments.epsilon, "quantile": arguments.quantile}
    if arguments.class_weight:
        optional["class_weight"] = _class_weight(arguments.class_weight, labels)
    return estimator.set_params(
        loss=arguments.loss,
        l1_ratio=arguments.l1_ratio,
        fit_intercept=not arguments.no_intercept,
        tol=arguments.tol,
        max_iter=arguments.max_iter,
        random_state=arguments.seed,
        verbose=int(progress),
        finish=not arguments.no_finish,
        backend=arguments.backend,
        **{name: value for name, value in optional.items() if value is not None},
    )


def search_of(estimator: Any) -> dict[str, Any]:
    """What a fitted search has found, for the report."""
    strengths, scores = estimator.alphas_.tolist(), estimator.scores_
    means = scores[~np.isnan(scores).all(1)].mean(0)
    if estimator.alpha_ in (strengths[0], strengths[-1]):
        tell("note: the best strength is at an end of those tried. Try one beyond it with --l2.")
    regression = "pinball D2" if estimator.loss == "quantile" else "R2"
    return {
        "folds": len(scores),
        "score": "accuracy" if hasattr(estimator, "classes_") else regression,
        "strengths": strengths,
        "scores": [score if math.isfinite(score) else None for score in means.tolist()],
        "best": estimator.alpha_,
    }

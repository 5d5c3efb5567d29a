"""Default settings on real data: how far each solver ends from the optimum, and in what time."""

import numpy as np
import problems
from measure import race, row, show, table
from sklearn import datasets
from sklearn.linear_model import SGDClassifier
from sklearn.preprocessing import scale
from sklearn.svm import LinearSVC

from ssmd_jax.estimators import SSMDClassifier

FILES = {  # λ, and the test file
    "heart_scale": (1e-2, None),
    "a9a": (1e-4, "a9a.t"),
    "w8a": (1e-4, None),
    "agaricus.txt.train": (1e-3, "agaricus.txt.test"),
    "german.numer": (1e-2, None),
    "svmguide1": (1e-3, "svmguide1.t"),
    "sms_spam.svm": (1e-3, None),
    "dna.scale": (1e-3, "dna.scale.t"),
}


def cases(shrink):
    """The name, X, y, λ and whether there is an intercept."""
    for name, (l2, _) in FILES.items():
        if shrink == 1 and (data := problems.public(name)):
            yield name, *data, l2, True
            yield f"{name}, no intercept", *data, l2, False
    for name in ("breast_cancer", "wine", "digits") if shrink == 1 else ("wine",):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield name, X, y, 1e-4, True
        yield f"{name}, standardised", scale(X), y, 1e-4, True


def run(shrink):
    columns = "Certified gap", "Ours", "Ours, `finish=False`", "`LinearSVC`", "`SGDClassifier`"
    table("True relative excess and warm time, at default settings", "Data", "λ", *columns)
    scores = []
    for name, X, y, l2, fit_intercept in cases(shrink):
        shared = {"fit_intercept": fit_intercept, "random_state": 0}
        exact = SSMDClassifier(l2, tol=1e-8, **shared).fit(X, y)
        optimum = exact.objective_ - exact.dual_gap_
        assert exact.dual_gap_ <= 1e-7 * optimum, name
        models = [
            SSMDClassifier(l2, **shared),
            SSMDClassifier(l2, finish=False, **shared),
            LinearSVC(loss="hinge", C=1 / (l2 * len(y)), **shared),
            SGDClassifier(alpha=l2, average=True, **shared),
        ]
        times = race(*(lambda m=m, X=X, y=y: m.fit(X, y).coef_ for m in models), budget=2)
        excess = [problems.objective(model, X, y, l2) / optimum - 1 for model in models]
        cells = [f"{brief(e)}, {show(t.warm)}" for e, t in zip(excess, times, strict=True)]
        cells[1] += "" if models[1].converged_ else " †"
        gap = np.max(models[0].class_dual_gaps_ / models[0].class_objectives_)
        row(name, brief(l2), brief(gap), *cells)
        test = FILES.get(name, (None, None))[1]
        if test and (data := problems.public(test, X.shape[1])):
            scores.append([name, *(f"{m.score(*data):.2%}" for m in (exact, *models))])
    if scores:
        table("Test accuracy", "Data", "The optimum", *columns[1:])
    for cells in scores:
        row(*cells)


def brief(number):
    return f"{number:.0e}".replace("e-0", "e-").replace("e+0", "e")

"""The time from the user's matrix to a model within 1e-3 of the optimum, beside scikit-learn."""

from typing import Any, NamedTuple

import jax
import measure
import numpy as np
import problems
from measure import race, row, seconds, show, table, verdict
from sklearn.linear_model import SGDClassifier
from sklearn.svm import LinearSVC

from ssmd_jax import svm
from ssmd_jax.estimators import SSMDClassifier

EXCESS = 1e-3
GIVE_UP = 15.0  # A peer's settings are tried until one fit takes this many seconds.
EPOCHS = sorted({round(1.25**power) for power in range(42)})


def linear_svc(l2, rows, **options):
    return LinearSVC(loss="hinge", C=1 / (l2 * rows), random_state=0, **options)


def ladders(l2, rows):
    """Each peer's settings, from the cheapest up."""
    tolerances = [10, 3, 2, 1.5, 1, 0.5, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4]
    sgd = {"alpha": l2, "tol": None, "random_state": 0}
    return {
        "`LinearSVC`": [
            [(f"tol={t}", linear_svc(l2, rows, tol=t, max_iter=10**5)) for t in tolerances],
            [(f"max_iter={n}", linear_svc(l2, rows, max_iter=n)) for n in EPOCHS],
        ],
        "`SGDClassifier`": [
            [(f"max_iter={n}", SGDClassifier(max_iter=n, **sgd)) for n in EPOCHS],
            [
                (f"max_iter={n}, averaged", SGDClassifier(max_iter=n, average=True, **sgd))
                for n in EPOCHS
            ],
        ],
    }


class Attempt(NamedTuple):
    seconds: float
    name: str
    model: Any  # None if it had not got there after that long


def fastest_sufficient(choices, X, y, l2, optimum):
    """The quickest attempt that gets there or is given up, or None if all settings fall short."""
    attempts = []
    for name, lists in choices.items():
        for ladder in lists:
            for setting, model in ladder:
                time = seconds(lambda model=model: model.fit(X, y).coef_)
                if problems.objective(model, X, y, l2) <= optimum * (1 + EXCESS):
                    attempts.append(Attempt(time, f"{name}, {setting}", model))
                    break
                if time > min(a.seconds for a in attempts) if attempts else time > patience():
                    attempts.append(Attempt(time, "neither in that time", None))
                    break
    return min(attempts, key=lambda attempt: attempt.seconds, default=None)


def patience():
    return GIVE_UP * max(measure.PATIENCE, 1e-3)


def one_fit(name, X, y, l2, target):
    ours = SSMDClassifier(l2, random_state=0)
    first = seconds(lambda: ours.fit(X, y).coef_)
    exact = SSMDClassifier(l2, tol=1e-6, random_state=0).fit(X, y)
    assert ours.converged_ and exact.converged_
    found = fastest_sufficient(ladders(l2, len(y)), X, y, l2, exact.objective_)
    if found is None or found.model is None:
        (mine,) = race(lambda: ours.fit(X, y).coef_)
        if found is None:
            return row(name, show(first), show(mine.warm), "neither at any setting", "", "", "")
        theirs, bound = found.seconds, "over "
    else:
        mine, peer = race(lambda: ours.fit(X, y).coef_, lambda: found.model.fit(X, y).coef_)
        theirs, bound = peer.warm, ""
    ratio, met = verdict(theirs / mine.warm, at_least=target)
    times = show(first), show(mine.warm), found.name, bound + show(theirs)
    return row(name, *times, bound + ratio, met)


def path(shrink):
    X, y = problems.dense(*((100_000, 200) if shrink == 1 else (500, 8)))
    values, key = np.logspace(-5, -2, max(2, 32 // shrink)), jax.random.key(0)
    (mine,) = race(lambda: svm.fit_path(X, y, l2=values, key=key))
    exact, total, solved = svm.fit_path(X, y, l2=values, key=key, tol=1e-5), 0.0, 0
    assert exact.converged.all()
    for l2, optimum in zip(values, np.asarray(exact.objective), strict=True):
        choices = {"`LinearSVC`": ladders(l2, len(y))["`LinearSVC`"][:1]}
        found = fastest_sufficient(choices, X, y, l2, optimum)
        total += found.seconds if found else 0
        solved += found is not None and found.model is not None
    name = f"{len(values)} values of λ, {X.shape[0]:,} × {X.shape[1]}"
    peer = f"`LinearSVC`, the best tol for each, {len(values) - solved} given up"
    bound = "over " if solved < len(values) else ""
    ratio, met = verdict(total / mine.warm, at_least=15)
    row(name, show(mine.first), show(mine.warm), peer, bound + show(total), bound + ratio, met)


def run(shrink):
    columns = "First call", "Warm", "The faster peer", "Its time", "Speed-up", "Target"
    table("Time to a relative excess of 1e-3", "Data", *columns)
    for name, X, y in problems.large(shrink):
        one_fit(name, X, y, 1e-4 * shrink, 3 if name.startswith("Dense") else 1)
    for name, l2 in (("a9a", 1e-4), ("w8a", 1e-4), ("sms_spam.svm", 1e-3)):
        if shrink == 1 and (data := problems.public(name)):
            one_fit(name, *data, l2, None)
    path(shrink)

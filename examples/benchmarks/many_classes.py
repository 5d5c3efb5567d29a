"""The joint losses on real data: what a proof costs, and scikit-learn's time at its defaults."""

import functools

import numpy as np
import problems
from measure import brief, race, row, seconds, show, table, times
from scipy.special import logsumexp
from sklearn.datasets import load_digits, load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from ssmd_jax.estimators import SSMDClassifier

L2 = 1e-5
PEERS = {
    "crammer_singer": functools.partial(LinearSVC, multi_class="crammer_singer"),
    "multinomial": LogisticRegression,
}


def data_sets(names, shrink):
    if shrink > 1:
        yield "iris", *load_iris(return_X_y=True)
    for name in names if shrink == 1 else ():
        if data := load_digits(return_X_y=True) if name == "digits" else problems.public(name):
            yield name, data[0], np.unique(data[1], return_inverse=True)[1]


def objective(model, loss, X, y):
    scores = X @ model.coef_.T + model.intercept_
    own = np.eye(scores.shape[1], dtype=bool)[y]
    tops = logsumexp(scores, axis=1) if loss == "multinomial" else (scores + ~own).max(1)
    return L2 / 2 * np.sum(model.coef_**2) + np.mean(tops - scores[own])


def beside_the_peers(shrink):
    columns = "Ours", "scikit-learn", "Our speed", "Its excess", "Our training accuracy"
    table(f"The joint losses at λ = {brief(L2)}, at the defaults", "Data", "Loss", *columns)
    for name, X, y in data_sets(("letter.csv", "banking77.npz"), shrink):
        X = X / 15 if name == "letter.csv" else X  # On the raw values LinearSVC takes minutes.
        for loss, peer in PEERS.items():
            models = SSMDClassifier(L2, loss=loss, random_state=0), peer(C=1 / (L2 * len(y)))
            fits = [functools.partial(model.fit, X, y) for model in models]
            (ours,), theirs = race(fits[0], rounds=3), seconds(fits[1])
            theirs = theirs if theirs > 10 else race(fits[1], rounds=2)[0].warm
            assert models[0].converged_
            excess = objective(models[1], loss, X, y) / (models[0].objective_ - models[0].dual_gap_)
            figures = show(ours.warm), show(theirs), times(theirs / ours.warm), brief(excess - 1)
            row(name, loss, *figures, f"{models[0].score(X, y):.0%}")


def proofs(shrink):
    columns = [f"{loss}, {tol}" for loss in PEERS for tol in ("1e-3", "1e-6")]
    table("The time to certify a joint loss at the default alpha", "Data", *columns)
    names = "dna.scale", "digits", "letter.csv", "banking77.npz", "news20.train.xz"
    for name, X, y in data_sets(names, shrink):
        models = [
            SSMDClassifier(loss=loss, tol=tol, random_state=0)
            for loss in PEERS
            for tol in (1e-3, 1e-6)
        ]
        durations = [seconds(functools.partial(model.fit, X, y)) for model in models]
        assert all(model.converged_ for model in models), name
        row(name, *map(show, durations))


def run(shrink):
    beside_the_peers(shrink)
    proofs(shrink)

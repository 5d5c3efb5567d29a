"""An RBF kernel beside `SVC`: one fit, and a search over folds and strengths.

Each side's time includes the kernel, and ours includes the factor.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import problems
from measure import race, row, seconds, show, table, times
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.preprocessing import MaxAbsScaler
from sklearn.svm import SVC

from ssmd_jax import svm

KEY, FOLDS = jax.random.key(0), 5


def data_sets(names, shrink):
    """The name, dense rows within ±1, the last class against the rest, and `SVC`'s usual width."""
    found = [(name, problems.public(name)) for name in names] if shrink == 1 else []
    for name, data in found or [("generated", problems.dense(60, 3))]:
        if data:
            X = MaxAbsScaler().fit_transform(data[0].toarray() if shrink == 1 else data[0])
            yield name, X, np.where(data[1] == data[1].max(), 1, -1), 1 / (X.shape[1] * X.var())


def features(X, width):
    squares = (X * X).sum(1)
    K = jnp.exp(-width * (squares[:, None] + squares - 2 * X @ X.T))
    return svm.kernel_features(K).transform(K)


@jax.jit
def one_fit(X, y, width):
    return svm.fit(features(X, width), y, l2=1 / len(y), key=KEY)


@jax.jit
def search(X, y, width, costs, kept):
    """The accuracy of each cost in each fold. A row that is held out has the weight zero."""
    rows = features(X, width)

    def accuracy(cost, kept):
        fit = svm.fit(rows, y, l2=1 / (cost * kept.sum()), sample_weight=kept, key=KEY)
        right = (y * fit.decision_function(rows) > 0).mean(where=kept == 0)
        return jnp.where(fit.converged, right, jnp.nan)

    return jax.vmap(lambda cost: jax.vmap(functools.partial(accuracy, cost))(kept))(costs)


def single_fits(shrink):
    table("One fit with an RBF kernel, at C = 1", "Data", "Rows", "Ours", "First call", "`SVC`")
    for name, X, y, width in data_sets(("heart_scale", "dna.scale", "svmguide1"), shrink):
        racers = functools.partial(one_fit, X, y, width), functools.partial(SVC().fit, X, y)
        ours, theirs = race(*racers, rounds=3)
        assert racers[0]().converged
        row(name, len(y), show(ours.warm), show(ours.first), times(theirs.warm / ours.warm))


def searches(shrink):
    columns = "Ours", "First call", "`GridSearchCV`", "On two workers", "Given the Gram matrix"
    table(f"{FOLDS} folds by 20 strengths", "Data", *columns)
    for name, X, y, width in data_sets(["dna.scale"], shrink):
        costs, folds = np.geomspace(0.1, 100, 20 if shrink == 1 else 2), StratifiedKFold(FOLDS)
        kept = np.float32([np.isin(np.arange(len(y)), train) for train, _ in folds.split(X, y)])
        grid = functools.partial(GridSearchCV, param_grid={"C": costs}, cv=folds, refit=False)
        plain, spread = grid(SVC(gamma=width)), grid(SVC(gamma=width), n_jobs=1 + (shrink == 1))
        given = grid(SVC(kernel="precomputed"))
        (ours,) = race(mine := functools.partial(search, X, y, width, costs, kept), rounds=2)
        peers = [seconds(functools.partial(peer.fit, X, y)) for peer in (plain, spread)]
        peers.append(seconds(lambda X=X, y=y, w=width, g=given: g.fit(rbf_kernel(X, gamma=w), y)))
        np.testing.assert_allclose(mine().mean(1), plain.cv_results_["mean_test_score"], atol=0.04)
        row(name, show(ours.warm), show(ours.first), *(times(peer / ours.warm) for peer in peers))


def run(shrink):
    single_fits(shrink)
    searches(shrink)

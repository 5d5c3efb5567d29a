"""One epoch of the SVM's kernel, beside scikit-learn's and beside one pass over the data."""

import jax
import numpy as np
import problems
from measure import race, row, show, table, verdict
from sklearn.linear_model import SGDClassifier

from ssmd_jax.svm import _compile, _epochs, _layout, _mirror, _solver
from ssmd_jax.svm._problem import Model, Problem

L2, FEW, MANY = 1e-4, 1, 5


@_compile.phase()
def stage(rows, problem, moments, epochs):
    """The first stage of a fit. No public call runs epochs without a certificate after them."""
    frame, row_length = _mirror.fitted_frame(moments, problem.l2)
    policy = _solver.constant_policy(_solver.first_stepsize(rows.shape.batch, row_length))
    origin = Model(np.zeros((1, rows.shape.width)), np.zeros(1))
    walk = _epochs.start_walk(rows, origin, policy)
    return _epochs.run_epochs(rows, problem, frame, policy, walk, np.uint32(0), (0, epochs))


def epoch_seconds(X, y):
    """Our first call, our epoch, the peer's epoch, and X·w.

    An epoch is the time that more epochs add, which leaves out what either does once in a fit.
    """
    peers = [SGDClassifier(alpha=L2, average=True, tol=None, max_iter=n) for n in (FEW, MANY)]
    vector = np.ones(X.shape[1])
    with _compile.precise(), _layout.host_rows(X, None) as (rows, order):
        signed = jax.device_put(_layout.arrange(y[None] / len(y), order, rows.shape))
        problem = Problem(signed, np.array([L2]), np.True_)
        moments = jax.jit(_mirror.measure)(rows, True)
        times = race(
            *(lambda n=n: stage(rows, problem, moments, n) for n in (FEW, MANY)),
            *(lambda peer=peer: peer.fit(X, y).coef_ for peer in peers),
            lambda: X @ vector,
            rounds=9,
        )
    ours, theirs = ((times[i + 1].warm - times[i].warm) / (MANY - FEW) for i in (0, 2))
    return times[0].first, ours, theirs, times[4].warm


def run(shrink):
    columns = "First call", "Epoch", "`SGDClassifier`", "Speed-up", "Target", "X·w", "Epoch / X·w"
    table("One epoch", "Data", *columns)
    for name, X, y in problems.large(shrink):
        first, ours, theirs, product = epoch_seconds(X, y)
        speed = verdict(theirs / ours, at_least=3 if name.startswith("Dense") else 1.5)
        row(
            name, *map(show, (first, ours, theirs)), *speed, show(product), f"{ours / product:.1f}×"
        )

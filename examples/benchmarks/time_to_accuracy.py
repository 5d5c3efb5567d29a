"""The hinge loss: the time from the user's matrix to a model near the optimum, beside the peers.

    python examples/benchmarks/time_to_accuracy.py PICTURE

draws time against accuracy on the real data sets.
"""

import functools
import sys
import warnings

import peers
import problems
from measure import brief, race, row, seconds, show, table, times
from problems import Problem
from sklearn.svm import LinearSVC

PEERS = {"`LinearSVC`": peers.linear_svc, "`SGDClassifier`": peers.sgd}
UPSTREAM = {
    "LIBLINEAR": peers.upstream("liblinear-official"),
    "LIBLINEAR, 2 threads": peers.upstream("liblinear-multicore", "-m 2"),
}
PEERS |= {name: peer for name, peer in UPSTREAM.items() if peer}
PEERS |= peers.installed(**{"Snap ML": peers.snapml, "ReHLine": peers.rehline})


def all_classes():
    table("Every class, at the defaults", "Data", "Classes", "λ", "Ours", "`LinearSVC`")
    for name, file in (("news20", "news20.train.xz"), ("banking77, embeddings", "banking77.npz")):
        if data := problems.public(file):
            problem = Problem(name, *data, l2=1e-4, fit_intercept=True)
            models = problem.ours(), LinearSVC(loss="hinge", C=problem.C, random_state=0)
            ours, theirs = race(*(lambda m=m, data=data: m.fit(*data).coef_ for m in models))
            assert models[0].converged_
            classes = len(models[0].classes_)
            row(name, classes, brief(problem.l2), show(ours.warm), times(theirs.warm / ours.warm))


def run(shrink):
    real = [Problem(name, X, y, l2=l2) for name, X, y, l2 in problems.real(shrink)]
    table("The hinge loss, to 1e-3", "Data", "λ", "Ours", *PEERS)
    for problem in real:
        row(problem.name, brief(problem.l2), *peers.compare(problem, PEERS, 1e-3))
    for data in problems.large(shrink):
        problem = Problem(*data, l2=1e-4 * shrink)
        row(problem.name, brief(problem.l2), *peers.compare(problem, PEERS, 1e-3))
    if real:
        table("The hinge loss, to 1e-6", "Data", "λ", "Ours", *PEERS)
    for problem in real:
        row(problem.name, brief(problem.l2), *peers.compare(problem, PEERS, 1e-6))
    if real:
        all_classes()


def frontier(ladders, problem, optimum):
    """The time and the excess of each setting that no quicker one beats."""
    points = []
    for ladder in ladders:
        for time, excess, model in peers.climb(ladder, problem, optimum, goal=1e-7, patience=0.4):
            again = seconds(functools.partial(model.fit, problem.X, problem.y))
            points.append((min(time, again), max(excess, 1e-8)))
    points.sort()
    return [(t, e) for i, (t, e) in enumerate(points) if all(e < other for _, other in points[:i])]


def draw(path):
    import matplotlib.pyplot as plt

    real = [Problem(n, X, y, l2=l2) for n, X, y, l2 in problems.real(1, ("a9a", "w8a", "news20"))]
    if not real:
        sys.exit("Set SSMD_JAX_DATA to a folder with the public data sets (docs/data.md).")
    tolerances = [0.5, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7]
    solvers = {"ssmd_jax": lambda problem: [[problem.ours(tol=tol) for tol in tolerances]], **PEERS}
    figure, (panels,) = plt.subplots(
        1, len(real), figsize=(10, 3.3), sharey=True, squeeze=False, layout="constrained"
    )
    for panel, problem in zip(panels, real, strict=True):
        optimum = problem.optimum()
        for (name, solver), marker in zip(solvers.items(), "os^vD<>", strict=False):
            durations, excesses = zip(*frontier(solver(problem), problem, optimum), strict=True)
            width = 2.5 if name == "ssmd_jax" else 1
            panel.loglog(durations, excesses, marker=marker, ms=3, lw=width, label=name.strip("`"))
        rows, features = problem.X.shape
        panel.set(
            title=f"{problem.name}, {rows:,} × {features:,}", xlabel="Seconds", ylim=(1e-7, 1)
        )
        panel.grid(alpha=0.25)
    panels[0].set_ylabel("Objective / optimum − 1")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")  # Most fits are cut short on purpose.
    draw(sys.argv[1])

"""The other losses and L1: the time to within 1e-3 of the optimum, beside the peers."""

import peers
import problems
from measure import brief, row, table
from problems import Problem

PEERS = {"scikit-learn": peers.scikit_learn}
PEERS |= peers.installed(skglm=peers.skglm, cyanure=peers.cyanure, ReHLine=peers.rehline)


def classification(shrink):
    data = [found[:3] for found in problems.real(shrink, ("a9a", "w8a", "news20"))]
    data.append(problems.generated(problems.dense, 200_000, 54, shrink))
    if shrink == 1:
        data.append(problems.generated(problems.text, 200_000, 50_000, shrink))
    for loss, penalty in (("squared_hinge", "l2"), ("squared_hinge", "l1"), ("log_loss", "l2")):
        for name, X, y in data:
            yield Problem(name, X, y, loss, **{penalty: 1e-4 * shrink})


def regression(shrink):
    abalone = problems.public("abalone_scale") if shrink == 1 else None
    real = [("abalone", abalone[0].toarray(), abalone[1].astype(float))] if abalone else []
    for data in (*real, problems.generated(problems.regression, 200_000, 54, shrink)):
        yield Problem(*data, "epsilon_insensitive", l2=1e-4 * shrink)
    for data in (*real, problems.generated(problems.regression, 20_000, 20, shrink)):
        yield Problem(*data, "quantile", l1=1e-3, fit_intercept=True)
    for shape in ((60, 3000), (50, 5000)) if shrink == 1 else ():
        data = problems.generated(problems.regression, *shape, shrink)
        yield Problem(*data, "quantile", l1=1e-4, fit_intercept=True)


def run(shrink):
    table("The other losses, to 1e-3", "Loss", "Penalty", "Data", "Ours", *PEERS)
    for kind in (classification, regression):
        for problem in kind(shrink):
            penalty = f"{'L1' if problem.l1 else 'L2'}, {brief(problem.alpha)}"
            row(f"`{problem.loss}`", penalty, problem.name, *peers.compare(problem, PEERS, 1e-3))

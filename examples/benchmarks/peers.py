"""Other solvers of linear models, and the search for the cheapest setting of each that is enough.

A peer is a function of a problem. It returns ladders, which are lists of models from the cheapest
up, and none if it does not solve that problem.
"""

import functools
import importlib.metadata
import importlib.util
import math
import sys
from typing import Any, NamedTuple

import numpy as np
from measure import race, seconds, show, times
from problems import EPSILON, QUANTILE
from scipy import sparse
from sklearn import linear_model, svm

GIVE_UP = 5.0  # A ladder is climbed until one fit takes this many seconds,
FAR_BEHIND = 10  # or this many times as long as ours.
EPOCHS = sorted({round(1.25**power) for power in range(36)})
TOLERANCES = [10, 3, 2, 1.5, 1, 0.5, 0.3, *(m * 10.0**-e for e in range(1, 9) for m in (1, 0.3))]
MANY = 10**5


def _ladders(make, epochs=EPOCHS, least_tol=1e-12):
    by_tol = [make(tol=tol, max_iter=MANY) for tol in TOLERANCES]
    return [by_tol, [make(tol=least_tol, max_iter=count) for count in epochs]]


def linear_svc(problem):
    shared = {"C": problem.C, "fit_intercept": problem.fit_intercept, "random_state": 0}
    if problem.loss == "epsilon_insensitive":
        return _ladders(lambda **stop: svm.LinearSVR(epsilon=EPSILON, **shared, **stop))
    if problem.loss not in ("hinge", "squared_hinge"):
        return []
    shared |= {"loss": problem.loss, "penalty": "l1" if problem.l1 else "l2"}
    forms = [False] if problem.l1 else [True] if problem.loss == "hinge" else [True, False]
    return [
        ladder
        for dual in forms
        for ladder in _ladders(lambda dual=dual, **stop: svm.LinearSVC(dual=dual, **shared, **stop))
    ]


class _Upstream:
    """LIBLINEAR's own hinge solver, on rows that are already in its format."""

    def __init__(self, library, rows, options):
        self._train = functools.partial(library.train, rows, f"-q -s 3 {options}")

    def fit(self, X, y):
        model = self._train()
        self.coef_ = model.label[0] * np.ctypeslib.as_array(model.w, X.shape[1:])
        return self


def upstream(distribution, options=""):
    """A build of LIBLINEAR as a peer, or None. All builds call their package `liblinear`."""
    try:
        folder = importlib.metadata.distribution(distribution).locate_file("liblinear")
    except importlib.metadata.PackageNotFoundError:
        return None
    spec = importlib.util.spec_from_file_location(distribution, folder / "__init__.py")
    sys.modules[distribution] = importlib.util.module_from_spec(spec)
    library = importlib.import_module(f"{distribution}.liblinearutil")

    def peer(problem):
        rows, shared = library.problem(problem.y, sparse.csr_matrix(problem.X)), f"-c {problem.C}"
        return [[_Upstream(library, rows, f"{shared} -e {tol} {options}") for tol in TOLERANCES]]

    return peer


def sgd(problem):
    shared = {"alpha": problem.l2, "fit_intercept": problem.fit_intercept, "random_state": 0}
    return [
        [linear_model.SGDClassifier(tol=None, max_iter=n, average=mean, **shared) for n in EPOCHS]
        for mean in (False, True)
    ]


def scikit_learn(problem):
    """Whichever of its classes has this loss, with each solver that may be the quickest."""
    if problem.loss == "quantile":
        options = {
            "quantile": QUANTILE,
            "alpha": problem.l1,
            "fit_intercept": problem.fit_intercept,
        }
        return [[linear_model.QuantileRegressor(solver="highs-ipm", **options)]]
    if problem.loss != "log_loss":
        return linear_svc(problem)
    solvers = [{"solver": name} for name in ("lbfgs", "newton-cg", "liblinear", "sag", "saga")]
    solvers.append({"solver": "liblinear", "dual": True})
    if problem.X.shape[1] <= 1000:
        solvers.append({"solver": "newton-cholesky"})
    shared = {"C": problem.C, "fit_intercept": problem.fit_intercept, "random_state": 0}
    return [
        [linear_model.LogisticRegression(tol=1e-12, max_iter=n, **how, **shared) for n in EPOCHS]
        for how in solvers
    ]


def snapml(problem):
    from snapml import SupportVectorMachine

    shared = {"regularizer": 1 / problem.C, "random_state": 0, "tol": 1e-12}
    return [
        [SupportVectorMachine(max_iter=n, n_jobs=threads, **shared) for n in EPOCHS]
        for threads in (1, 2)
    ]


def rehline(problem):
    from rehline import plqERM_Ridge

    loss = {
        "hinge": {"name": "hinge"},
        "squared_hinge": {"name": "squared hinge"},
        "epsilon_insensitive": {"name": "svr", "epsilon": EPSILON},
    }.get(problem.loss)
    if loss is None or problem.l1:
        return []
    return _ladders(lambda **stop: plqERM_Ridge(loss, C=problem.C, **stop))[1:]


def cyanure(problem):
    from cyanure.estimators import Classifier

    # Its squared hinge is half of ours.
    loss, share = {"squared_hinge": ("sqhinge", 0.5), "log_loss": ("logistic", 1)}.get(
        problem.loss, (None, 0)
    )
    options = {
        "loss": loss,
        "penalty": "l1" if problem.l1 else "l2",
        "lambda_1": share * problem.alpha,
    }
    options |= {"fit_intercept": False, "verbose": False, "tol": 1e-12}
    return [[Classifier(max_iter=n, **options) for n in EPOCHS]] if loss else []


def skglm(problem):
    import skglm

    if problem.loss == "log_loss":
        datafit, solver = skglm.datafits.Logistic(), skglm.solvers.ProxNewton
        penalty = skglm.penalties.L1_plus_L2(problem.alpha, problem.l1 / problem.alpha)
        ladder = [
            skglm.GeneralizedLinearEstimator(datafit, penalty, solver(tol=tol, fit_intercept=False))
            for tol in TOLERANCES[7:]
        ]
        ladder[0].fit(problem.X, problem.y)  # Numba compiles.
        return [ladder]
    return []


def installed(**peers):
    """Those whose package, which has the name of the function, can be imported."""
    return {name: peer for name, peer in peers.items() if importlib.util.find_spec(peer.__name__)}


class Attempt(NamedTuple):
    seconds: float
    excess: float
    model: Any


def climb(ladder, problem, optimum, *, goal, patience):
    """The attempts up to the first that is within `goal`, or that takes too long."""
    for model in ladder:
        time = seconds(lambda model=model: model.fit(problem.X, problem.y).coef_)
        excess = problem.objective(model) / optimum - 1
        assert excess > -1e-12, f"{model} is below the proven lower bound"
        yield Attempt(time, excess, model)
        if excess <= goal or time > patience:
            return


def cheapest(ladders, problem, optimum, *, goal, patience):
    """The quickest attempt within `goal`, or else the longest that fell short."""
    ends = []
    for ladder in ladders:
        *_, end = climb(ladder, problem, optimum, goal=goal, patience=patience)
        ends.append(end)
        if end.excess <= goal:
            patience = min(patience, 1.5 * end.seconds)
    enough = [end for end in ends if end.excess <= goal]
    if len(enough) > 1:  # One timing is too noisy to choose by.
        fits = (lambda end=end: end.model.fit(problem.X, problem.y).coef_ for end in enough)
        warm = [timing.warm for timing in race(*fits, rounds=2, budget=2)]
        return enough[warm.index(min(warm))]
    return enough[0] if enough else max(ends, key=lambda end: end.seconds)


def compare(problem, peers, goal):
    """Cells: our time to prove `goal`, and each peer's time to reach it as a multiple of ours."""
    ours, optimum = problem.ours(tol=goal), problem.optimum()
    once = seconds(lambda: ours.fit(problem.X, problem.y).coef_)
    assert ours.converged_ and problem.objective(ours) <= optimum * (1 + 1.01 * goal)
    patience = min(GIVE_UP, FAR_BEHIND * once)
    found = {
        name: cheapest(ladders, problem, optimum, goal=goal, patience=patience)
        for name, peer in peers.items()
        if (ladders := peer(problem))
    }
    models = {"ours": ours} | {name: a.model for name, a in found.items() if a.excess <= goal}
    fits = (lambda model=model: model.fit(problem.X, problem.y).coef_ for model in models.values())
    warm = {name: timing.warm for name, timing in zip(models, race(*fits, budget=8), strict=True)}

    def cell(name):
        if name in warm:
            return times(warm[name] / warm["ours"])
        if name not in found:
            return "–"
        late = found[name].seconds / warm["ours"]
        return f"over {times(math.floor(late))}" if found[name].seconds > patience else "never"

    return [show(warm["ours"]), *map(cell, peers)]

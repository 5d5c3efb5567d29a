"""The certified SVM as scikit-learn classifiers.

>>> from sklearn.datasets import load_wine
>>> from ssmd_jax.estimators import SSMDClassifier
>>> model = SSMDClassifier(random_state=0).fit(*load_wine(return_X_y=True))
>>> model.dual_gap_ <= 1e-3 * model.objective_
True
"""

import functools
import numbers
import warnings
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import numpy as np

from ssmd_jax._core import checks
from ssmd_jax._core.extras import import_extra

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.metrics import check_scoring  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from ssmd_jax.svm import _inputs, _layout  # noqa: E402
from ssmd_jax.svm._launch import Fit, Lanes, Settings, solve_on_host  # noqa: E402
from ssmd_jax.svm._problem import Model  # noqa: E402
from ssmd_jax.svm._progress import progress_bar  # noqa: E402
from ssmd_jax.svm._solver import Options  # noqa: E402
from ssmd_jax.svm._stream import Stream, advance_stream, start_stream  # noqa: E402

__all__ = ["SSMDClassifier", "SSMDClassifierCV"]

_CERTIFICATE = "objective_", "dual_gap_", "class_objectives_", "class_dual_gaps_", "converged_"


_Method = TypeVar("_Method", bound=Callable[..., Any])


def _all_or_nothing(method: _Method) -> _Method:
    """A call that is refused or interrupted leaves the estimator as it was."""

    @functools.wraps(method)
    def guarded(self: Any, *arguments: Any, **options: Any) -> Any:
        before = dict(vars(self))
        try:
            return method(self, *arguments, **options)
        except BaseException:
            self.__dict__ = before
            raise

    return cast(_Method, guarded)


def _readable(X: Any) -> Any:
    return _inputs.on_host(X) if _layout.is_jax_sparse(X) else X


def _check_weights(sample_weight: Any, count: int) -> np.ndarray:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    if sample_weight is not None:
        sample_weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
    return np.asarray(_inputs.check_weights(sample_weight, count), float)


def _class_factors(class_weight: Any, classes: Any, codes: Any, weights: Any) -> np.ndarray:
    """What the weights of each class's rows are multiplied by."""
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(codes, weights, len(classes))
        return totals.mean() / np.where(totals > 0, totals, np.inf)
    if not isinstance(class_weight, dict):
        raise ValueError(f'class_weight must be a dict, "balanced" or None, got {class_weight!r}.')
    labels = classes.tolist()
    unknown = [label for label in class_weight if label not in labels]
    # A fold may lack a class, so a spare key is a mistake only if some class goes without one.
    if unknown and any(label not in class_weight for label in labels):
        raise ValueError(f"class_weight names {unknown}, but the classes are {labels}.")
    factors = np.array([class_weight.get(label, 1.0) for label in labels], float)
    checks.nonnegative("class_weight", factors)
    return factors


def _one_vs_rest(codes: np.ndarray, num_classes: int) -> np.ndarray:
    """Whether each row is in each lane's positive class."""
    return (
        codes[None, :] == (np.array([1]) if num_classes == 2 else np.arange(num_classes))[:, None]
    )


class _LinearSVM(ClassifierMixin, BaseEstimator):
    """What the two classifiers share."""

    coef_: Any
    intercept_: Any
    _stream: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _check_settings(self) -> Settings:
        checks.nonnegative_scalar("tol", self.tol)
        checks.whole("max_iter", self.max_iter, 1)
        fit_intercept = checks.flag("fit_intercept", self.fit_intercept)
        automatic = isinstance(self.batch_size, str) and self.batch_size == "auto"
        if not automatic:
            checks.whole('batch_size, unless it is "auto",', self.batch_size, 1)
        options = Options(plain=False, finish=checks.flag("finish", self.finish), narrow=False)
        return Settings(options, fit_intercept, None if automatic else self.batch_size)

    def _seed(self) -> np.uint32:
        return np.uint32(check_random_state(self.random_state).randint(2**31 - 1))

    def _check_data(self, X: Any, y: Any, reset: bool) -> tuple[Any, np.ndarray]:
        # The solver's first pass finds NaN, and a mapped file must be neither copied nor converted.
        X, y = validate_data(
            self, _readable(X), y, reset=reset, accept_sparse="csr", ensure_all_finite=False
        )
        check_classification_targets(y)
        return _inputs.check_matrix(X), y

    def _weights(self, classes: Any, codes: Any, weights: Any, of: str = "y") -> np.ndarray:
        weights = weights * _class_factors(self.class_weight, classes, codes, weights)[codes]
        if np.count_nonzero(np.bincount(codes, weights)) < 2:
            raise ValueError(
                f"{of} has only one class, or only one with any weight. An SVM needs two or more."
            )
        return weights

    def _solve(self, X: Any, each: list[Lanes]) -> list[Fit]:
        settings, stop = self._check_settings(), (self.max_iter, self._seed())
        with progress_bar(bool(self.verbose), self.tol) as report:
            fits = solve_on_host(X, each, stop, settings, report)
        missed = [fit.dual_gap[~fit.converged] / fit.objective[~fit.converged] for fit in fits]
        if any(map(len, missed)):
            remedy = "Raise max_iter or tol" if self.finish else "Set finish=True, raise max_iter"
            warnings.warn(
                f"The certified gap is {np.concatenate(missed).max():.2g} of the objective after "
                f"max_iter={self.max_iter} epochs, above tol={self.tol:g}. {remedy}, standardise "
                "the features, or use a larger alpha.",
                ConvergenceWarning,
                stacklevel=5,
            )
        return fits

    def _train(self, X: Any, classes: Any, codes: Any, weights: Any, *start: Any) -> None:
        alpha, model = start
        labels = _one_vs_rest(codes, len(classes))
        l2, tol = np.full(len(labels), float(alpha)), np.full(len(labels), float(self.tol))
        weights = self._weights(classes, codes, weights)
        (fit,) = self._solve(X, [Lanes(labels, weights[None], l2, tol, model)])
        self.classes_, self.coef_, self.intercept_ = classes, fit.coef, fit.intercept
        self.class_objectives_, self.class_dual_gaps_ = fit.objective, fit.dual_gap
        self.objective_, self.dual_gap_ = float(fit.objective.sum()), float(fit.dual_gap.sum())
        self.converged_, self.n_iter_ = bool(fit.converged.all()), int(fit.num_epochs.max())

    def decision_function(self, X: Any) -> np.ndarray:
        """<x, w> + b: one score per row for two classes, else one per row and class."""
        check_is_fitted(self)
        X = validate_data(self, _readable(X), reset=False, accept_sparse="csr")
        step = max(1, 2**22 // X.shape[1]) if isinstance(X, np.ndarray) else X.shape[0]
        parts = [X[start : start + step] @ self.coef_.T for start in range(0, X.shape[0], step)]
        scores = np.concatenate(parts) + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class of each row."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


class SSMDClassifier(_LinearSVM):
    """A linear SVM that proves how close it is to the optimum, or warns that it could not.

    It minimises alpha/2·‖w‖² + the weighted mean of max(0, 1 − y(<x, w> + b)). With more than two
    classes it solves one such problem for each against the rest, all at once.

    Args:
        alpha: λ, as in `SGDClassifier`. For `LinearSVC`'s C it is 1/(C·rows).
        fit_intercept: Whether there is an intercept. It is not penalised.
        tol: Stop once `dual_gap_` ≤ `tol`·`objective_`, for every class.
        max_iter: The most epochs and finishing steps.
        batch_size: The rows in a step, or "auto".
        class_weight: A dict from labels to factors on their rows' weights, or "balanced".
        warm_start: Whether `fit` starts from the current model.
        random_state: Sets the order of the batches.
        verbose: Whether to show progress on stderr.
        finish: Whether to solve for the rows near the margin once SSMD slows down.

    Attributes:
        classes_: The labels, sorted.
        coef_: The weights: one row for two classes, else one per class.
        intercept_: One for each row of `coef_`.
        objective_: The objective, summed over the rows of `coef_`.
        dual_gap_: A proven bound on `objective_` minus the optimum.
        class_objectives_: The terms of `objective_`.
        class_dual_gaps_: The terms of `dual_gap_`.
        converged_: Whether `tol` was met.
        n_iter_: The epochs and finishing steps of the slowest class.
    """

    def __init__(
        self,
        alpha: float = 1e-4,
        *,
        fit_intercept: bool = True,
        tol: float = 1e-3,
        max_iter: int = 1000,
        batch_size: int | str = "auto",
        class_weight: Any = None,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        finish: bool = True,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.finish = finish

    def _check_settings(self) -> Settings:
        checks.positive_scalar("alpha", self.alpha)
        return super()._check_settings()

    @_all_or_nothing
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train on dense, sparse or memory-mapped rows. A weight of 2 is the row given twice."""
        self._check_settings()
        warm = self.warm_start and hasattr(self, "coef_")
        X, y = self._check_data(X, y, reset=not warm)
        classes, codes = np.unique(y, return_inverse=True)
        if warm and not np.array_equal(classes, self.classes_):
            raise ValueError(
                f"warm_start needs the classes of the last fit, {self.classes_.tolist()}, got "
                f"{classes.tolist()}. Set warm_start=False."
            )
        start = Model(self.coef_, self.intercept_) if warm else None
        self._train(X, classes, codes, _check_weights(sample_weight, len(y)), self.alpha, start)
        self._stream, self._trained_on = None, len(y)
        return self

    @_all_or_nothing
    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Take one epoch on a chunk of a stream. The first call needs all the `classes`.

        A stream has no certificate, so `objective_`, `dual_gap_` and `converged_` are removed.
        """
        settings, first = self._check_settings(), not hasattr(self, "coef_")
        if first and classes is None:
            raise ValueError("The first call to partial_fit needs every label: pass classes=.")
        known = np.unique(classes) if first else self.classes_
        if classes is not None and not np.array_equal(np.unique(classes), known):
            raise ValueError(f"classes must stay {known.tolist()}, got {list(classes)}.")
        if isinstance(self.class_weight, str):
            raise ValueError(
                f"class_weight={self.class_weight!r} needs all the data. For a stream give a dict, "
                "from sklearn.utils.class_weight.compute_class_weight on a sample."
            )
        X, y = self._check_data(X, y, reset=first)
        if len(known) < 2:
            raise ValueError(f"classes has only one class, {known.tolist()}. An SVM needs two.")
        if not np.isin(y, known).all():
            raise ValueError(f"y has the labels {np.setdiff1d(y, known).tolist()}, not in classes.")
        codes, weights = np.searchsorted(known, y), _check_weights(sample_weight, len(y))
        weights = weights * _class_factors(self.class_weight, known, codes, weights)[codes]
        signed = np.where(_one_vs_rest(codes, len(known)), weights, -weights)
        if first:
            stream = start_stream(X, np.zeros((len(signed), X.shape[1])), np.zeros(len(signed)), 0)
        elif self._stream is None:
            stream = start_stream(X, self.coef_, self.intercept_, self._trained_on)
        else:
            stream = Stream(**self._stream)
        how = settings.fit_intercept, settings.batch, self._seed()
        stream = advance_stream(stream, X, signed, self.alpha, *how)
        self.classes_, self._stream, self.n_iter_ = known, stream._asdict(), 1
        self.coef_ = np.array(stream.average_coef[:, : X.shape[1]])
        self.intercept_ = np.array(stream.average_intercept)
        for name in _CERTIFICATE:
            self.__dict__.pop(name, None)
        return self


class SSMDClassifierCV(_LinearSVM):
    """`SSMDClassifier` with `alpha` chosen by cross-validation. Each fold fits all values at once.

    Args:
        alphas: The values to try. None is 16 from 1e-6 to 1, evenly spaced in the logarithm.
        cv: The number of stratified folds, a splitter, or pairs of row numbers.
        scoring: A scikit-learn scorer or its name. None is accuracy.

    Attributes:
        alphas_: The values tried.
        scores_: The score of each value in each fold, with the folds on axis 0.
        alpha_: The value with the best mean score; of those that tie, the largest.

    The other arguments and attributes are those of `SSMDClassifier`, refitted on all rows.
    """

    def __init__(
        self,
        alphas: Any = None,
        *,
        cv: Any = 5,
        scoring: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-3,
        max_iter: int = 1000,
        batch_size: int | str = "auto",
        class_weight: Any = None,
        random_state: Any = None,
        verbose: int = 0,
        finish: bool = True,
    ) -> None:
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.class_weight = class_weight
        self.random_state = random_state
        self.verbose = verbose
        self.finish = finish

    @_all_or_nothing
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose `alpha_` and train on all rows. The weights also weigh the scores."""
        self._check_settings()
        alphas = np.logspace(-6, 0, 16) if self.alphas is None else np.array(self.alphas, float)
        if alphas.ndim != 1 or not len(alphas):
            raise ValueError(f"alphas must be a sequence of numbers, got {self.alphas!r}.")
        checks.positive("alphas", alphas)
        X, y = self._check_data(X, y, reset=True)
        classes, codes = np.unique(y, return_inverse=True)
        weights = _check_weights(sample_weight, len(y))
        self._weights(classes, codes, weights)
        scorer = check_scoring(SSMDClassifier(), self.scoring)
        folds = list(check_cv(self.cv, y, classifier=True).split(X, y, groups))

        # A held-out row has the weight zero, so every fold uses the same copy of the data.
        labels = _one_vs_rest(codes, len(classes))
        l2 = np.repeat(alphas, len(labels))
        lanes = labels if len(labels) == 1 else np.tile(labels, (len(alphas), 1))
        tol, each = np.full(len(l2), float(self.tol)), []
        for train, _ in folds:
            uses = np.bincount(np.arange(len(y))[train], minlength=len(y))
            kept = self._weights(classes, codes, weights * uses, "A training fold of cv")
            each.append(Lanes(lanes, kept[None], l2, tol))

        scores, model = np.empty((len(folds), len(alphas))), SSMDClassifier()
        model.classes_ = classes
        for row, fit, (_, test) in zip(scores, self._solve(X, each), folds, strict=True):
            held_out = X[test], y[test]
            extra = {} if sample_weight is None else {"sample_weight": weights[test]}
            for i in range(len(alphas)):
                part = slice(i * len(labels), (i + 1) * len(labels))
                model.coef_, model.intercept_ = fit.coef[part], fit.intercept[part]
                row[i] = scorer(model, *held_out, **extra)
        means = scores.mean(0)
        if np.isnan(means).all():
            raise ValueError(
                "Every score is NaN. Use folds that hold all classes, or other scoring."
            )
        alpha = float(alphas[means == np.nanmax(means)].max())
        self._train(X, classes, codes, weights, alpha, None)
        self.alphas_, self.scores_, self.alpha_ = alphas, scores, alpha
        return self

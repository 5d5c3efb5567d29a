"""The choice of alpha by cross-validation."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import Bunch
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.validation import check_is_fitted

from ssmd_jax._core import checks
from ssmd_jax.estimators import _data
from ssmd_jax.estimators._base import LinearModel
from ssmd_jax.estimators._single import SingleAlpha
from ssmd_jax.estimators._targets import Targets
from ssmd_jax.svm import Matrix, Regularizer, Task

Metadata = dict[str, object]
Fold = tuple[np.ndarray, np.ndarray]


def _routing() -> bool:
    return bool(get_config()["enable_metadata_routing"])


class _Scorer:
    """A scorer that gets the weights of the rows, unless it declines them or cannot take them."""

    def __init__(self, scorer: Callable[..., float], *, stacklevel: int) -> None:
        self._scorer, self._stacklevel, self.weighs = scorer, stacklevel, True
        if _routing():
            requests = get_routing_for_object(scorer).score.requests
            self.weighs = requests.get("sample_weight") in (None, True, "sample_weight")

    def __call__(
        self, model: SingleAlpha, X: Matrix, y: ArrayLike, weights: Any, metadata: Metadata
    ) -> float:
        if weights is not None and self.weighs:
            try:
                return self._scorer(model, X, y, sample_weight=weights, **metadata)
            except TypeError as error:
                # A scorer's signature does not tell what the metric inside it accepts.
                if "unexpected keyword argument 'sample_weight'" not in str(error):
                    raise
            self.weighs = False
            warnings.warn(
                f"The scoring {self._scorer} does not support sample_weight, so its scores are "
                "not weighted. Give it that argument.",
                stacklevel=self._stacklevel,
            )
        return self._scorer(model, X, y, **metadata)


def _rows_of(value: Any, rows: np.ndarray, count: int) -> Any:
    """Metadata with an entry for each row follows the rows into a fold."""
    return np.asarray(value)[rows] if np.shape(value)[:1] == (count,) else value


class _HeldOut:
    """The rows of a fold that a model is scored on."""

    def __init__(
        self, X: Matrix, y: np.ndarray, weights: Any, metadata: Metadata, rows: np.ndarray
    ) -> None:
        self._all, self._rows = (X, y, weights, metadata), rows
        self._arguments = self._taken(rows)

    def _taken(self, rows: np.ndarray) -> tuple[Matrix, np.ndarray, Any, Metadata]:
        X, y, weights, metadata = self._all
        metadata = {name: _rows_of(value, rows, len(y)) for name, value in metadata.items()}
        return X[rows], y[rows], _rows_of(weights, rows, len(y)), metadata

    def score(self, scorer: _Scorer, model: SingleAlpha) -> float:
        """A score of probabilities wants to see every class, so it gets rows of no weight."""
        try:
            return scorer(model, *self._arguments)
        except ValueError:
            labels, firsts = np.unique(self._all[1], return_index=True)
            missing = firsts[~np.isin(labels, self._arguments[1])]
            if not (model._classifies and len(missing) and scorer.weighs):
                raise
        X, y, weights, metadata = self._taken(np.append(self._rows, missing))
        weights = np.where(
            np.arange(len(y)) < len(self._rows), 1 if weights is None else weights, 0
        )
        return scorer(model, X, y, weights, metadata)


class AlphaSearch(LinearModel):
    """An estimator that chooses its `alpha`."""

    _single: ClassVar[type[SingleAlpha]]
    __metadata_request__fit: ClassVar = {"groups": False}  # It is the splitter that asks for them.

    def _at(self, alpha: float) -> SingleAlpha:
        """The plain estimator with these parameters, and whatever has been fitted so far."""
        model = self._single(alpha=alpha)
        shared = (name for name in vars(self) if name in vars(model) or name.endswith("_"))
        model.__dict__.update({name: getattr(self, name) for name in shared})
        model._stream, model._trained_on = None, 0
        return model

    def _scorer(self) -> Callable[..., float]:
        if isinstance(self.scoring, list | tuple | set | dict):
            raise ValueError(f"scoring must be one scorer or its name, got {self.scoring!r}.")
        return check_scoring(self._single(), self.scoring)

    def _check_alphas(self) -> np.ndarray:
        alphas = np.logspace(-6, 0, 16) if self.alphas is None else np.array(self.alphas, float)
        if alphas.ndim != 1 or not len(alphas):
            raise ValueError(f"alphas must be a sequence of numbers, got {self.alphas!r}.")
        checks.positive("alphas", alphas)
        return alphas

    def _route(self, method: str, metadata: Metadata) -> Bunch:
        if metadata and not _routing():
            raise TypeError(
                f"{method} got {sorted(metadata)}, which only metadata routing can pass on. Call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return process_routing(self, method, **metadata)

    def _folds(self, X: Matrix, y: np.ndarray, metadata: Metadata) -> list[Fold]:
        folds = list(check_cv(self.cv, y, classifier=self._classifies).split(X, y, **metadata))
        if not folds:
            raise ValueError(
                "cv gave no folds. A generator is spent after one fit: pass the splitter itself, "
                "or a list of its splits."
            )
        return folds

    def fit(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **metadata: object,
    ) -> Self:
        """Choose `alpha_` and train on all rows.

        Args:
            X: The rows: dense, sparse or memory-mapped.
            y: The targets.
            sample_weight: The weights of the rows, in training and in the scores.
            groups: For a splitter that needs them.
            **metadata: What the splitter or the scorer requests through metadata routing.
        """
        with self._all_or_nothing():
            settings, alphas = self._check_settings(), self._check_alphas()
            scorer, routed = _Scorer(self._scorer(), stacklevel=4), self._route("fit", metadata)
            X, y, targets = self._read(X, y, reset=True)
            given = _data.row_weights(sample_weight, len(y))
            weights = self._training_weights(targets, given)
            penalties = [self._penalty(alpha, X.shape[1]) for alpha in alphas]
            grouped = {} if groups is None else {"groups": groups}
            folds = self._folds(X, y, grouped | routed.splitter.split)
            run, self.backend_ = self._solver(X, targets, settings), settings.backend

            scores = np.empty((len(folds), len(alphas)))
            results = run.solve(_paths(folds, targets, given, penalties), each=targets.problems)
            for row, (_, test), path in zip(scores, folds, results, strict=True):
                test = np.arange(len(y))[test]
                test = test if given is None else test[given[test] > 0]
                held_out = _HeldOut(X, y, given, routed.scorer.score, test)
                for column, solved in enumerate(path):
                    model = self._at(float(alphas[column]))
                    model.__dict__.pop("feature_names_in_", None)  # The rows are an array by now.
                    model._keep(targets, solved)
                    row[column] = held_out.score(scorer, model) if len(test) else np.nan

            best = _best(alphas, scores)
            self._train(run, targets, weights, penalties[best])
            self.alphas_, self.scores_, self.alpha_ = alphas, scores, float(alphas[best])
            self._warn(run)
            _warn_at_an_end(alphas, self.alpha_)
        return self

    def score(
        self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None, **metadata: object
    ) -> float:
        """The score by `scoring`, which is the measure that chose `alpha_`."""
        check_is_fitted(self)
        scorer = _Scorer(self._scorer(), stacklevel=3)
        extra = self._route("score", metadata).scorer.score
        return scorer(self._at(self.alpha_), X, y, sample_weight, dict(extra))

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` and `score` pass on to the splitter and the scorer."""
        splits = MethodMapping().add(caller="fit", callee="split")
        scores = MethodMapping().add(caller="fit", callee="score")
        return (
            MetadataRouter(owner=type(self).__name__)
            .add_self_request(self)
            .add(splitter=self.cv, method_mapping=splits)
            .add(scorer=self._scorer(), method_mapping=scores.add(caller="score", callee="score"))
        )


def _paths(
    folds: list[Fold], targets: Targets, weights: np.ndarray | None, penalties: list[Regularizer]
) -> Iterator[list[Task]]:
    """One for each fold and problem. A held-out row has the weight zero, so X is never copied."""
    count = len(targets.of(0))
    for train, _ in folds:
        uses = np.bincount(np.arange(count)[train], minlength=count).astype(float)
        kept = targets.weigh(uses if weights is None else weights * uses)
        targets.check_trainable(kept, "A training fold of cv")
        for y in map(targets.of, range(targets.problems)):
            yield [Task(y, kept, penalty) for penalty in penalties]


def _best(alphas: np.ndarray, scores: np.ndarray) -> int:
    """The position of the best mean score; of those that tie, that of the largest alpha."""
    scored = scores[~np.isnan(scores).all(axis=1)]  # Folds without any score are left out.
    if np.isnan(scored).any(axis=0).all() or not len(scored):
        raise ValueError("Every score is NaN. Use folds that hold all classes, or other scoring.")
    means = scored.mean(axis=0)
    return int(np.where(means == np.nanmax(means), alphas, 0).argmax())


def _warn_at_an_end(alphas: np.ndarray, best: float) -> None:
    """Of two values one is always at an end, so it takes three."""
    if len(set(alphas)) > 2 and best in (alphas.min(), alphas.max()):
        end, beyond = ("smallest", "smaller") if best == alphas.min() else ("largest", "larger")
        warnings.warn(
            f"The best alpha, {best:g}, is the {end} that was tried, so a {beyond} one may be "
            f"better. Add {beyond} values to alphas.",
            UserWarning,
            stacklevel=3,
        )

"""The problems that the SVM benchmarks run on. All of it is float64, as NumPy and SciPy make it."""

import csv
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer

from ssmd_jax.datasets import load_libsvm
from ssmd_jax.estimators import SSMDClassifier, SSMDRegressor

EPSILON, QUANTILE = 0.1, 0.9


def dense(rows, features):
    """Standard normal features, and labels from a hyperplane with noise: about 15% are flipped."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, features))
    scores = X @ rng.standard_normal(features) / features**0.5
    return X, np.where(scores + 0.5 * rng.standard_normal(rows) > 0, 1, -1)


def text(rows, features):
    """Tf-idf rows of log-normal length, with a mean near 75, and words that follow Zipf's law."""
    rng = np.random.default_rng(0)
    lengths = 1 + rng.lognormal(np.log(79) - 0.32, 0.8, rows).astype(int)
    ranks = (10 * (1 + features / 10) ** rng.random(lengths.sum()) - 10).astype(int)
    words = rng.permutation(features).astype(np.int32)[ranks]
    starts = np.r_[0, lengths.cumsum()].astype(np.int32)
    counts = sparse.csr_matrix((np.ones(len(words)), words, starts), (rows, features))
    counts.sum_duplicates()
    X = TfidfTransformer().fit_transform(counts)
    X.sort_indices()
    scores = X @ rng.standard_normal(features)
    scores = (scores - np.median(scores)) / scores.std()
    return X, np.where(scores + 0.3 * rng.standard_normal(rows) > 0, 1, -1)


def regression(rows, features):
    """Standard normal features, and a linear target with heavy-tailed noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, features))
    return X, X @ rng.standard_normal(features) / features**0.5 + 0.5 * rng.standard_t(3, rows)


def generated(make, rows, features, shrink):
    """Its name, X and y."""
    rows, features = (rows, features) if shrink == 1 else (500, 8)
    return f"{make.__name__.title()} {rows:,} × {features:,}", *make(rows, features)


def large(shrink):
    """The name, X and y of each large generated data set."""
    yield generated(dense, 200_000, 54, shrink)
    yield generated(text, 200_000, 50_000, shrink)
    if shrink == 1:
        yield generated(dense, 100_000, 500, shrink)
        yield generated(text, 200_000, 10**6, shrink)


def _path(name):
    """That of a file in the folder that SSMD_JAX_DATA names, or None."""
    path = Path(os.environ.get("SSMD_JAX_DATA", "")) / name
    return path if path.is_file() else None


def banking_texts():
    """The queries, and 1 for the first half of the intents in alphabetical order."""
    if not (path := _path("banking77.csv")):
        return None
    with path.open(encoding="utf-8", newline="") as file:
        texts, intents = zip(*list(csv.reader(file))[1:], strict=True)
    names, numbers = np.unique(intents, return_inverse=True)
    return texts, np.where(numbers < len(names) // 2, 1, -1)


@functools.cache
def public(name, features=None):
    """X and y from a file of the public data, or None."""
    if not (path := _path(name)):
        return None
    if name == "banking77.csv":
        texts, y = banking_texts()
        return TfidfVectorizer(ngram_range=(1, 2)).fit_transform(texts).sorted_indices(), y
    if name == "letter.csv":
        cells = np.loadtxt(path, str, delimiter=",", skiprows=1)
        return cells[:, 1:].astype(float), cells[:, 0]
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return arrays["X"].astype(float), arrays["y"]
    return load_libsvm(path, n_features=features)


REAL = {  # The file, λ, and the label above which a row is positive.
    "a9a": ("a9a", 1e-4, 0),
    "w8a": ("w8a", 1e-4, 0),
    "news20": ("news20.train.xz", 1e-4, 10),
    "sms_spam": ("sms_spam.svm", 1e-3, 0),
    "banking77, word pairs": ("banking77.csv", 1e-4, 0),
    "banking77, embeddings": ("banking77.npz", 1e-4, 37),
    "agaricus": ("agaricus.txt.train", 1e-3, 0),
}


def real(shrink, names=REAL):
    """The name, X, y and λ of each real problem with two classes whose file is there."""
    for name in names if shrink == 1 else ():
        file, l2, threshold = REAL[name]
        if data := public(file):
            yield name, data[0], np.where(data[1] > threshold, 1, -1), l2


class Problem(NamedTuple):
    """l2/2·‖w‖² + l1·‖w‖₁ + the mean loss, with an intercept that is free or absent."""

    name: str
    X: Any
    y: np.ndarray
    loss: str = "hinge"
    l2: float = 0.0
    l1: float = 0.0
    fit_intercept: bool = False

    @property
    def alpha(self):
        return self.l2 + self.l1

    @property
    def C(self):
        return 1 / (self.alpha * len(self.y))

    def ours(self, **options):
        shared = {"loss": self.loss, "l1_ratio": self.l1 / self.alpha, "random_state": 0}
        shared |= {"fit_intercept": self.fit_intercept, **options}
        if self.loss in ("epsilon_insensitive", "quantile"):
            return SSMDRegressor(self.alpha, epsilon=EPSILON, quantile=QUANTILE, **shared)
        return SSMDClassifier(self.alpha, **shared)

    def optimum(self):
        """A proven lower bound, within 1e-7 of it."""
        exact = self.ours(tol=1e-9).fit(self.X, self.y)
        assert exact.dual_gap_ <= 1e-7 * exact.objective_, self.name
        return exact.objective_ - exact.dual_gap_

    def objective(self, model):
        """Of any fitted linear model, by the textbook formulas, and summed over its classes."""
        coef = np.asarray(model.coef_, float)
        coef = coef if len(coef) == self.X.shape[1] else coef.T
        scores = (self.X @ coef).reshape(len(self.y), -1)
        scores += np.ravel(model.intercept_) if self.fit_intercept else 0
        residuals = self.y[:, None] - scores
        if self.loss == "epsilon_insensitive":
            losses = np.maximum(abs(residuals) - EPSILON, 0)
        elif self.loss == "quantile":
            losses = np.maximum(QUANTILE * residuals, (QUANTILE - 1) * residuals)
        else:
            positive = self.y[:, None] == np.unique(self.y)[-scores.shape[1] :]
            margins = np.where(positive, scores, -scores)
            hinge = np.maximum(1 - margins, 0)
            losses = {
                "hinge": hinge,
                "squared_hinge": hinge**2,
                "log_loss": np.logaddexp(0, -margins),
            }[self.loss]
        return self.l2 / 2 * np.sum(coef**2) + self.l1 * abs(coef).sum() + losses.mean(0).sum()

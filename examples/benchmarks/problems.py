"""The data that the SVM benchmarks run on. All of it is float64, as NumPy and SciPy make it."""

import os
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer

from ssmd_jax.datasets import load_libsvm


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


def large(shrink):
    """The name, X and y of the four data sets that have speed targets."""
    sizes = (
        (dense, 200_000, 54),
        (dense, 100_000, 500),
        (text, 200_000, 50_000),
        (text, 200_000, 10**6),
    )
    for make, rows, features in sizes if shrink == 1 else ((dense, 500, 8), (text, 500, 8)):
        yield f"{make.__name__.title()} {rows:,} × {features:,}", *make(rows, features)


def public(name, features=None):
    """A file from the folder that SSMD_JAX_DATA names, or None."""
    path = Path(os.environ.get("SSMD_JAX_DATA", "")) / name
    return load_libsvm(path, n_features=features) if path.is_file() else None


def objective(model, X, y, l2):
    """Of any scikit-learn linear model, with the intercept unpenalised and summed over classes."""
    scores = model.decision_function(X).reshape(len(y), -1)
    positive = y[:, None] == model.classes_[-scores.shape[1] :]
    hinge = np.maximum(1 - np.where(positive, scores, -scores), 0).mean(0).sum()
    return l2 / 2 * np.sum(model.coef_**2) + hinge

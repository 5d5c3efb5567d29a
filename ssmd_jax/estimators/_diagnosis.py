"""What in a matrix spoils a fit, in words that name the cell or the columns."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ssmd_jax.svm import Matrix

_JUMP = 1e4  # A cell is wild if it is this many times the next smaller one of its column,
_FEW = 0.1  # and among this share of the largest there.
_NOTICEABLE = 1e-2  # the least that it adds to its row's score
_SUSPECTS = 3  # columns that are searched for one
_LARGE = 1e6  # A smaller column is no trouble at any usual alpha.
_ONLY_ROUNDING = 1e-6  # A relative gap below this needs no other cause.
_DEPENDENT = 1e-11  # an eigenvalue of the correlations that counts as zero
_TABLE = 1024  # the most features of a matrix that is compared column by column
_BLOCK = 4096  # rows that are made dense at a time
_MOST_NAMED = 8


def _dense(part: Matrix) -> np.ndarray:
    return np.asarray(part.toarray() if sparse.issparse(part) else part, float)


def _wild_cell(X: Matrix, columns: np.ndarray, names: Sequence[object]) -> str | None:
    for column in columns[:_SUSPECTS]:
        values = _dense(X[:, [column]])[:, 0]
        sizes = np.sort(np.abs(values[values != 0]))
        largest = sizes[-1 - int(_FEW * len(sizes)) :]
        for below in largest[:-1][largest[1:] / _JUMP > largest[:-1]][:1]:
            row = np.abs(values).argmax()
            return (
                f"Column {names[column]} holds {values[row]:.3g} at row {row}, counting from 0, "
                f"and most of it is within ±{below:.3g}. Such a cell can keep the model from using "
                "the column. Correct or clip it, or drop its row."
            )
    return None


def _dependent(X: Matrix, fit_intercept: bool, names: Sequence[object]) -> str | None:
    count, width = X.shape
    if width > min(_TABLE, count - 1):
        return None
    blocks = range(0, count, _BLOCK)
    first, sums, gram = fit_intercept * _dense(X[:1]), np.zeros(width), np.zeros((width, width))
    for block in (_dense(X[at : at + _BLOCK]) - first for at in blocks):
        sums, gram = sums + block.sum(0), gram + block.T @ block
    gram -= fit_intercept * np.outer(sums, sums) / count
    empty = gram.diagonal() == 0
    unit = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    if not np.isfinite(gram).all():
        return None
    values, vectors = np.linalg.eigh(gram / np.outer(unit, unit) + np.diag(empty))
    columns = np.flatnonzero((vectors[:, values < _DEPENDENT] ** 2).sum(1) > _DEPENDENT**0.5)
    if not len(columns):
        return None
    named = ", ".join(str(names[column]) for column in columns[:_MOST_NAMED])
    return (
        f"Columns {named}{' and more' * (len(columns) > _MOST_NAMED)} depend on each other, as all "
        "the columns of a one-hot code do, so only the penalty fixes their weights. Drop one of "
        "each such group."
    )


def hidden_cell(X: Matrix, coef: np.ndarray, names: Sequence[object] | None) -> str | None:
    """For a fit that converged. A wild cell shows by the tiny weight of its column."""
    if sparse.issparse(X) and X.shape[1] > _TABLE:
        return None
    sizes = np.where(coef == 0, np.inf, np.abs(coef)).min(0)
    crushed = np.flatnonzero(_JUMP * sizes < max(np.abs(coef).max(), len(sizes) == 1))
    if sparse.issparse(X) and len(crushed):  # Reading one of its columns takes a pass over all.
        largest = max(X.data.max(), -float(X.data.min()))
        crushed = crushed[sizes[crushed] * largest > _NOTICEABLE]
    order = crushed[np.argsort(sizes[crushed])]
    return _wild_cell(X, order, range(X.shape[1]) if names is None else names)


def cause_of_miss(
    X: Matrix, gap: float, fit_intercept: bool, names: Sequence[object] | None, *, stalled: bool
) -> str | None:
    """For a fit that ended at this relative gap. One that `stalled` had epochs left."""
    names = range(X.shape[1]) if names is None else names
    least, greatest = (_dense(ends).ravel() for ends in (X.min(axis=0), X.max(axis=0)))
    sizes = np.maximum(greatest, -least)
    order = np.argsort(-sizes)
    if (cell := _wild_cell(X, order, names)) or gap < _ONLY_ROUNDING:
        return cell
    with np.errstate(all="ignore"):
        causes = [_dependent(X, fit_intercept, names) if stalled else None]
    if sizes[top := order[0]] > _LARGE and least[top] == greatest[top] and fit_intercept:
        causes.append(f"Column {names[top]} is constant, at {least[top]:.3g}. Drop it.")
    elif sizes[top] > _LARGE:
        causes.append(
            f"Column {names[top]} has values up to {sizes[top]:.3g}. Subtract its mean and divide "
            "by its spread."
        )
    return " ".join(filter(None, causes)) or None

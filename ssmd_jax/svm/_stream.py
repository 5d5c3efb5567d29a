"""SSMD on a stream: one epoch on each chunk, in a mirror fitted to all rows so far."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import stepsizes
from ssmd_jax.svm import _inputs, _layout, _mirror
from ssmd_jax.svm._compile import phase, precise
from ssmd_jax.svm._epochs import run_epochs, start_walk
from ssmd_jax.svm._mirror import Moments
from ssmd_jax.svm._problem import Model, Problem
from ssmd_jax.svm._rows import Rows, blocks
from ssmd_jax.svm._solver import constant_policy, first_stepsize

_PATIENCE = 100  # the steps after which the stepsize starts to fall
_POWER = 2  # a row's weight in the average grows as this power of the rows before it


class Stream(NamedTuple):
    """All that a stream remembers. Estimators pickle it as a dict of NumPy arrays."""

    rows: Any  # the rows behind `centre` and `spread`
    weight: Any  # the sum of their weights
    centre: Any
    spread: Any
    steps: Any
    averaged: Any  # the rows behind `average`
    coef: Any
    intercept: Any
    average_coef: Any
    average_intercept: Any
    sparse: Any


def start_stream(X: Any, coef: np.ndarray, intercept: np.ndarray, trained_on: int) -> Stream:
    """A stream that goes on from a model. The more rows are behind that, the less it moves."""
    width = _layout.shape_for(1, X.shape[1], None).width
    coef = np.pad(coef, ((0, 0), (0, width - X.shape[1])))
    full = width <= _mirror.FULL_UP_TO
    spread = np.zeros((width, width) if full else width)
    sparse = _layout.is_scipy_sparse(X) and not full
    zero, seen = np.float64(0), np.float64(trained_on)
    model = coef, intercept
    return Stream(zero, zero, np.zeros(width), spread, seen, seen, *model, *model, sparse)


@phase()
def _advance(rows: Rows, problem: Problem, stream: Stream, seed: jax.Array) -> tuple[Stream, Any]:
    new, count = _mirror.measure(rows, problem.fit_intercept), rows.count.astype(float)
    share, drift = count / (stream.rows + count), new.centre - stream.centre
    between = jnp.outer(drift, drift) if new.spread.ndim == 2 else drift**2
    spread = stream.spread + share * (new.spread - stream.spread + (1 - share) * between)
    moments = Moments(stream.centre + share * drift, spread, new.reach)

    frame, row_length = _mirror.fitted_frame(moments, problem.l2)
    batches = blocks(rows.count, rows.shape.batch).astype(float)
    decay = stepsizes.inverse_sqrt(1.0).at(stream.steps / _PATIENCE)
    policy = constant_policy(first_stepsize(count / batches, row_length) * decay)
    walk = start_walk(rows, frame.enter(Model(stream.coef, stream.intercept)), policy)
    walk = run_epochs(rows, problem, frame, policy, walk, seed, (0, 1))

    rate = 1 - (stream.averaged / (stream.averaged + count)) ** (_POWER + 1)
    old = Model(stream.average_coef, stream.average_intercept)
    average = jax.tree.map(lambda a, b: a + rate * (b - a), old, frame.leave(walk.average()))
    point = frame.leave(walk.point)
    totals = stream.rows + count, stream.weight, moments.centre, spread
    progress = stream.steps + batches, stream.averaged + count
    models = point.coef, point.intercept, average.coef, average.intercept
    return Stream(*totals, *progress, *models, None), new.reach.sum()


def advance_stream(stream: Stream, X: Any, signed: np.ndarray, l2: float, *settings: Any) -> Stream:
    """The stream after one chunk.

    Args:
        signed: Each row's weight, negated outside the lane's class.
        settings: Whether there is an intercept, the batch size and the seed.
    """
    from scipy import sparse  # JAX depends on SciPy.

    fit_intercept, batch, seed = settings
    X = _inputs.on_host(sparse.csr_array(X) if stream.sparse else X)
    weight = stream.weight + np.abs(signed[0]).sum()
    # A weight counts against the mean weight of the whole stream, not against its own chunk's.
    scale = (stream.rows + X.shape[0]) / (weight * X.shape[0]) if weight else 0.0
    with precise(), _layout.host_rows(X, batch, not stream.sparse) as (rows, order):
        signed = _layout.arrange(signed * scale, order, rows.shape)
        problem = Problem(signed, np.full(len(signed), float(l2)), np.bool_(fit_intercept))
        numbers = stream._replace(weight=weight, sparse=None)
        advanced, reach = jax.device_get(_advance(rows, problem, numbers, np.uint32(seed)))
    if not np.isfinite(reach):
        _inputs.refuse_matrix(X)
    return advanced._replace(sparse=stream.sparse)

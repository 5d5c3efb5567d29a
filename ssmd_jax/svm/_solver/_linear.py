"""The linear system of a Newton step, over the rows that have a stiffness s.

With the intercept eliminated it reads

    (diag(ridge) + Σ s_i·(x_i − m)(x_i − m)ᵀ)·move = descent,    m = Σ s_i·x_i / Σ s_i.

It is factorised over the features or over the rows, or solved by conjugate gradients, whichever
is the least work.
"""

import math
from typing import NamedTuple

from ssmd_jax._core.value import Number
from ssmd_jax.svm._problem import Array, Model
from ssmd_jax.svm._solver._rows import Rows, WeightedRows

_MOST_ITERATIONS = 1000
_FEWEST_ITERATIONS = 4
_TOLERANCE = 0.05
_JITTER = 1e-13  # of the diagonal, added to keep the factors sound in any scale
_WIDE_JACOBI = 0.01  # the diagonal's share in the preconditioner, where rows are few
_AFTER_FAILURE = 4  # Iterations that ran out are taken to need this many times as many.


class System(NamedTuple):
    active: WeightedRows
    ridge: Array
    share: Number  # 1/Σs, or 0 if there is no intercept
    mean: Array  # m
    diagonal: Array  # of the sum over the rows


class NewtonStep(NamedTuple):
    move: Model
    gain: Number  # at least what the quadratic model falls by
    iterations: Number  # what conjugate gradients are expected to need next time


def _by_features(rows: Rows, system: System, descent: Array) -> Array:
    xp, gram = rows.xp, system.active.gram(system.mean)
    diagonal = xp.abs(xp.diag(gram))
    unit = 1 / xp.sqrt(diagonal + system.ridge)
    matrix = (gram + xp.diag(system.ridge + _JITTER * diagonal)) * unit[:, None] * unit[None]
    return unit * rows.solve(matrix, unit * descent)


def _by_rows(rows: Rows, system: System, descent: Array) -> Array:
    """Woodbury's identity. Centring the rows is a projection across the vector √s."""
    xp, active, root = rows.xp, system.active, system.active.root
    inverse = 1 / (system.ridge + _JITTER * system.diagonal)

    def centred(array: Array) -> Array:
        return array - system.share * xp.multiply.outer(root, root @ array)

    kernel = centred(centred(active.row_gram(inverse)).T)
    mix = rows.solve(kernel + xp.eye(active.count), centred(active.scores(inverse * descent)))
    return inverse * (descent - active.pull(centred(mix)))


class _Iteration(NamedTuple):
    move: Array
    residual: Array
    direction: Array
    energy: Number  # the squared norm of the residual, under the preconditioner
    iterations: Number


def _conjugate_gradients(
    rows: Rows, system: System, descent: Array, most: int
) -> tuple[Array, Number, Number]:
    """The move, twice the gain that it may have missed, and the iterations."""
    xp, active, ridge = rows.xp, system.active, system.ridge
    # With fewer rows than features, many eigenvalues equal the ridge. Jacobi would spread them out.
    tall = rows.sum((active.root > 0).astype(float)) > 2 * rows.width
    inverse = 1 / (ridge + xp.where(tall, 1.0, _WIDE_JACOBI) * system.diagonal)
    first = rows.dot(descent * inverse, descent)

    def missed(search: _Iteration) -> Number:
        return rows.dot(search.residual / ridge, search.residual)

    def unsolved(search: _Iteration) -> Number:
        # A small residual can hide most of the gain where only the ridge resists.
        def hidden() -> Number:
            return missed(search) > rows.dot(search.move, descent)

        large = search.energy > _TOLERANCE**2 * first
        return rows.when(~large, hidden, large) & (search.iterations < most)

    def step(_: Number, search: _Iteration) -> _Iteration:
        direction = search.direction
        image = active.product(direction, -rows.dot(system.mean, direction))
        image += ridge * direction
        length = search.energy / rows.dot(direction, image)
        residual = search.residual - length * image
        eased = inverse * residual
        energy = rows.dot(eased, residual)
        turned = eased + energy / search.energy * direction
        return _Iteration(
            search.move + length * direction, residual, turned, energy, search.iterations + 1
        )

    end = rows.repeat(unsolved, step, _Iteration(0 * descent, descent, inverse * descent, first, 0))
    return end.move, missed(end), end.iterations


def newton_direction(
    rows: Rows,
    stiffness: Array,
    ridge: Array,
    descent: Array,
    *,
    fit_intercept: bool,
    iterations: Number,
) -> NewtonStep:
    """The move of w and of b, from a point whose intercept is already the best.

    Args:
        iterations: Those that the last system needed, as far as that is known.
    """
    xp, active = rows.xp, rows.weighted(stiffness)
    total, (sums, squares) = rows.sum(stiffness), active.column_sums()
    share = fit_intercept / xp.where(total > 0, total, xp.inf)
    system = System(active, ridge, share, share * sums, xp.maximum(squares - share * sums**2, 0))

    product, by_features, by_rows = active.costs()
    direct = _by_features if by_features <= by_rows else _by_rows
    affordable = min(by_features, by_rows) / product  # iterations for the price of a factorisation
    missed: Number = 0.0
    if affordable == math.inf:
        move, missed, iterations = _conjugate_gradients(rows, system, descent, _MOST_ITERATIONS)
    elif affordable < _FEWEST_ITERATIONS:
        move = direct(rows, system, descent)
    else:  # Trying conjugate gradients first costs at most as much again.
        most, hopeful = min(math.ceil(affordable), _MOST_ITERATIONS), iterations < affordable
        untried = descent, 0.0, iterations
        tried = rows.when(
            hopeful, lambda: _conjugate_gradients(rows, system, descent, most), untried
        )
        expected = rows.choose(hopeful, _AFTER_FAILURE * most, iterations)
        move, missed, iterations = rows.when(
            xp.logical_or(iterations >= affordable, tried[2] == most),
            lambda: (direct(rows, system, descent), 0.0, expected),
            tried,
        )
    move = xp.where(xp.isfinite(move), move, 0)
    gain = (rows.dot(descent, move) + missed) / 2
    # With no stiff rows, the intercept keeps the mean score of all.
    mean = xp.where(total > 0, system.mean, fit_intercept * rows.column_sums()[0] / rows.present)
    return NewtonStep(Model(move, -rows.dot(move, mean)), gain, iterations)

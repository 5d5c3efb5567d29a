"""The curvature Σ s_i·x_i·x_iᵀ of the rows that have a stiffness s, with the intercept eliminated.

Whatever the weights do, the intercept follows them to where it is best. For one score that centres
the rows on their mean m = Σ s_i·x_i / Σ s_i. Call the centred rows, each times √s_i, the matrix Z.
"""

import functools
from typing import Protocol

from ssmd_jax._core.value import Number
from ssmd_jax.svm._problem import Array
from ssmd_jax.svm._solver._joint_rows import JointRows
from ssmd_jax.svm._solver._rows import Rows

_WHOLLY = 1e-12  # An intercept that leaves no more than this share of a move follows all of it.


class System(Protocol):
    """ZᵀZ. A push is a force on the intercept, and a descent is one on the weights."""

    diagonal: Array  # roughly that of ZᵀZ, in the shape of w

    def costs(self) -> tuple[float, float, float]:
        """As in `WeightedRows`."""

    def is_tall(self) -> Number:
        """Whether Z has many more rows than columns."""

    def product(self, vector: Array) -> Array: ...

    def gram(self) -> Array: ...

    def row_gram(self, scale: Array) -> Array:
        """Z·diag(scale)·Zᵀ, for a scale with one number for each feature."""

    def scores(self, vector: Array) -> Array:
        """Z·vector."""

    def pull(self, mix: Array) -> Array:
        """Zᵀ·mix."""

    def reduced(self, descent: Array, push: Array) -> Array:
        """The descent that is left once the intercept has given way to the push."""

    def give(self, push: Array) -> Array:
        """How far the intercept does so."""

    def lift(self, move: Array) -> Array:
        """How far the intercept follows a move of the weights."""


class OneScore:
    def __init__(self, rows: Rows, stiffness: Array, fit_intercept: bool) -> None:
        xp, self._rows, self._active = rows.xp, rows, rows.weighted(stiffness)
        total, (sums, squares) = rows.sum(stiffness), self._active.column_sums()
        self._share = fit_intercept / xp.where(total > 0, total, xp.inf)
        self.diagonal = xp.maximum(squares - self._share * sums**2, 0)
        # With no stiff rows, the intercept keeps the mean score of all.
        overall = fit_intercept * rows.column_sums()[0] / rows.present
        self._mean = xp.where(total > 0, self._share * sums, overall)
        self.costs = self._active.costs

    def is_tall(self) -> Number:
        return self._rows.sum((self._active.root > 0).astype(float)) > 2 * self._rows.width

    def product(self, vector: Array) -> Array:
        return self._active.product(vector, self.lift(vector))

    def gram(self) -> Array:
        return self._active.gram(self._mean)

    def _centred(self, array: Array) -> Array:
        """Centring the rows is a projection across the vector √s."""
        root = self._active.root
        return array - self._share * self._rows.xp.multiply.outer(root, root @ array)

    def row_gram(self, scale: Array) -> Array:
        return self._centred(self._centred(self._active.row_gram(scale)).T)

    def scores(self, vector: Array) -> Array:
        return self._centred(self._active.scores(vector))

    def pull(self, mix: Array) -> Array:
        return self._active.pull(self._centred(mix))

    def reduced(self, descent: Array, push: Array) -> Array:
        return descent - push * self._mean

    def give(self, push: Array) -> Array:
        return self._share * push

    def lift(self, move: Array) -> Array:
        return -self._rows.dot(move, self._mean)


class ManyScores:
    """For a joint loss. The intercepts are coupled, and are taken at the mean row.

    Args:
        damping: Added to the curvature in each intercept.
    """

    def __init__(
        self, rows: JointRows, stiffness: Array, fit_intercept: bool, damping: Array
    ) -> None:
        xp, self._rows, (classes,) = rows.xp, rows, rows.classes
        stiff = (stiffness > 0).sum(0) > 1  # One class alone resists nothing.
        self._active = rows.base.weighted(stiff.astype(float))
        self._stiffness = self._active.take(stiffness * stiff)
        self._centre = fit_intercept * rows.column_sums()[0] / rows.present
        curvature = rows.coupling(self._stiffness) + damping * xp.eye(classes)
        self._ease = fit_intercept * rows.inverse_root(curvature)
        self._shares = self._stiffness / xp.maximum(self._stiffness.sum(0), 1e-300)
        own = self._stiffness * (1 - self._shares)
        (sums, squares), totals = self._active.class_sums(own), rows.per_class(own)
        means = fit_intercept * sums / xp.maximum(totals, 1e-300)
        self.diagonal = xp.maximum(squares - means * sums, 0)
        self.costs = functools.partial(self._active.costs, classes)

    def is_tall(self) -> Number:
        ranks = self._rows.sum((1 - self._shares) * (self._stiffness > 0))
        return ranks > 2 * self.diagonal.size

    def _rates(self, vector: Array) -> Array:
        return self._active.class_products(vector, None)[0] - vector @ self._centre[:, None]

    def _pulled(self, mix: Array) -> Array:
        return self._active.class_products(None, mix)[1] - self._rows.per_class(mix) * self._centre

    def _resisted(self, rates: Array) -> Array:
        return self._rows.resistance(self._stiffness, rates)

    def _followed(self, rates: Array) -> Array:
        return -self.give(self._rows.per_class(self._resisted(rates)))

    def product(self, vector: Array) -> Array:
        rates = self._rates(vector)
        return self._pulled(self._resisted(rates + self._followed(rates)))

    def gram(self) -> Array:
        xp, (classes, width) = self._rows.xp, self.diagonal.shape
        side, same = classes * (width + 1), xp.eye(classes)[:, None, :, None]

        def term(stiffness: Array, block: Array) -> Array:
            block = xp.concatenate([block.T, xp.ones((1, len(block)))])
            root = xp.sqrt(xp.maximum(stiffness.sum(0), 1e-300))
            spread = ((stiffness / root)[:, None] * block[None]).reshape(side, -1)
            alone = (spread @ (block * root).T).reshape(classes, width + 1, 1, width + 1)
            return (same * alone).reshape(side, side) - spread @ spread.T

        whole = self._active.sum_of_blocks(term, side, self._stiffness, self._centre)
        whole = whole.reshape(classes, width + 1, classes, width + 1)[:, :width]
        border = whole[..., width].reshape(-1, classes) @ self._ease
        return whole[..., :width].reshape(len(border), -1) - border @ border.T

    @functools.cached_property
    def _roots(self) -> Array:
        """U, whose row for class k of row i is √a_k·(e_k − a/Σa). So UᵀU is the coupling."""
        xp, (classes,) = self._rows.xp, self._rows.classes
        apart = xp.eye(classes)[:, None] - self._shares.T[None]
        return (xp.sqrt(self._stiffness)[:, :, None] * apart).reshape(-1, classes)

    @functools.cached_property
    def _across(self) -> Array:
        """The V for which I − V·Vᵀ, squared, takes from Z what the intercepts follow."""
        xp, followed = self._rows.xp, self._roots @ self._ease
        values, vectors = self._rows.eigh(followed.T @ followed)
        left = xp.sqrt(xp.where(values < 1 - _WHOLLY, 1 - values, 0))
        return followed @ vectors / xp.sqrt(1 + left)

    def _centred(self, array: Array) -> Array:
        return array - self._across @ (self._across.T @ array)

    def row_gram(self, scale: Array) -> Array:
        (classes, count), centre = self._stiffness.shape, self._centre
        along = self._active.scores(scale * centre) - centre @ (scale * centre) / 2
        kernel = self._active.row_gram(scale) - along[:, None] - along[None]
        pairs = (self._roots @ self._roots.T).reshape(classes, count, classes, count)
        kernel = (pairs * kernel[None, :, None]).reshape(classes * count, classes * count)
        return self._centred(self._centred(kernel).T)

    def scores(self, vector: Array) -> Array:
        rates = self._rates(vector)
        apart = rates - (self._shares * rates).sum(0)
        return self._centred((self._rows.xp.sqrt(self._stiffness) * apart).ravel())

    def pull(self, mix: Array) -> Array:
        mix = self._rows.xp.sqrt(self._stiffness) * self._centred(mix).reshape(self._shares.shape)
        return self._pulled(mix - self._shares * mix.sum(0))

    def reduced(self, descent: Array, push: Array) -> Array:
        return descent - push * self._centre - self._pulled(self._resisted(self.give(push)))

    def give(self, push: Array) -> Array:
        return self._ease @ (self._ease.T @ push)

    def lift(self, move: Array) -> Array:
        return self._followed(self._rates(move)) - move @ self._centre[:, None]


def system_of(rows: Rows, stiffness: Array, fit_intercept: bool, damping: Array = 0.0) -> System:
    if isinstance(rows, JointRows):
        return ManyScores(rows, stiffness, fit_intercept, damping)
    return OneScore(rows, stiffness, fit_intercept)

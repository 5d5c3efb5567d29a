"""The multipliers of the inequalities.

Each step descends the Lagrangian at the multipliers clip(λ + ρ·c, 0, price), and λ follows them
slowly. Here c holds the inequalities of the step before, so that it is independent of this step's
noise. The gain ρ makes a step remove a fixed share of a violation, whatever the units. With long
steps this is the augmented Lagrangian method. With short ones it is the exact penalty function
loss + <prices, max(c, 0)>, by which points are also compared.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ssmd_jax._core import floats
from ssmd_jax.solving._flat_problem import flat
from ssmd_jax.solving._stages._geometry import Factor, Geometry, spectral_norm

_DRAWS = 256  # of the noise for each inequality, so that a rare event shows,
_DRAWS_IN_ALL, _DRAWS_AT_ONCE = 4096, 8  # or fewer if there are many inequalities.
_SHARE = 0.3  # of a violation that one step removes
_MOST_ALIGNED = 2.5
"""How many parallel inequalities may each correct `_SHARE` of a violation without overshooting."""
_MARKUP = 3
"""A price over its multiplier. Above 1, the penalty function has the problem's own minimum."""
_SETTLINGS = 20
"""How many times λ could settle in one stage."""
_FIRST_MARKUP = 4  # `_MARKUP` for the first prices, whose multipliers are only a guess
_FASTEST_PACE = 0.05  # at which λ follows the multipliers, so that it averages many steps
_MARGIN_COST = 0.1  # the share of tol that aiming inside the inequalities may cost
_PROBE_LENGTH = 0.1  # of a trial step, over the point's: short, yet well above rounding
_SLACK = 1e-4  # A multiplier below this share of its price marks an inactive inequality.
_MENDED = 0.9  # A stage that leaves under this share of a violation had a price that was enough.
_OVERPRICED = 0.25  # of the value. Room that seems worth more shows a multiplier that is too high.
_NOISE_DEVIATIONS, _SIZE_ROUNDINGS = 4, 16  # by which an inequality that holds may seem violated


class Sensitivity(NamedTuple):
    """How each inequality c depends on the point.

    Attributes:
        response: The fall in c from a step along its own gradient, for each unit of stepsize.
        size: Σ|x_j·∂c/∂x_j|, a measure of c's terms in its own units.
        noise: The standard deviation of c over the keys.
        direction: The whitened gradient, of length 1.
    """

    response: jax.Array
    size: jax.Array
    noise: jax.Array
    direction: jax.Array


def _share_kept(geometry: Geometry, scale: jax.Array, x: jax.Array, g: jax.Array) -> jax.Array:
    """How much of a step's effect is left, measured by real steps: the set may cancel most."""
    gradient = geometry.problem.tangent(scale, g)
    reach = _PROBE_LENGTH * jnp.linalg.norm(x / scale)
    reach = jnp.where(reach > 0, reach, 1)
    move = gradient * floats.safe_divide(reach, jnp.linalg.norm(scale * gradient))
    step = functools.partial(geometry._replace(proximal=False).step, scale, x, stepsize=1.0)
    ends = jax.vmap(step)(jnp.stack([move, -move]))
    mirror, across = geometry.mirror, ends[0] - ends[1]
    if mirror is None:
        pull = across / scale**2
    else:
        pull = jnp.subtract(*(flat(mirror.gradient(geometry.problem.unravel(z))) for z in ends))
    return (pull * across).sum() / (2 * reach) ** 2


def sensitivity(
    geometry: Geometry,
    scale: jax.Array,
    factor: Factor,
    x: jax.Array,
    key: jax.Array,
    *,
    levels: jax.Array,
    interior: jax.Array,
    jacobian: jax.Array | None,
) -> Sensitivity:
    """The sensitivity at `x`. `jacobian`, if known, is from `FlatProblem.linearize`."""
    problem = geometry.problem
    num_draws = min(
        _DRAWS, math.ceil(_DRAWS_IN_ALL / len(levels) / _DRAWS_AT_ONCE) * _DRAWS_AT_ONCE
    )

    def on_one_draw(index: jax.Array, draw: jax.Array) -> tuple[jax.Array, ...]:
        if jacobian is None:
            sample = problem.draw(key, draw)
            level, gradient = jax.value_and_grad(lambda x: problem.evaluate(x, sample)[1][index])(x)
        else:
            level, gradient = jnp.zeros((), x.dtype), jacobian[1 + index]
        # At an inequality's own minimum the gradient is only rounding, which must set no price.
        effect = jnp.abs(gradient * (interior - x)).sum() / float(jnp.finfo(x.dtype).eps)
        gradient = jnp.where(effect > jnp.abs(levels[index]), gradient, 0)
        whitened = factor.whiten(gradient)
        response = (whitened**2).sum()
        if geometry.equalities is None:
            response *= _share_kept(geometry, scale, x, gradient)
        return response, jnp.abs(gradient * x).sum(), level, whitened

    def of_one(index: jax.Array) -> Sensitivity:
        on_draws = functools.partial(jax.vmap(on_one_draw, (None, 0)), index)
        if problem.noisy:
            found = jax.lax.map(on_draws, jnp.arange(num_draws).reshape(-1, _DRAWS_AT_ONCE))
            found = [jax.lax.collapse(part, 0, 2) for part in found]
        else:
            found = on_draws(jnp.arange(1))
        responses, sizes, levels, whitened = found
        direction = whitened.sum(0) / jnp.linalg.norm(whitened.sum(0))
        return Sensitivity(responses.mean(), sizes.mean(), levels.std(), direction)

    return jax.tree.map(jnp.nan_to_num, jax.lax.map(of_one, jnp.arange(len(levels))))


def raised_prices(prices: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Prices at which to judge a stage, given the multipliers of all its runs."""
    if not prices.size:
        return prices
    return jnp.nan_to_num(jnp.fmax(prices, _MARKUP * jnp.nanmedian(multipliers, axis=0)))


class Ascent(NamedTuple):
    """The rule for the multipliers during one stage.

    Attributes:
        margins: How far inside the inequalities to aim, so that they hold exactly.
        coupling: The divisor of the gains. It grows with parallel inequalities that are active.
    """

    sensitivity: Sensitivity
    prices: jax.Array
    margins: jax.Array
    coupling: jax.Array

    @classmethod
    def none(cls, empty: jax.Array) -> "Ascent":
        return cls(Sensitivity(empty, empty, empty, empty), empty, empty, empty)

    @classmethod
    def of(
        cls,
        sensitivity: Sensitivity,
        levels: jax.Array,
        multipliers: jax.Array,
        prices: jax.Array,
        *,
        slope: jax.Array,
        value: jax.Array,
        tol: jax.Array,
    ) -> "Ascent":
        """The rule at a point where the loss has this `value`, and this `slope` in the metric."""
        response, size, _, directions = sensitivity
        # A first price is a few times the multiplier at which one inequality cancels the slope.
        first = _FIRST_MARKUP * slope / jnp.sqrt(jnp.where(response > 0, response, 1))
        prices = jnp.where(prices > 0, prices, first)
        # A multiplier is 0 while its inequality is slack, which a wide margin would soon change.
        cost = jnp.maximum((multipliers * size).sum(), prices / _MARKUP * size)
        share = _MARGIN_COST * tol * jnp.where(cost > jnp.abs(value), jnp.abs(value) / cost, 1)
        margins = size * jnp.maximum(share, 2 * float(jnp.finfo(size.dtype).eps))
        active = (levels > 0) | (multipliers > _SLACK * prices)
        aligned = spectral_norm(jnp.where(active[:, None], directions, 0)) if len(size) > 1 else 0
        return cls(sensitivity, prices, margins, jnp.fmax(aligned**2 / _MOST_ALIGNED, 1))

    def uncertain(self, draws: jax.Array) -> jax.Array:
        """By how much the noise in a mean over so many draws may make each seem violated."""
        noise = self.sensitivity.noise
        return _NOISE_DEVIATIONS * noise / jnp.sqrt(draws.astype(noise.dtype))

    def unused(self, multipliers: jax.Array, levels: jax.Array) -> jax.Array:
        """What the room inside each inequality is worth at these multipliers. At best it is 0."""
        lost = _SIZE_ROUNDINGS * float(jnp.finfo(levels.dtype).eps) * self.sensitivity.size
        return multipliers * jnp.maximum(-levels - lost, 0)

    def following(
        self,
        prices: jax.Array,
        multipliers: jax.Array,
        *,
        levels: tuple[jax.Array, jax.Array],
        value: jax.Array,
        noisy: bool,
    ) -> tuple[jax.Array, jax.Array]:
        """The prices and the multipliers for the next stage.

        Prices follow the multipliers, but fall slowly, and not at all for a slack inequality. Steps
        that are too long to stay inside would raise both without end, so the best point has a say.

        Args:
            levels: The inequalities at the best point, before this stage and after it.
        """
        before, after = levels
        followed = jnp.maximum(_MARKUP * multipliers, prices / _MARKUP)
        prices = jnp.where(multipliers > _SLACK * prices, followed, prices)
        if noisy:  # Its steps are slow to mend a violation, at any price.
            enough = (before > 0) & (after < _MENDED * before)
            prices = jnp.where(enough, jnp.minimum(prices, self.prices), prices)
        overpriced = self.unused(multipliers, after) > _OVERPRICED * jnp.abs(value)
        multipliers = jnp.where(overpriced, multipliers / _MARKUP**2, multipliers)
        return jnp.where(
            overpriced, jnp.minimum(prices, self.prices) / _MARKUP, prices
        ), multipliers

    def step(
        self,
        slow: jax.Array,
        levels: jax.Array,
        stepsize: jax.Array,
        duration: jax.Array,
        *,
        noisy: bool,
    ) -> tuple[jax.Array, jax.Array]:
        """The next λ, and the multipliers for the next step."""
        if not slow.size:
            return slow, slow
        response, _, noise, _ = self.sensitivity
        gain = _SHARE / (stepsize * response * self.coupling)
        if noisy:
            # Noise in c does not fade near the solution. It must average out, and not be clipped.
            gain *= jnp.minimum(1, _SETTLINGS / (_SHARE * duration))
            gain = jnp.minimum(gain, self.prices / (2 * _MARKUP * noise))
        excess = levels + self.margins
        push = jnp.where(excess == 0, 0, gain * excess)
        applied = jnp.clip(slow + push, 0, self.prices)
        pace = jnp.minimum(_FASTEST_PACE, _SETTLINGS * self.coupling / duration)
        change = pace * (push if noisy else applied - slow)
        return jnp.clip(slow + change, 0, self.prices), applied

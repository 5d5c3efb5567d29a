"""Averaging rules: the weight of each iterate x_k in the average, x_0 included.

While every weight so far is zero, the average is the latest iterate.

>>> from ssmd_jax import averaging, stepsizes
>>> rule = averaging.inverse_stepsize(stepsizes.tseng(1.0))
>>> [float(rule.weight(k)) for k in (0, 2, 6)]
[1.0, 2.0, 4.0]
"""

from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from ssmd_jax import stepsizes
from ssmd_jax._core import checks, floats
from ssmd_jax._core.value import Number, Value

__all__ = ["Rule", "inverse_stepsize", "polynomial", "stepsize_weighted", "suffix", "uniform"]


@runtime_checkable
class Rule(Protocol):
    """Weights for the iterates.

    A rule whose weights would overflow may also define `forget(count)`: the share of the weight
    total to drop before x_k is added.
    """

    def weight(self, count: Number) -> jax.Array:
        """The weight, zero or more, of the iterate x_k with k = `count`."""


def _fixed_rule(name: str, stepsize: Any) -> stepsizes.Rule:
    rule = stepsizes.as_rule(stepsize)
    if not isinstance(rule, stepsizes.Rule):
        raise TypeError(
            f"{name} needs stepsizes that are known in advance, and this rule adapts to the "
            "gradients. Use averaging.polynomial."
        )
    return rule


class _InverseStepsize(Value):
    rule: stepsizes.Rule

    def weight(self, count: Number) -> jax.Array:
        return floats.safe_divide(1.0, floats.real(self.rule.at(count)))


def inverse_stepsize(stepsize: Any) -> Rule:
    """The paper's weights 1/α_k. Where a schedule is zero, as in a warm-up, the weight is zero."""
    return _InverseStepsize(_fixed_rule("inverse_stepsize", stepsize))


class _StepsizeWeighted(Value):
    rule: stepsizes.Rule

    def weight(self, count: Number) -> jax.Array:
        return floats.real(self.rule.at(count))


def stepsize_weighted(stepsize: Any) -> Rule:
    """The classical weights α_k, which favour the early iterates."""
    return _StepsizeWeighted(_fixed_rule("stepsize_weighted", stepsize))


class _Suffix(Value):
    start: Number

    def weight(self, count: Number) -> jax.Array:
        return floats.real(jnp.asarray(count, jnp.int32) >= jnp.asarray(self.start, jnp.int32))


def suffix(start: Number) -> Rule:
    """Equal weights from x_start on. Until then the average is the latest iterate."""
    rule = "a whole number from 0 to 2**31 - 1"
    checks.require("start", start, rule, lambda v: (v >= 0) & (v < 2**31) & (v == v.round()))
    checks.scalar("start", start)
    return _Suffix(start)


def uniform() -> Rule:
    """Equal weights: the plain mean of x_0, …, x_k."""
    return _Suffix(0)


class _Polynomial(Value):
    power: Number

    def weight(self, count: Number) -> jax.Array:
        return jnp.ones_like(floats.real(count))

    def forget(self, count: Number) -> jax.Array:
        """1 − (k/(k+1))^p, without cancellation."""
        growth = jnp.log1p(1 / jnp.maximum(floats.real(count), 1))
        return -jnp.expm1(-floats.real(self.power) * growth)


def polynomial(power: Number) -> Rule:
    """Weights (k+1)^`power`. A larger power forgets the start sooner.

    The weight total is kept in units of the latest weight, so no power overflows.
    """
    checks.nonnegative_scalar("power", power)
    return _Polynomial(power)

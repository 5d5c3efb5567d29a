"""Isotonic regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.isotonic import isotonic_regression

from ssmd_jax import sets

project = jax.jit(sets.Monotone().project)


@given(arrays(np.float32, 12, elements=st.integers(-3, 3) | st.floats(-4, 4, width=32)))
def test_it_agrees_with_scikit_learn(y):
    z = project(y)
    assert_allclose(z, isotonic_regression(y.astype(float)), atol=2e-6)
    assert (np.diff(z) >= 0).all()
    assert_array_equal(project(z), z)


def test_long_sequences_are_accurate_and_differentiate():
    ramp, noise = np.linspace(0, 1, 10**5), np.random.default_rng(0).normal(size=10**5)
    y = np.float32([100 + ramp + noise, -ramp, np.where(ramp < 1, ramp, -1e4)])
    z, pull_back = jax.vjp(project, y)
    assert_allclose(z, [isotonic_regression(row.astype(float)) for row in y], 1e-6, 2e-5)
    assert_allclose(pull_back(jnp.ones_like(z))[0], 1, rtol=2e-3)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_derivative_takes_block_means(jacobian):
    expected = [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]
    assert_array_equal(jacobian(project)(jnp.array([0.0, 3.0, 1.0])), expected)


@pytest.mark.parametrize("shape", [(0,), (1,), (0, 3), (3, 0), (3, 1)])
def test_a_sequence_may_be_short(shape):
    x = jnp.ones(shape, jnp.bfloat16)
    assert_array_equal(project(x), x, strict=True)
    assert sets.Monotone().contains(x)

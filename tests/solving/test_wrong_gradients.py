"""Whatever is wrong with the gradients, no gap understates and no miss is silent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import kl_div

import ssmd_jax as sj
from ssmd_jax import sets
from tests.solving.quick import quick_jit

pytestmark = pytest.mark.slow

COSTS, TARGET = np.array([1, 1.5, 2, 3]), np.array([0.5, -1.0, 2.0, 0.25])
SEEDS = st.integers(0, 2**31 - 1)


def rosen_suzuki(x):
    """The largest of their three constraints. XLA may get its gradient wrong by itself."""
    a, b, c, d = x
    first = a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8
    second = a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10
    return jnp.stack([first, second, 2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5]).max()


def flaky(x, factor):
    """`x`, with its derivative times `factor` at a fifth of all points, chosen by their last bits."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32)
    fixed = jax.lax.stop_gradient(x)
    wrong = jax.custom_jvp(lambda x, by: x)
    wrong.defjvp(lambda primals, tangents: (primals[0], tangents[0] * primals[1]))
    return fixed + (wrong(x, jnp.where(bits.sum() % 5 == 0, factor, 1)) - fixed)


def farthest(x):
    return jnp.abs(x - TARGET).max()


def pulled(x):
    return ((x - TARGET - 1) ** 2).sum() / 2


def as_an_accelerator(x):
    if jax.config.jax_default_matmul_precision == "highest":
        return x
    return jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=7)


# Each has its bounds and its optimum. The stack's is Clarabel's.
LOSSES = {
    "stack": (rosen_suzuki, -10, 10, -7.028141),
    "zero": (lambda x: farthest(flaky(x, 0.0)) + 1, -10, 10, 1),
    "infinite": (lambda x: farthest(flaky(x, np.inf)) + 1, -10, 10, 1),
    "partly zero": (lambda x: 2 * farthest(flaky(x, 0.0)) + pulled(x), -10, 10, 1.5),
    "one stopped": (lambda x: farthest(x.at[0].set(jax.lax.stop_gradient(x[0]))) + 1, -10, 10, 1),
    "all stopped": (lambda x: farthest(jax.lax.stop_gradient(x)) + 1, -10, 10, 1),
    "lower edge": (lambda x: kl_div(x, 0.25).sum() + COSTS @ x, 0, 1, 1 - np.exp(-COSTS).mean()),
    "upper edge": (lambda x: (kl_div(1 - x, 0.25) + COSTS * (1 - x)).sum(), 0, 1, 0.805966),
    "products": (lambda x: farthest(as_an_accelerator(x + 1e-3)) + 1e-2, -10, 10, 1e-2),
    "bfloat16": (lambda x: farthest(jax.lax.reduce_precision(x, 8, 7)) + 1, -10, 10, 1),
}


@quick_jit
def _solve(index, start, lower, upper, max_steps):
    def loss(x, key):
        return jax.lax.switch(index, [entry[0] for entry in LOSSES.values()], x)

    options = {"constraint": sets.Box(lower, upper), "exact": True, "max_steps": max_steps}
    return sj.solve(loss, start, key=jax.random.key(0), **options)


def solve(name, seed, max_steps=11_000):
    """The solution, once its gap is seen to be true, and how far it is above the optimum."""
    _, lower, upper, optimum = LOSSES[name]
    start = np.float32(3 * np.random.default_rng(seed).normal(size=4))
    solution = jax.device_get(_solve(list(LOSSES).index(name), start, lower, upper, max_steps))
    assert solution.value - solution.gap <= optimum + 1e-5 * abs(optimum)
    return solution, (solution.value - optimum) / abs(optimum)


@pytest.mark.parametrize(
    "name", ["stack", "zero", "infinite", "lower edge", "upper edge", "products"]
)
@settings(max_examples=4)
@given(seed=SEEDS)
def test_it_goes_on_to_the_optimum_with_no_warning(name, seed):
    solution, excess = solve(name, seed)
    assert abs(excess) <= 1e-3 and not solution.in_doubt


@pytest.mark.parametrize("name", ["partly zero", "one stopped", "all stopped", "bfloat16"])
@settings(max_examples=3)
@given(seed=SEEDS)
def test_it_ends_at_the_optimum_or_names_the_gradients(name, seed):
    solution, excess = solve(name, seed)
    assert excess <= 1e-3 or "g[g.argmax()]" in solution.warning


def test_the_cuts_that_pass_still_give_a_proof():
    solution, excess = solve("partly zero", seed=0)
    assert solution.converged and excess <= 1e-3


@settings(max_examples=60)
@given(st.sampled_from(list(LOSSES)), SEEDS, st.sampled_from([1, 20, 45, 200]))
def test_no_gap_understates_early_in_a_run(name, seed, max_steps):
    solution, excess = solve(name, seed, max_steps)
    assert solution.in_doubt or excess <= 1e-3

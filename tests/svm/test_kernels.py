"""The fused epochs against the generic optax chain, and the row layouts against NumPy."""

import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ssmd_jax as sj
from ssmd_jax.svm import _layout, _mirror
from ssmd_jax.svm._epochs import batch_order, batches_per_sweep, run_epochs, start_walk
from ssmd_jax.svm._problem import Model, Problem
from ssmd_jax.svm._solver import constant_policy
from tests.helpers import quick_jit
from tests.svm.problems import noisy, uneven_text

pytestmark = pytest.mark.usefixtures("x64")


def visits(count, size, seed, epochs):
    """The rows of each batch, in the order in which they are visited."""
    rows, batches = _layout.shuffle(count), -(-count // size)
    order = quick_jit(lambda epoch: batch_order(seed, epoch, batches)(np.arange(batches)))
    for epoch in range(epochs):
        assert sorted(order(epoch).tolist()) == list(range(batches))
        yield from (rows[i * size : (i + 1) * size] for i in order(epoch).tolist())


def hinge_gradient(X, y, rows, x, size):
    """For w followed by b. A short batch counts for its share of the rows."""
    extended = np.c_[X[rows], np.ones(len(rows))]
    return -(y[rows] * (y[rows] * (extended @ x) < 1)) @ extended * -(-len(y) // size) / len(y)


def run_chain(optimizer, X, y, l2, size, batches):
    x = np.zeros(X.shape[1] + 1)
    state, update = optimizer.init(x), quick_jit(optimizer.update)
    for rows in batches:
        gradient = hinge_gradient(X, y, rows, x, size) + l2 * np.r_[x[:-1], 0]
        updates, state = update(gradient, state, x)
        x = np.asarray(optax.apply_updates(x, updates))
    return sj.averaged_params(state)


def fitted_epochs(X, y, l2, stepsize, size, epochs, densify=None):
    with _layout.host_rows(X, size, densify) as (rows, order):
        problem = Problem(
            _layout.arrange(y[None] / len(y), order, rows.shape), np.array([l2]), True
        )

    @quick_jit
    def run(rows, problem):
        frame, _ = _mirror.fitted_frame(_mirror.measure(rows, True), problem.l2)
        policy = constant_policy(jax.numpy.array([stepsize]))
        walk = start_walk(rows, Model(np.zeros((1, rows.shape.width)), np.zeros(1)), policy)
        walk = run_epochs(rows, problem, frame, policy, walk, np.uint32(5), (0, epochs))
        return frame.leave(walk.average())

    model = run(rows, problem)
    return rows, np.r_[model.coef[0, : X.shape[1]], model.intercept]


def test_the_plain_method_is_the_papers_chain():
    X, y = noisy(100)
    fit = sj.svm.fit(
        X, y, l2=0.3, key=jax.random.key(5), method="plain", tol=0, max_epochs=5, batch_size=16
    )
    batches = visits(100, 16, np.uint32(5), 5)
    expected = run_chain(sj.ssmd(sj.stepsizes.tseng(0.3)), X, y, 0.3, 16, batches)
    np.testing.assert_allclose(np.r_[fit.coef, fit.intercept], expected, atol=1e-9)


def test_a_dense_stage_is_ssmd_in_the_fitted_mirror():
    X, y = noisy(100)
    X = X @ np.triu(np.ones((6, 6))) * np.arange(1, 7) + 10
    centre = np.r_[X.mean(0), 1]
    metric = np.pad(np.cov(X.T, bias=True) + 4 * 0.01 * np.eye(6), (0, 1)) + np.outer(
        centre, centre
    )
    optimizer = sj.ssmd(0.3, mirror=sj.mirrors.Quadratic(metric))
    expected = run_chain(optimizer, X, y, 0.01, 16, visits(100, 16, np.uint32(5), 3))
    np.testing.assert_allclose(fitted_epochs(X, y, 0.01, 0.3, 16, 3)[1], expected, atol=1e-9)


def test_a_sparse_stage_is_ssmd_with_the_penalty_split_off():
    X, y = uneven_text(700, 3000)
    l2, stepsize, size = 0.01, 0.004, 8
    rows, found = fitted_epochs(X, y, l2, stepsize, size, 2, densify=False)
    X, run = X.toarray(), int(batches_per_sweep(rows))
    assert run > 1
    mantissa, exponent = np.frexp(1 / np.r_[(X**2).mean(0) + 4 * l2, 1])
    metric = 2.0 ** ((mantissa < 0.75) - exponent)
    optimizer = sj.ssmd(stepsize, mirror=sj.mirrors.Quadratic(metric))
    update, batches = quick_jit(optimizer.update), list(visits(700, size, np.uint32(5), 2))
    x = np.zeros(3001)
    state, total = optimizer.init(x), np.zeros(3001)
    for epoch in (batches[:88], batches[88:]):
        for part in (epoch[start : start + run] for start in range(0, 88, run)):
            shrink = np.r_[np.exp(-len(part) / 2 * stepsize * l2 / metric[:-1]), 1]
            x = x * shrink
            for chosen in part:
                updates, state = update(hinge_gradient(X, y, chosen, x, size), state, x)
                x = x + np.asarray(updates)
            x = x * shrink
            total += len(part) * x
    np.testing.assert_allclose(found, total / (len(batches) + 1), atol=1e-9)

    unsplit = run_chain(optimizer, X, y, l2, size, batches)
    assert np.linalg.norm(found - unsplit) < 0.05 * np.linalg.norm(unsplit)


def test_empty_columns_change_a_sparse_stage_only_by_its_float32_rounding():
    X, y = uneven_text(700, 3000)
    wide = sparse.csr_matrix((X.data, X.indices, X.indptr), (700, 2**16))
    narrow, padded = (fitted_epochs(A, y, 0.01, 0.004, 32, 2, densify=False)[1] for A in (X, wide))
    np.testing.assert_allclose(np.r_[padded[:3000], padded[-1]], narrow, atol=1e-5)
    assert not padded[3000:-1].any()


@pytest.mark.parametrize("densify", [True, False])
def test_products_over_all_rows_and_over_some(densify):
    X, _ = uneven_text(300, 200)
    rng = np.random.default_rng(0)
    coef, mix, mask = rng.normal(size=(2, 200)), rng.normal(size=(2, 512)), rng.random(512) < 0.4
    with _layout.host_rows(X, None, densify) as (rows, order):
        X = np.pad(X.toarray()[order], ((0, 212), (0, 0)))

    @quick_jit
    def products(rows, coef, mix, mask):
        some = rows.products(coef, mix, rows.restrict(mask))
        return (
            rows.products(coef, mix),
            some,
            rows.take(jax.numpy.arange(300)),
            rows.column_sums()[1],
        )

    everything, some, taken, squares = products(rows, coef, mix, mask)
    for found, matrix in ((everything, X), (some, X * mask[:, None])):
        np.testing.assert_allclose(found[0], coef @ matrix.T, atol=1e-12)
        np.testing.assert_allclose(found[1], mix @ matrix, atol=1e-12)
    np.testing.assert_array_equal(taken, X[:300])
    np.testing.assert_allclose(squares, (X**2).sum(0))


@settings(max_examples=100)
@given(st.lists(st.integers(0, 20), min_size=1, max_size=6), st.sampled_from(["f8", "f4", "i1"]))
def test_windows_hold_every_entry_of_rows_of_any_length(lengths, dtype):
    rng = np.random.default_rng(0)
    X = np.stack([rng.permutation(np.arange(20) < n) * rng.integers(1, 9, 20) for n in lengths])
    with _layout.host_rows(sparse.csr_array(X.astype(dtype)), None, False) as (rows, order):
        held = np.zeros(X.shape)
        np.add.at(held, (np.asarray(rows.owners)[:, None], rows.columns), rows.values)
    np.testing.assert_array_equal(held, X[order])


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.csr_array])
def test_a_copy_on_several_threads_loses_no_row(form):
    X = np.random.default_rng(0).normal(size=(70_001, 32))
    with _layout.host_rows(form(X), None) as (rows, order):
        np.testing.assert_array_equal(np.asarray(rows.matrix)[: len(X)], X[order])

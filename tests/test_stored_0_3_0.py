"""What release 0.3.0 stored still opens. `stored/0_3_0.zip` is what `store` wrote there."""

import pickle
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from sklearn.datasets import load_iris

import ssmd_jax as sj
from ssmd_jax import losses, penalties, sets, svm
from tests.helpers import ROOT

KEY = jax.random.key(0)
START = {"w": np.array([[0.2, 0.3], [0.4, 0.1]], np.float32), "b": np.full((1, 2), 0.1, np.float32)}
X, SPECIES = load_iris(return_X_y=True)
OPTIMIZERS = {
    "simplex": sj.constrain(optax.adam(0.05), sets.Simplex()),
    "product": sj.constrain(optax.adam(0.05), sets.Product({"w": sets.Box(0.0, 0.35), "b": None})),
    "spectral": sj.constrain(optax.sgd(0.1, momentum=0.9), sets.SpectralBall(0.5)),
    "lasso": sj.ssmd(0.05, preconditioner=optax.scale_by_adam(), penalty=penalties.L1(0.1)),
    "groups": sj.ssmd(
        0.05, preconditioner=optax.scale_by_adam(), penalty=penalties.GroupLasso(0.1, axis=0)
    ),
}
SOLUTIONS = {
    "lasso": [[0.95, 0.75], [-0.95, 0]],
    "groups": [[1 - 0.05 / 2**0.5, 0.75], [0.05 / 2**0.5 - 1, 0]],
}


def loss(params, key):
    return jnp.sum((params["w"] - jnp.array([[1.0, 0.8], [-1.0, 0.0]])) ** 2) + params["b"].sum()


def resumable(name, folder, num_steps):
    options = {"key": KEY, "directory": folder / name, "save_every": 3}
    return sj.minimize_resumable(loss, START, OPTIMIZERS[name], num_steps=num_steps, **options)


def resumable_network(folder, num_steps):
    """Release 0.3.0 gave the batch statistics to the optimizer, which has moments for them."""

    def error(model, key):
        return jnp.sum((model(X[:, :2]) - X[:, 2:]) ** 2)

    model = nnx.BatchNorm(2, rngs=nnx.Rngs(0))
    optimizer = optax.chain(optax.adam(0.1), sj.average_iterates(sj.averaging.uniform()))
    options = {"key": KEY, "directory": folder / "network", "save_every": 3}
    return sj.minimize_resumable(error, model, optimizer, num_steps=num_steps, **options)


def weights_of(result):
    return [[model.scale[...], model.bias[...]] for model in (result.params, result.average)]


def make_sets():
    return [sets.SpectralBall(0.5), sets.NuclearBall(0.5)]


def store(folder):
    results = {
        name: [sj.minimize(loss, START, optimizer, key=KEY, num_steps=n) for n in (3, 6)]
        for name, optimizer in OPTIMIZERS.items()
    }
    arrays = {
        "results": results,
        "network": weights_of(resumable_network(folder / "whole", 6)),
        "fit": svm.fit(X, SPECIES, loss=losses.Multinomial(), num_classes=3, l2=1e-2, key=KEY),
        "projections": [each.project(START) for each in make_sets()],
    }
    shutil.rmtree(folder / "whole")
    (folder / "pickle").write_bytes(pickle.dumps({"sets": make_sets(), **jax.device_get(arrays)}))
    resumable_network(folder, 3)
    resumable("product", folder, 3)


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "0_3_0.zip", tmp_path)
    return pickle.loads((tmp_path / "pickle").read_bytes())


def test_stored_sets_are_the_same_sets(stored):
    chex.assert_trees_all_equal(stored["sets"], make_sets())
    projections = [each.project(START) for each in stored["sets"]]
    chex.assert_trees_all_close(projections, stored["projections"], atol=1e-6)


def test_a_stored_fit_of_many_classes_predicts(stored):
    assert np.mean(stored["fit"].decision_function(X).argmax(-1) == SPECIES) > 0.95


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_stored_result_goes_on(stored, name):
    three, six = stored["results"][name]
    rest = sj.minimize(
        loss, three.params, OPTIMIZERS[name], key=KEY, num_steps=3, state=three.state
    )
    chex.assert_trees_all_equal_structs(rest, six)
    # With a penalty the path is another one, so there the end is compared.
    if name not in SOLUTIONS:
        chex.assert_trees_all_close(rest[:2], six[:2], atol=1e-6)
        return
    end = sj.minimize(
        loss, three.params, OPTIMIZERS[name], key=KEY, num_steps=300, state=three.state
    )
    np.testing.assert_allclose(end.params["w"], SOLUTIONS[name], atol=1e-3)


def test_a_checkpoint_goes_on_as_it_did(stored, tmp_path):
    six = stored["results"]["product"][1]
    chex.assert_trees_all_close(resumable("product", tmp_path, 6)[:2], six[:2], atol=1e-6)


def test_a_checkpoint_with_moments_for_batch_statistics_goes_on(stored, tmp_path):
    resumed = resumable_network(tmp_path, 6)
    chex.assert_trees_all_close(weights_of(resumed), stored["network"], atol=1e-5)


def store_solutions(path):
    """`stored/0_3_0_solutions.pickle` is what this wrote there."""

    def nearest(least):
        options = {"key": KEY, "constraint": sets.Box(-2.0, 2.0), "exact": True}
        limits = lambda x, key: jnp.array([x.sum() - 1, least - x.sum()])  # noqa: E731
        return sj.solve(lambda x, key: x @ x, jnp.zeros(2), inequalities=limits, **options)

    both = jax.device_get(jax.jit(jax.vmap(nearest))(jnp.array([0.5, 2.0])))
    solved, violated = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))
    doubts = [type(solved.status)(np.int32(1), np.int32(doubt)) for doubt in range(1, 7)]
    path.write_bytes(pickle.dumps([solved, violated, *(solved._replace(status=s) for s in doubts)]))


def test_stored_solutions_keep_their_status_and_their_doubt():
    path = ROOT / "tests" / "stored" / "0_3_0_solutions.pickle"
    solved, violated, *doubtful = pickle.loads(path.read_bytes())
    assert solved.status == "certified" and solved.warning is None
    np.testing.assert_allclose(solved.params, 0.25, rtol=1e-2)
    assert violated.in_doubt and "may have no solution" in violated.warning
    causes = "violated", "below a tangent", "contradict", "may be left", "rounding", "a gap of"
    for solution, cause in zip(doubtful, causes, strict=True):
        assert solution.in_doubt and cause in solution.warning

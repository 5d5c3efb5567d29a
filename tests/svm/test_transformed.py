"""`svm.fit` under `jit` and `vmap`, and over a mesh."""

import jax
import numpy as np
from jax.experimental import sparse as jax_sparse

from ssmd_jax import svm
from tests.helpers import quick_jit, run_python
from tests.svm.problems import assert_certified, noisy, uneven_text

KEY = jax.random.key(0)


def pick(fit, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], fit)


def test_each_of_a_grid_of_keys_and_penalties_equals_its_own_run(strict):
    X, y = noisy()
    X, keys = X.astype(np.float32), jax.random.split(KEY, 2)
    l2 = np.float32([1e-3, 1e-1, -1.0])

    @quick_jit
    def grid(X, y, keys, l2):
        return jax.vmap(lambda key: jax.vmap(lambda l2: svm.fit(X, y, l2=l2, key=key))(l2))(keys)

    fits = grid(X, y, keys, l2)
    for i, j in np.ndindex(2, 2):
        alone = svm.fit(X, y, l2=l2[j], key=keys[i])
        assert_certified(pick(fits, (i, j)), X, y, float(l2[j]))
        np.testing.assert_allclose(fits.coef[i, j], alone.coef, atol=1e-5)
        assert fits.num_epochs[i, j] == alone.num_epochs

    # What cannot be refused under jit must not look like an answer.
    X[3, 2] = np.nan
    for spoiled in (pick(fits, np.s_[:, 2]), grid(X, y, keys, l2)):
        assert np.isnan(spoiled.coef).all()
        assert np.isnan(spoiled.dual_gap).all()
        assert not spoiled.converged.any()


def test_a_traced_sparse_matrix_with_repeated_entries():
    X, y = uneven_text(120, 60)
    X = X.astype(np.float32)
    entries = X.tocoo()
    places = np.tile(np.c_[entries.row, entries.col][::-1], (2, 1))
    matrix = jax_sparse.BCOO((np.tile(entries.data[::-1] / 2, 2), places), shape=X.shape)
    fit = quick_jit(lambda X: svm.fit(X, y, l2=1e-2, key=KEY))(matrix)
    assert_certified(fit, X, y, 1e-2)


ON_A_MESH = """
import re, jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from ssmd_jax import svm
from tests.svm.problems import assert_certified, noisy

X, y = noisy(600)
X, y = X[np.argsort(y)].astype(np.float32), np.sort(y)  # A device may hold one class only.
mesh, key = jax.make_mesh((3,), ("rows",)), jax.random.key(0)
spread = jax.device_put(X, NamedSharding(mesh, PartitionSpec("rows")))
fit = jax.jit(lambda X: svm.fit(X, y, l2=1e-3, key=key, mesh=mesh)).lower(spread).compile()
assert_certified(fit(spread), X, y, 1e-3)
print(sorted(set(re.findall(r"all-(reduce|gather|to-all)", fit.as_text()))))
assert_certified(svm.fit(X[:599], y[:599], l2=1e-3, key=key, mesh=mesh), X[:599], y[:599], 1e-3)
"""


def test_rows_on_several_devices_stay_there():
    flags = "--xla_force_host_platform_device_count=3 --xla_backend_optimization_level=0"
    assert run_python("-c", ON_A_MESH, XLA_FLAGS=flags).strip() == "['reduce']"

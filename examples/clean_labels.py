"""Find wrong labels by gradient descent on the weights of the rows, and tune λ along with them.

A quarter of the training labels are flipped. The loss on a small clean set is differentiated
through the fit, so Adam learns which rows to distrust.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

from ssmd_jax import losses, svm

images, digits = load_digits(return_X_y=True)
rows = np.random.default_rng(0).permutation(np.flatnonzero((digits == 3) | (digits == 8)))
X, y = jnp.asarray(images[rows] / 16), jnp.where(digits[rows] == 8, 1, -1)
train, clean, test = slice(0, 160), slice(160, 220), slice(220, None)
flipped = np.arange(160) % 4 == 0
noisy = jnp.where(flipped, -y[train], y[train])


def fit(settings):
    weights, l2 = jax.nn.sigmoid(settings["trust"]), jnp.exp(settings["log_l2"])
    options = {"loss": losses.Logistic(), "key": jax.random.key(0)}
    return svm.fit(X[train], noisy, l2=l2, sample_weight=weights, **options)


def clean_loss(settings):
    return losses.Logistic().value(y[clean], fit(settings).decision_function(X[clean])).mean()


def accuracy(settings):
    return jnp.mean(y[test] * fit(settings).decision_function(X[test]) > 0)


optimizer = optax.adam(0.3)


@jax.jit
def step(settings, state):
    updates, state = optimizer.update(jax.grad(clean_loss)(settings), state)
    return optax.apply_updates(settings, updates), state


first = settings = {"trust": jnp.zeros(160), "log_l2": jnp.log(jnp.float32(1e-3))}
state = optimizer.init(settings)
for _ in range(20):
    settings, state = step(settings, state)

before, after, distrusted = accuracy(first), accuracy(settings), settings["trust"] < 0
print(f"test accuracy before and after: {before:.3f} {after:.3f}")
print(f"share of the wrong labels that are distrusted: {distrusted[flipped].mean():.2f}")
print(f"share of the right labels that are distrusted: {distrusted[~flipped].mean():.2f}")
print(f"λ: {jnp.exp(settings['log_l2']):.2g}")
assert after > max(0.93, before + 0.1)
assert distrusted[flipped].mean() > 0.8 and distrusted[~flipped].mean() < 0.3

"""Is a classifier better than chance? A permutation test as one `jit` around two `vmap`s.

Forty handwritten threes and forty eights, with 64 pixels each. Each labelling is scored by
five-fold cross-validation, in which a held-out row has the weight zero, so all fits share X.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

from ssmd_jax import svm

FOLDS, SHUFFLES = 5, 199

images, digits = load_digits(return_X_y=True)
rows = np.concatenate([np.flatnonzero(digits == digit)[:40] for digit in (3, 8)])
X, y = jnp.asarray(images[rows] / 16), jnp.asarray(digits[rows] == 8)


@jax.jit
def cross_validate(X, y, key):
    """The accuracy of the true labels and then of each shuffle, and all the fits."""
    shuffled = jax.random.permutation(key, jnp.tile(y, (SHUFFLES, 1)), axis=1, independent=True)
    held_out = jnp.arange(len(y)) % FOLDS == jnp.arange(FOLDS)[:, None]

    def one_fold(labels, held_out):
        fit = svm.fit(X, labels, l2=0.05, sample_weight=~held_out, key=key)
        return jnp.sum(held_out & ((X @ fit.coef + fit.intercept > 0) == labels)), fit

    every_fold = jax.vmap(one_fold, (None, 0))
    right, fits = jax.vmap(every_fold, (0, None))(jnp.vstack([y, shuffled]), held_out)
    return right.sum(1) / len(y), fits


accuracies, fits = cross_validate(X, y, jax.random.key(0))
p_value = jnp.mean(accuracies >= accuracies[0])
print(f"certified fits on the {fits.backend} backend: {fits.converged.sum()}")
print(f"accuracy: {accuracies[0]:.3f}")
print(f"mean accuracy by chance: {accuracies[1:].mean():.3f}")
print(f"p-value: {p_value:.3f}")
assert fits.converged.all()
assert p_value < 0.01 and abs(accuracies[1:].mean() - 0.5) < 0.03

"""Bootstrap intervals for the weights of an SVM, as one `jit` around a `vmap` over seeds.

    python examples/bootstrap.py [--plot FILE]

Each seed draws the rows with replacement. The counts are the sample weights, so all fits share X.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from ssmd_jax import svm

SEEDS, L2 = 500, 1e-2

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--plot", metavar="FILE", default="bootstrap.png", help="where the plot goes")
plot = parser.parse_args().plot

data = load_breast_cancer()
X, malignant = jnp.asarray(scale(data.data)), jnp.asarray(data.target == 0)


@jax.jit
@jax.vmap
def resampled_fit(key):
    counts = jnp.bincount(jax.random.randint(key, (len(X),), 0, len(X)), length=len(X))
    return svm.fit(X, malignant, l2=L2, sample_weight=counts, key=key)


whole = svm.fit(X, malignant, l2=L2, key=jax.random.key(0))
fits = resampled_fit(jax.random.split(jax.random.key(1), SEEDS))
coef, (low, high) = np.asarray(whole.coef), np.percentile(fits.coef, [2.5, 97.5], axis=0)
clear = (low > 0) | (high < 0)
print(f"certified fits on the {fits.backend} backend: {fits.converged.sum()}")
print(f"weights whose interval leaves out zero: {clear.sum()}")
assert fits.converged.all() and np.all((low < coef) & (coef < high))


def draw(path):
    import matplotlib.pyplot as plt

    order, places = np.argsort(coef), np.arange(len(coef))
    colours = np.where(clear[order], "tab:blue", "tab:gray")
    figure, axes = plt.subplots(figsize=(6.5, 7), layout="constrained")
    axes.axvline(0, color="black", lw=0.8)
    axes.hlines(places, low[order], high[order], colours)
    axes.scatter(coef[order], places, 16, colours)
    axes.set_yticks(places, data.feature_names[order])
    axes.set(title=f"95% intervals from {SEEDS} resamples", xlabel="Weight towards malignant")
    figure.savefig(path, dpi=110)


draw(plot)

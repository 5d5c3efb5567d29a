"""A Flax network whose rate of positive decisions may differ by 0.05 between two groups.

The rate has no gradient. So a smooth stand-in is priced, and the exact rate sets the price.

python examples/parity.py    # needs flax and matplotlib
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx

import ssmd_jax as sj

LIMIT, STEPS = 0.05, 4000

rng = np.random.default_rng(0)
group = rng.choice([-1.0, 1.0], 4000)
X = rng.standard_normal((4000, 6)) + np.outer(group, [0.6, 0, 0, 0, 0, 1])
y = X[:, 0] + X[:, 1] * X[:, 2] + 0.3 * rng.standard_normal(4000) > 0
shares = np.where(group > 0, 1 / np.mean(group > 0), -1 / np.mean(group < 0))


def network(key):
    rngs = nnx.Rngs(key)
    return nnx.Sequential(nnx.Linear(6, 16, rngs=rngs), nnx.tanh, nnx.Linear(16, 1, rngs=rngs))


def loss(model, key, X, y, shares):
    return optax.sigmoid_binary_cross_entropy(model(X)[:, 0], y).mean()


def gap(decisions, shares):
    """The rate in one group minus that in the other."""
    return jnp.mean(shares * (decisions - 0.5))


def levels(model, key, X, y, shares):
    scores = model(X)[:, 0]
    smooth, exact = gap(nnx.sigmoid(4 * scores), shares), gap(scores > 0, shares)
    difference = smooth + jax.lax.stop_gradient(exact - smooth)
    return jnp.array([difference - LIMIT, -difference - LIMIT])


def monitor(snapshot):
    X, y, shares = snapshot.args
    decisions = snapshot.average(X)[:, 0] > 0
    return gap(decisions, shares), jnp.mean(decisions == y)


adam = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
optimizer = optax.chain(adam, sj.average_iterates(sj.averaging.polynomial(8)))
options = {"key": jax.random.key(0), "num_steps": STEPS, "args": (X, y, shares), "batch_size": 200}
options |= {"monitor": monitor, "record_every": 50}
free = sj.minimize(loss, network, optimizer, **options)
limited = sj.minimize(loss, network, optimizer, inequalities=levels, **options)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for name, result in (("free", free), ("limited", limited)):
    gaps, accuracies = result.history
    print(f"gap and accuracy, {name}: {gaps[-1]:.3f}, {accuracies[-1]:.3f}")
    for ax, values in zip(axes, result.history, strict=True):
        ax.plot(result.steps, values, label=name)
axes[0].axhline(LIMIT, color="black", linestyle=":", label="limit")
axes[0].set(xlabel="steps", ylabel="gap between the groups' rates")
axes[1].set(xlabel="steps", ylabel="accuracy")
axes[0].legend()
figure.savefig("parity.png")

assert free.history[0][-1] > 4 * LIMIT and abs(limited.history[0][-1] - LIMIT) < 0.01
assert limited.history[1][-1] > 0.75

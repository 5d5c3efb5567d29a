"""Learn the length scale of an RBF kernel for each feature, by gradient descent through the fit.

The class changes quickly along the first feature and slowly along the second, so no single width
suits both. The loss on held-out rows is differentiated through the fit and the kernel's features.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

from ssmd_jax import losses, svm

X = np.random.default_rng(0).uniform(-3, 3, (1300, 2)).astype(np.float32)
y = np.where(np.sin(4 * X[:, 0]) > X[:, 1] / 5, 1, -1)
train, held_out, test = slice(0, 150), slice(150, 300), slice(300, None)


def kernel(rows, log_scales):
    apart = (rows[:, None] - X[train]) / jnp.exp(log_scales)
    return jnp.exp(-(apart**2).sum(-1) / 2)


@jax.jit
def scores(log_scales, rows):
    K = kernel(X[train], log_scales)
    features, loss = svm.kernel_features(K), losses.SquaredHinge()
    fit = svm.fit(features.transform(K), y[train], l2=1e-3, loss=loss, key=jax.random.key(0))
    return fit.decision_function(features.transform(kernel(rows, log_scales)))


def held_out_loss(log_scales):
    return losses.SquaredHinge().value(y[held_out], scores(log_scales, X[held_out])).mean()


optimizer = optax.adam(0.1)


@jax.jit
def step(log_scales, state):
    updates, state = optimizer.update(jax.grad(held_out_loss)(log_scales), state)
    return optax.apply_updates(log_scales, updates), state


first = learnt = jnp.zeros(2)
state = optimizer.init(first)
for _ in range(40):
    learnt, state = step(learnt, state)

figure, panels = plt.subplots(1, 2, figsize=(9, 4.4), sharey=True, layout="constrained")
grid, accuracies = np.stack(np.meshgrid(*[np.linspace(-3, 3, 120)] * 2), -1), []
for panel, name, log_scales in zip(panels, ("Before", "After"), (first, learnt), strict=True):
    accuracies.append(np.mean(y[test] * scores(log_scales, X[test]) > 0))
    sides = scores(log_scales, grid.reshape(-1, 2)).reshape(grid.shape[:2])
    panel.contourf(*grid.transpose(2, 0, 1), sides, [-99, 0, 99], colors=["#dbe6f6", "#fbe3d0"])
    panel.scatter(*X[train].T, c=np.where(y[train] > 0, "tab:orange", "tab:blue"), s=14)
    scales = "{:.2f} and {:.2f}".format(*np.exp(log_scales))
    panel.set(title=f"{name}: scales {scales}, {accuracies[-1]:.0%} right", xlabel="First feature")
panels[0].set_ylabel("Second feature")
figure.savefig("kernel_length_scales.png", dpi=120)

print("length scales: {:.2f} {:.2f}".format(*np.exp(learnt)))
print("test accuracy before and after: {:.3f} {:.3f}".format(*accuracies))
assert learnt[1] > learnt[0] + 1 and accuracies[1] > max(0.9, accuracies[0] + 0.1)

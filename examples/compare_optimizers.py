"""SSMD, Adam and Lion on handwritten digits, over rates and seeds.

python examples/compare_optimizers.py    # needs the extras sklearn and study
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import ssmd_jax as sj

STEPS = 1000


def init(key):
    shapes = (64, 32), (32, 10)
    return [
        (jax.random.normal(own, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for own, shape in zip(jax.random.split(key), shapes, strict=True)
    ]


def logits(params, X):
    (first, bias), (second, intercept) = params
    return jax.nn.relu(X @ first + bias) @ second + intercept


def loss(params, key, X, y):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, X), y).mean()


def run(key, train, test, *, optimizer, rate):
    def monitor(snapshot):
        wrong = logits(snapshot.average, test[0]).argmax(axis=1) != test[1]
        return snapshot.loss, wrong.mean()

    options = {"num_steps": STEPS, "batch_size": 32, "monitor": monitor, "record_every": 25}
    result = sj.minimize(loss, init, optimizer(rate), key=key, args=train, **options)
    losses, errors = result.history
    # The error of a network that has diverged is still a number, so mark it as failed.
    error = jnp.where(jnp.isfinite(losses[-1]), errors[-1], jnp.nan)
    return {"training loss": losses, "test error": error, "steps": result.steps}


def ssmd(rate):
    """Its stepsize falls as 1/√k, so it starts higher."""
    return sj.ssmd(sj.stepsizes.inverse_sqrt(300 * rate))


OPTIMIZERS = {
    "ssmd": ssmd,
    "adam": lambda rate: optax.adam(optax.cosine_decay_schedule(rate, STEPS)),
    "lion": lambda rate: optax.lion(optax.cosine_decay_schedule(rate, STEPS)),
}

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X / 16, y, random_state=0)
found = sj.study(
    run,
    {"optimizer": OPTIMIZERS, "rate": [3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1]},
    key=jax.random.key(0),
    num_seeds=8,
    args=((X_train, y_train), (X_test, y_test)),
)
table = found.table("test error")
print(table)

best = {name: found.best("test error", where={"optimizer": name}) for name in OPTIMIZERS}
for name, setting in best.items():
    error = table.mean[found.settings.index(setting)]
    print(f"best rate and test error of {name}: {setting['rate']:g}, {error:.4f}")
    assert error < 0.05
for name in ("adam", "lion"):
    mean, lower, upper = found.compare("test error", best["ssmd"], best[name])
    print(f"ssmd minus {name}, with its interval: {mean:.4f} [{lower:.4f}, {upper:.4f}]")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
found.plot("test error", ax=left)
found.plot("training loss", settings=list(best.values()), ax=right)
figure.savefig("optimizers.png")

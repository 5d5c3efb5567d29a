"""A Flax network trained by Muon, with every neuron's weights in a ball, beside a plain projection.

    python examples/muon_with_a_norm_limit.py [--plot FILE]

Both runs keep the limit. Only `constrain` ends at a minimum, since Muon mixes the entries of the
gradient. Needs `pip install flax`.
"""

import argparse

import jax
import jax.numpy as jnp
import optax
from flax import linen
from sklearn.datasets import load_digits

import ssmd_jax as sj

STEPS, BATCH = 1500, 128

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--plot", metavar="FILE", default="muon.png", help="where the plot goes")
plot = parser.parse_args().plot

pixels, digits = map(jnp.asarray, load_digits(return_X_y=True))
network = linen.Sequential([linen.Dense(32), linen.tanh, linen.Dense(10)])
start = network.init(jax.random.key(0), pixels[:1])
limit = sj.sets.Product.matching(start, {"*/kernel": sj.sets.L2Ball(1.0, axis=0)})


def cross_entropy(params, rows=slice(None)):
    logits = network.apply(params, pixels[rows] / 16)
    return optax.softmax_cross_entropy_with_integer_labels(logits, digits[rows]).mean()


def batch_loss(params, key):
    return cross_entropy(params, jax.random.randint(key, (BATCH,), 0, len(digits)))


muon = optax.contrib.muon(optax.cosine_decay_schedule(0.02, STEPS))
optimizers = {
    "constrain": sj.constrain(muon, limit),
    "plain projection": optax.chain(muon, sj.project(limit)),
}
options = {
    "key": jax.random.key(1),
    "num_steps": STEPS,
    "record": cross_entropy,
    "record_every": 10,
}
runs = {name: sj.minimize(batch_loss, start, o, **options) for name, o in optimizers.items()}
for name, run in runs.items():
    print(f"final loss with {name}: {run.history[-1]:.3f}")
    assert limit.contains(run.params)
assert runs["constrain"].history[-1] < 0.9 * runs["plain projection"].history[-1]


def draw(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for name, run in runs.items():
        axes.plot(run.steps, run.history, label=name)
    axes.set(title="Muon on digits, with columns of norm at most 1", xlabel="Step")
    axes.set(ylabel="Cross-entropy on all rows", ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


draw(plot)

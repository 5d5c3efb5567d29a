"""A Flax network trained through an SVM head, on few-shot episodes of handwritten digits.

An episode has two examples of each of five digits. The head is fitted to their embeddings, and its
loss on other examples is differentiated through that fit. Needs `pip install flax`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

from ssmd_jax import losses, svm

WAYS, SHOTS, QUERIES = 5, 2, 8

images, digits = load_digits(return_X_y=True)
rng, held_out = np.random.default_rng(0), np.arange(len(digits)) % 3 == 0


def episodes(count, allowed):
    """Images of the shape (episodes, examples of a digit, digits, pixels)."""
    pools = [np.flatnonzero(allowed & (digits == digit)) for digit in range(10)]
    chosen = [
        [rng.choice(pools[digit], SHOTS + QUERIES, False) for digit in rng.permutation(10)[:WAYS]]
        for _ in range(count)
    ]
    return jnp.asarray(images[np.swapaxes(chosen, 1, 2)] / 16)


def query_scores(embedded):
    """Those of one episode, from a head that is fitted to its first examples."""
    support, queries = (jnp.concatenate(part) for part in (embedded[:SHOTS], embedded[SHOTS:]))
    labels, loss = np.tile(np.arange(WAYS), SHOTS), losses.CrammerSinger()
    head = svm.fit(support, labels, l2=0.01, loss=loss, num_classes=WAYS, key=jax.random.key(0))
    return head.decision_function(queries)


def loss_and_accuracy(network, batch):
    scores, labels = jax.vmap(query_scores)(network(batch)), jnp.tile(jnp.arange(WAYS), QUERIES)
    loss = jax.vmap(losses.Multinomial().value, (None, 0))(labels, 4 * scores).mean()
    return loss, jnp.mean(scores.argmax(-1) == labels[None])


@nnx.jit
def step(network, optimizer, batch):
    gradient, _ = nnx.grad(loss_and_accuracy, has_aux=True)(network, batch)
    optimizer.update(network, gradient)


rngs = nnx.Rngs(0)
network = nnx.Sequential(nnx.Linear(64, 64, rngs=rngs), nnx.relu, nnx.Linear(64, 16, rngs=rngs))
optimizer = nnx.Optimizer(network, optax.adam(1e-2), wrt=nnx.Param)
test, evaluate = episodes(50, held_out), nnx.jit(loss_and_accuracy)

before = evaluate(network, test)[1]
for _ in range(50):
    step(network, optimizer, episodes(4, ~held_out))
after, on_pixels = evaluate(network, test)[1], loss_and_accuracy(lambda pixels: pixels, test)[1]

print(f"accuracy on the pixels: {on_pixels:.3f}")
print(f"accuracy before and after training: {before:.3f} {after:.3f}")
assert after > max(0.92, on_pixels + 0.05)

"""Remove whole neurons from a network for handwritten digits, with AdamW and a group lasso.

python examples/prune.py    # needs flax, scikit-learn and matplotlib
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import ssmd_jax as sj

WIDTH, STEPS = 128, 4000


class Network(nnx.Module):
    def __init__(self, rngs):
        self.hidden, self.head = nnx.Linear(64, WIDTH, rngs=rngs), nnx.Linear(WIDTH, 10, rngs=rngs)

    def __call__(self, X):
        return self.head(nnx.relu(self.hidden(X)))


def loss(model, key, X, y):
    return optax.softmax_cross_entropy_with_integer_labels(model(X), y).mean()


def in_use(model):
    return model.head.kernel[...].any(axis=1)


X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X / 16, y, random_state=0)
model = Network(nnx.Rngs(0))
# A group is all the weights that enter one neuron, or all that leave it.
groups = {
    "hidden/kernel": sj.penalties.GroupLasso(0.003, axis=0),
    "head/kernel": sj.penalties.GroupLasso(0.003, axis=1),
}
adamw = optax.adamw(optax.cosine_decay_schedule(0.01, STEPS))
result = sj.minimize(
    loss,
    model,
    sj.constrain(adamw, penalty=sj.penalties.matching(model, groups)),
    key=jax.random.key(0),
    num_steps=STEPS,
    args=(X_train, y_train),
    batch_size=64,
    record=lambda model: in_use(model).sum(),
    record_every=50,
)

trained, kept = result.params, in_use(result.params)
hidden = nnx.relu(X_test @ trained.hidden.kernel[:, kept] + trained.hidden.bias[kept])
logits = hidden @ trained.head.kernel[kept] + trained.head.bias
accuracy = jnp.mean(logits.argmax(axis=1) == y_test)
print(f"neurons before and after: {WIDTH}, {kept.sum()}")
print(f"test accuracy without the others: {accuracy:.3f}")
assert jnp.allclose(logits, trained(X_test), atol=1e-4)
assert kept.sum() < WIDTH / 4 and accuracy > 0.95

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(result.steps, result.history)
left.set(xlabel="steps", ylabel="neurons in use", ylim=(0, None))
right.bar(range(WIDTH), jnp.linalg.norm(trained.head.kernel[...], axis=1), width=1)
right.set(xlabel="neuron", ylabel="norm of its outgoing weights")
figure.savefig("prune.png")

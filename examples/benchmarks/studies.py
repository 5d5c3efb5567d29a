"""`study` beside the ways to run many seeds by hand, and shuffled epochs beside random rows."""

import functools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import problems
from footprint import resident
from measure import race, row, seconds, show, table, times

import ssmd_jax as sj

KEY = jax.random.key(0)
RATES = [0.003, 0.01, 0.03, 0.1]


@functools.cache
def letters():
    """The name of the data, its features from −1 to 1, and its classes from 0 to 25."""
    if data := problems.public("letter.csv"):
        X, y = data[0] / 7.5 - 1, np.unique(data[1], return_inverse=True)[1]
        return "letter.csv", jnp.asarray(X, jnp.float32), jnp.asarray(y, jnp.int32)
    return "Dense 20,000 × 16", *generated(20_000)


def generated(rows):
    X = jax.random.uniform(KEY, (rows, 16), minval=-1)
    return X, (X @ jax.random.normal(KEY, (16, 26))).argmax(axis=1)


def hinge(w, key, X, y):
    return jnp.maximum(1 - jnp.where(y < 13, 1, -1) * (X @ w), 0).mean()


def linear(key, X, y, *, rate, steps, batch_size):
    optimizer = sj.ssmd(sj.stepsizes.inverse_sqrt(10 * rate))
    options = {"key": key, "num_steps": steps, "args": (X, y), "batch_size": batch_size}
    start = jax.random.normal(key, (16,)) / 10
    return hinge(sj.minimize(hinge, start, optimizer, **options).average, key, X, y)


def cross_entropy(params, key, X, y):
    (first, bias), (second, intercept) = params
    logits = jax.nn.relu(X @ first + bias) @ second + intercept
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def network(key, X, y, *, rate, steps, width):
    start = [
        (jax.random.normal(own, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for own, shape in zip(jax.random.split(key), [(16, width), (width, 26)], strict=True)
    ]
    options = {"key": key, "num_steps": steps, "args": (X, y), "batch_size": 64}
    result = sj.minimize(cross_entropy, start, optax.adam(rate / 10), **options)
    return cross_entropy(result.params, key, X[:2000], y[:2000])


def bootstrap(key, X, y, *, rate):
    rows = jax.random.randint(key, (300,), 0, len(y))
    return sj.svm.fit(X[rows], y[rows] < 13, l2=rate, key=key).objective


def jobs(shrink):
    few, many = 300 // shrink, 2000 // shrink
    yield "SSMD on a hinge loss", functools.partial(linear, steps=many, batch_size=32)
    yield "Adam on an MLP of width 32", functools.partial(network, steps=few, width=32)
    yield "Adam on an MLP of width 256", functools.partial(network, steps=few, width=256)
    yield "The hinge loss on all rows", functools.partial(linear, steps=few // 3, batch_size=None)
    yield "`svm.fit` on 300 rows", bootstrap


def by_study(one, num_seeds, args):
    return sj.study(one, {"rate": RATES}, key=KEY, num_seeds=num_seeds, args=args).results.ravel()


def by_hand(one, num_seeds, args):
    """The same runs under `vmap`, in a Python loop, and under `lax.map`."""
    keys = jax.vmap(lambda i: jax.random.fold_in(KEY, i % num_seeds))(np.arange(4 * num_seeds))
    rates = jnp.repeat(jnp.array(RATES), num_seeds)
    single = jax.jit(lambda own, args: one(own[0], *args, rate=own[1]))
    mapped = jax.jit(jax.vmap(single, (0, None)))
    scanned = jax.jit(lambda every, args: jax.lax.map(lambda own: single(own, args), every))
    pairs = list(zip(keys, rates, strict=True))
    return (
        lambda: mapped((keys, rates), args),
        lambda: [single(own, args) for own in pairs],
        lambda: scanned((keys, rates), args),
    )


def speed(shrink):
    (name, *args), num_seeds = letters(), max(1, 64 // shrink)
    peers = "`jit(vmap(run))`", "A loop over `jit(run)`", "`lax.map`", "First call of `vmap`"
    table(f"{4 * num_seeds} runs on {name}", "Run", "First call", "Warm", *peers)
    for title, one in list(jobs(shrink))[: None if shrink == 1 else 1]:
        study, others = (
            functools.partial(by_study, one, num_seeds, args),
            by_hand(one, num_seeds, args),
        )
        ours, *theirs = race(study, *others, budget=60)
        ratios = (f"{peer.warm / ours.warm:.2f}×" for peer in theirs)
        row(title, show(ours.first), show(ours.warm), *ratios, show(theirs[0].first))
        np.testing.assert_allclose(study(), others[0](), rtol=1e-2)


def child(job, num_seeds):
    """Print the warm time and the peak memory beside the results, of a study in this process."""
    study = functools.partial(by_study, dict(jobs(1))[job], int(num_seeds), letters()[1:])
    size = study().nbytes
    print(json.dumps([min(seconds(study) for _ in range(3)), resident("VmHWM") - size]))


def growth():
    table("From 256 runs to 2,560, in new processes", "Run", "Time", "Peak memory")
    for title, _ in list(jobs(1))[:2]:
        commands = ([sys.executable, __file__, title, str(seeds)] for seeds in (64, 640))
        small, large = (np.array(json.loads(subprocess.check_output(c))) for c in commands)
        row(title, *(f"{ratio:.2f}×" for ratio in large / small))


def epochs(shrink):
    title = "A sweep of a hinge loss in shuffled epochs"
    table(
        title, "Rows", "Seeds", "Batch", "First call", "Warm", "With replacement", "Its first call"
    )
    optimizer = sj.ssmd(sj.stepsizes.inverse_sqrt(0.1))
    sizes = [
        (20_000, 1, 32),
        (20_000, 100, 1),
        (20_000, 100, 32),
        (10**6, 100, 32),
        (10**6, 100, 512),
    ]
    for rows, seeds, batch in sizes if shrink == 1 else sizes[:1]:

        def drawn(w, key, X, y, batch=batch):
            chosen = jax.random.randint(key, (batch,), 0, len(y))
            return hinge(w, key, X[chosen], y[chosen])

        options = {"key": KEY, "num_seeds": seeds, "num_steps": 1000 // shrink}
        options |= {"params": jnp.zeros(16), "optimizer": optimizer, "args": generated(rows)}
        ours, theirs = race(
            functools.partial(sj.sweep, hinge, batch_size=batch, **options),
            functools.partial(sj.sweep, drawn, **options),
        )
        cells = (
            show(ours.first),
            show(ours.warm),
            times(theirs.warm / ours.warm),
            show(theirs.first),
        )
        row(f"{rows:,}", seeds, batch, *cells)


def run(shrink):
    speed(shrink)
    epochs(shrink)
    if shrink == 1 and sys.platform == "linux":
        growth()


if __name__ == "__main__":
    child(*sys.argv[1:])

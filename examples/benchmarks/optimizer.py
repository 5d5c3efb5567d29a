"""The optimizer's update and the sweep, beside hand-written JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measure import race, row, show, table

import ssmd_jax as sj
from ssmd_jax.paper import UtilityProblem

KEY = jax.random.key(0)


def compare(name, peer_name, ours, theirs):
    mine, peer = race(ours, theirs, rounds=9)
    times = map(show, (mine.first, mine.warm, peer.first, peer.warm))
    row(name, peer_name, *times, f"{peer.warm / mine.warm:.2f}×")


def stepper(step, *state, steps=64):
    """Steps with donated buffers. 64 are one whole period of the average's bookkeeping."""
    step, held = jax.jit(step, donate_argnums=0), [state]

    def run(gradient):
        for _ in range(steps):
            held[0] = step(held[0], gradient)
        return held[0]

    return run


def one_update(size):
    gradient = jax.random.normal(KEY, (size,))
    ours = sj.ssmd(sj.stepsizes.inverse_sqrt(0.1), constraint=sj.sets.Box(-1.0, 1.0))
    sgd = optax.sgd(0.1)

    def our_step(carry, gradient):
        x, state = carry
        updates, state = ours.update(gradient, state, x)
        return optax.apply_updates(x, updates), state

    def their_step(carry, gradient):
        x, state, mean, count = carry
        updates, state = sgd.update(gradient, state, x)
        x = jnp.clip(optax.apply_updates(x, updates), -1, 1)
        return x, state, mean + (x - mean) / (count + 1), count + 1

    mine = stepper(our_step, jnp.zeros(size), ours.init(jnp.zeros(size)))
    peer = stepper(their_step, jnp.zeros(size), sgd.init(gradient), jnp.zeros(size), jnp.ones(()))
    name = f"64 updates of {size:,} parameters in a box"
    compare(name, "`optax.sgd`, a clip and a mean", lambda: mine(gradient), lambda: peer(gradient))


def adam_on_a_simplex(size, learning_rate):
    """A noisy quadratic whose solution has many zeros. Each optimizer follows its own path."""
    simplex, adam = sj.sets.Simplex(), optax.adam(learning_rate)
    ours = sj.constrain(adam, simplex)
    target = 3 * jax.random.normal(KEY, (size,)) / size
    noise = jax.random.normal(jax.random.key(1), (8, size)) / size

    def gradient(x, count, data):
        return x - data[0] + data[1][count % 8]

    def our_step(carry, data):
        x, state, count = carry
        updates, state = ours.update(gradient(x, count, data), state, x)
        return optax.apply_updates(x, updates), state, count + 1

    def their_step(carry, data):
        x, state, count = carry
        updates, state = adam.update(gradient(x, count, data), state, x)
        return simplex.project(optax.apply_updates(x, updates)), state, count + 1

    mine, peer = (
        stepper(step, jnp.full(size, 1 / size), optimizer.init(target), jnp.int32(0), steps=16)
        for step, optimizer in ((our_step, ours), (their_step, adam))
    )
    name = f"16 steps of `constrain(adam({learning_rate:g}))` on a simplex of {size:,}"
    data = target, noise
    compare(name, "Adam and a projection", lambda: mine(data), lambda: peer(data))
    assert simplex.contains(mine(data)[0])


def adam_on_a_transformer(layers, width, *, in_one_call):
    """Every column of every matrix is in a ball, and the biases and norms' scales are free."""
    shapes = {
        "qkv": (width, 3 * width),
        "out": (width, width),
        "up": (width, 4 * width),
        "down": (4 * width, width),
    }
    block = {
        name: {"kernel": np.zeros(shape), "bias": np.zeros(shape[1])}
        for name, shape in shapes.items()
    }
    model = jax.tree.map(jnp.asarray, [block | {"norm": {"scale": np.zeros((2, width))}}] * layers)
    limit = sj.sets.Product.matching(model, {"*/kernel": sj.sets.L2Ball(1.0, axis=0)})
    adam, gradient = optax.adam(1e-3), optax.tree.random_like(KEY, model)

    def steps(optimizer):
        def step(carry, gradient):
            updates, state = optimizer.update(gradient, carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        def loop(carry, gradient):
            return jax.lax.fori_loop(0, 16, lambda _, carry: step(carry, gradient), carry)

        start = limit.project(optax.tree.random_like(jax.random.key(1), model))
        call, calls = (loop, 1) if in_one_call else (step, 16)
        run = stepper(call, start, optimizer.init(start), steps=calls)
        return lambda: run(gradient)

    name = f"16 steps of `constrain(adam)` on a transformer of {optax.tree.size(model):,} weights"
    name += ", in one compiled loop" if in_one_call else ", a call for each"
    plain = optax.chain(adam, sj.project(limit))
    compare(name, "Adam and a projection", steps(sj.constrain(adam, limit)), steps(plain))


def sweep(loss, start, constraint, seeds, steps):
    optimizer = sj.ssmd(sj.stepsizes.inverse_sqrt(0.1), constraint=constraint)
    return lambda: (
        sj.sweep(loss, start, optimizer, key=KEY, num_seeds=seeds, num_steps=steps).average
    )


def by_hand(loss, start, box, seeds, steps):
    def run(key):
        def step(carry, k):
            x, average, total = carry
            gradient = jax.grad(loss)(x, jax.random.fold_in(key, k))
            x = jnp.clip(x - 0.1 / jnp.sqrt(k + 1.0) * gradient, box.lower, box.upper)
            weight = jnp.sqrt(k + 2.0) / 0.1
            return (x, average + weight / (total + weight) * (x - average), total + weight), None

        return jax.lax.scan(step, (start, start, 1 / 0.1), jnp.arange(steps))[0][1]

    loop = jax.jit(lambda key: jax.vmap(run)(jax.random.split(key, seeds)))
    return lambda: loop(KEY)


def quadratic(x, key):
    """A loss that costs almost nothing, so that the time is the loop's own."""
    return jnp.sum((x - 1 - jax.random.uniform(key)) ** 2) / 2


def run(shrink):
    seeds, steps = max(2, 100 // shrink), 1000 // shrink
    columns = "First call", "Warm", "Peer's first", "Peer's warm", "Speed-up"
    table("The optimizer", "Work", "Peer", *columns)
    one_update(10**7 // shrink**2)
    for learning_rate in (1e-3, 1e-6):  # Steps far longer than an entry, and about as long.
        adam_on_a_simplex(10**6 // shrink**2, learning_rate)
    for in_one_call in (True, False):
        adam_on_a_transformer(*((4, 256) if shrink == 1 else (1, 2)), in_one_call=in_one_call)
    problem, box, size = UtilityProblem(3), sj.sets.Box(0.0, 10.0), f"{seeds} seeds × {steps} steps"
    start = jnp.asarray(problem.start, jnp.float32)
    for name, loss, where in (
        ("the paper's loss in [0, 10]", problem.loss, box),
        ("a cheap loss in [0, 10]", quadratic, box),
        ("a cheap loss in [−1, 1]", quadratic, sj.sets.Box(-1.0, 1.0)),
    ):
        ours, theirs = (
            make(loss, where.project(start), where, seeds, steps) for make in (sweep, by_hand)
        )
        compare(f"{size} of {name}", "One `scan` written by hand", ours, theirs)
        np.testing.assert_allclose(np.mean(ours()), np.mean(theirs()), rtol=1e-2)
    clipped, projected = (
        sweep(problem.loss, start, s, seeds, steps) for s in (box, problem.constraint)
    )
    compare(
        f"{size} of the paper's loss on its capped simplex",
        "Our sweep in [0, 10]",
        projected,
        clipped,
    )

"""The optimizer's update and the sweep, beside hand-written JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measure import race, row, show, table, verdict

import ssmd_jax as sj
from ssmd_jax.paper import UtilityProblem

KEY = jax.random.key(0)


def compare(name, ours, theirs, target):
    mine, peer = race(ours, theirs, rounds=9)
    times = map(show, (mine.first, mine.warm, peer.first, peer.warm))
    row(name, *times, *verdict(mine.warm / peer.warm, at_most=target))


def stepper(step, *state):
    """64 steps with donated buffers: one whole period of the average's bookkeeping."""
    step, held = jax.jit(step, donate_argnums=0), [state]

    def run(gradient):
        for _ in range(64):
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
    name = f"64 updates of {size:,} parameters in a box / `optax.sgd`, a clip and a mean"
    compare(name, lambda: mine(gradient), lambda: peer(gradient), 1.5)


def sweep(loss, start, constraint, seeds, steps):
    optimizer = sj.ssmd(sj.stepsizes.inverse_sqrt(0.1), constraint=constraint)
    return lambda: (
        sj.sweep(loss, start, optimizer, key=KEY, num_seeds=seeds, num_steps=steps).average
    )


def hand_fused(loss, start, seeds, steps):
    def run(key):
        def step(carry, k):
            x, average, total = carry
            gradient = jax.grad(loss)(x, jax.random.fold_in(key, k))
            x = jnp.clip(x - 0.1 / jnp.sqrt(k + 1.0) * gradient, 0, 10)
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
    columns = "First call", "Warm", "Peer's first", "Peer's warm", "Our time / peer's", "Target"
    table("The optimizer", "Work / peer", *columns)
    one_update(10**7 // shrink**2)
    problem, box = UtilityProblem(3), sj.sets.Box(0.0, 10.0)
    loss, start = problem.loss, jnp.asarray(problem.start, jnp.float32)
    clipped, fused = sweep(loss, start, box, seeds, steps), hand_fused(loss, start, seeds, steps)
    compare(f"{seeds} seeds × {steps} steps in a box / a hand-fused loop", clipped, fused, 1.15)
    np.testing.assert_allclose(np.mean(clipped()), np.mean(fused()), rtol=1e-2)
    cheap = sweep(quadratic, start, box, seeds, steps), hand_fused(quadratic, start, seeds, steps)
    compare("The same with a loss that draws one number, not 100", *cheap, None)
    projected = sweep(loss, start, problem.constraint, seeds, steps)
    compare("The paper's loss on the paper's set / in the box", projected, clipped, 1.25)
    many = sweep(loss, start, problem.constraint, 10 * seeds, steps)
    compare(f"{10 * seeds} seeds on the paper's set / {seeds} seeds", many, projected, 10)

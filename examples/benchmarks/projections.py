"""Projections without sorting, beside those of optax."""

import jax
import numpy as np
import optax
from measure import race, row, show, table, verdict

from ssmd_jax import sets

PAIRS = {
    "Simplex": (sets.Simplex(), optax.projections.projection_simplex),
    "L1 ball": (sets.L1Ball(1.0), optax.projections.projection_l1_ball),
}
INPUTS = {
    "normal": lambda n: np.random.default_rng(0).standard_normal(n),
    "tied": lambda n: np.random.default_rng(0).integers(0, 4, n),
    "sorted": lambda n: np.linspace(-1, 1, n),
    "geometric": lambda n: np.geomspace(1e-20, 1, n),
}


def on_device(values):
    return jax.device_put(np.asarray(values, np.float32))


def against_optax(name, x, target, looped=False):
    def compiled(project):
        project = jax.vmap(project) if x.ndim >= 2 else project
        return jax.jit((lambda x: jax.lax.map(project, x)) if looped else project)

    ours, theirs = compiled(PAIRS[name][0].project), compiled(PAIRS[name][1])
    mine, peer = race(lambda: ours(x), lambda: theirs(x))
    np.testing.assert_allclose(ours(x), theirs(x), atol=1e-5)
    times = map(show, (mine.first, mine.warm, peer.first, peer.warm))
    entries = (
        f"{len(x)} of those in a compiled loop" if looped else " × ".join(f"{n:,}" for n in x.shape)
    )
    row(name, entries, *times, *verdict(peer.warm / mine.warm, at_least=target))


def run(shrink):
    size = 10**6 // shrink**2
    columns = "First call", "Warm", "optax's first", "optax's warm", "Speed-up", "Target"
    table("Projections", "Set", "Entries", *columns)
    for name in PAIRS if shrink == 1 else ["Simplex"]:
        against_optax(name, on_device(INPUTS["normal"]((100, 100))), 10)
        against_optax(name, on_device(INPUTS["normal"]((100 // shrink, 100, 100))), None, True)
        against_optax(name, on_device(INPUTS["normal"](size)), 50)
    table(f"Projections from {size:,} to {10 * size:,} entries", "Set", *INPUTS)
    functions = {name: pair[0].project for name, pair in PAIRS.items()}
    for name, function in (functions | {"One clip, for scale": sets.Box(0.0, 1.0).project}).items():
        project, cells = jax.jit(function), []
        for make in INPUTS.values():
            small, large = (
                race(lambda x=on_device(make(n)), f=project: f(x))[0].warm  # noqa: B008
                for n in (size, 10 * size)
            )
            cells.append(f"{show(small)} to {show(large)}, {large / small:.0f}×")
        row(name, *cells)

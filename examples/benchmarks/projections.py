"""Projections beside those of optax, and a portfolio's set beside a QP solver."""

import importlib.util
import os
from pathlib import Path

import jax
import numpy as np
import optax
from measure import race, row, seconds, show, table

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


def against_optax(name, x, looped=False):
    def compiled(project):
        project = jax.vmap(project) if x.ndim >= 2 else project
        return jax.jit((lambda x: jax.lax.map(project, x)) if looped else project)

    ours, theirs = compiled(PAIRS[name][0].project), compiled(PAIRS[name][1])
    mine, peer = race(lambda: ours(x), lambda: theirs(x))
    np.testing.assert_allclose(ours(x), theirs(x), atol=1e-5)
    times = map(show, (mine.first, mine.warm, peer.first, peer.warm))
    entries = (
        " × ".join(f"{n:,}" for n in x.shape[looped:]) + f", {len(x)} times in a loop" * looped
    )
    row(name, entries, *times, f"{peer.warm / mine.warm:.3g}×")


def compile_times(count):
    """The time to trace and compile a projection of the weights and biases of a deep model."""
    x = [on_device(INPUTS["normal"](shape)) for shape in [(32, 32), (32,)] * (count // 2)]
    peer = optax.projections
    pairs = {
        "L2 ball": (sets.L2Ball(1.0), peer.projection_l2_ball),
        "Box": (sets.Box(0.0, 1.0), lambda y: peer.projection_box(y, [0.0] * count, [1.0] * count)),
        "Non-negative": (sets.NonNegative(), peer.projection_non_negative),
        "L∞ ball": (sets.LinfBall(1.0), peer.projection_linf_ball),
        "Halfspace": (sets.Halfspace(x, 1.0), lambda y: peer.projection_halfspace(y, x, 1.0)),
        "Hyperplane": (sets.Hyperplane(x, 1.0), lambda y: peer.projection_hyperplane(y, x, 1.0)),
        **PAIRS,
    }

    def compile_time(project):
        jax.clear_caches()
        return seconds(lambda: jax.jit(project).lower(x).compile())

    table(f"Compiling a projection of {count} leaves", "Set", "Ours", "optax's", "Speed-up")
    for name, (constraint, theirs) in list(pairs.items())[: len(pairs) if count > 2 else 1]:
        mine, other = compile_time(constraint.project), compile_time(theirs)
        row(name, show(mine), show(other), f"{other / mine:.2g}×")


def portfolio(relatives, count=100):
    """Long-only weights with a cap and a target return, after a gradient step from inside."""
    import cvxpy as cp

    means = relatives.mean(axis=0).astype(np.float32)
    target, cap = np.quantile(means, 0.8), 0.2
    constraint = sets.Intersection(
        sets.CappedSimplex(1.0, cap, exact=True), sets.Halfspace(-means, -target)
    )
    points = on_device(1 / len(means) + relatives[:count] - 1)
    z, start = cp.Variable(len(means)), cp.Parameter(len(means))
    gains = (means.astype(float) - float(target)) / means.std()
    limits = [z >= 0, z <= cap, cp.sum(z) == 1, gains @ z >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - start)), limits)
    expected, solver_seconds = [], 0.0
    for start.value in np.asarray(points, float):
        problem.solve(cp.CLARABEL)
        expected.append(z.value)
        solver_seconds += problem.solver_stats.solve_time

    columns = "First call", "Each", "Iterations", "Clarabel's own time", "Speed-up"
    table(f"A portfolio of {len(means)} NYSE stocks, {count} points", "Run", *columns)
    runs = {
        "In a loop": lambda x: jax.lax.map(constraint.solve, x),
        "vmap": jax.vmap(constraint.solve),
    }
    for name, function in runs.items():
        compiled = jax.jit(function)
        (mine,) = race(lambda compiled=compiled: compiled(points))
        found, report = compiled(points)
        assert report.converged.all()
        np.testing.assert_allclose(found, expected, atol=1e-3)
        times = show(mine.first), show(mine.warm / count), f"{report.iterations.mean():.1f}"
        row(name, *times, show(solver_seconds / count), f"{solver_seconds / mine.warm:.3g}×")


def run(shrink):
    size = 10**6 // shrink**2
    columns = "First call", "Warm", "optax's first", "optax's warm", "Speed-up"
    table("Projections", "Set", "Entries", *columns)
    for name in PAIRS if shrink == 1 else ["Simplex"]:
        against_optax(name, on_device(INPUTS["normal"]((100, 100))))
        against_optax(name, on_device(INPUTS["normal"]((100 // shrink, 100, 100))), looped=True)
        against_optax(name, on_device(INPUTS["normal"](size)))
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
    compile_times(300 if shrink == 1 else 2)
    folder = os.environ.get("SSMD_JAX_DATA")
    if shrink == 1 and folder and importlib.util.find_spec("cvxpy"):
        portfolio(np.loadtxt(Path(folder) / "nyse_o_relatives.csv", delimiter=","))

"""`solve` beside jaxopt on smooth problems, and beside a loop over cvxpy on many small ones."""

import contextlib
import functools

import cvxpy as cp
import hard_jobs as jobs
import jax
import jax.numpy as jnp
import numpy as np
from measure import brief, race, row, show, table, times

import ssmd_jax as sj

KEY = jax.random.key(0)


def compare(title, solvers, optimum):
    """Each solver returns the value that it reaches."""
    table(title, "Solver", "Excess", "First call", "Warm")
    timings = race(*solvers.values(), rounds=3)
    for (name, value), timing in zip(solvers.items(), timings, strict=True):
        row(name, brief(abs(value() / optimum - 1)), *map(show, timing))


def tuned(value_after, optimum, excess):
    """The solver with about the fewest steps that come within `excess`."""
    for steps in np.geomspace(20, 5000, 40, dtype=int):
        if value_after(steps) <= optimum * (1 + excess):
            break
    return functools.partial(jax.jit(lambda steps: value_after(steps)), steps)


def least_squares_in_a_box(jaxopt):
    job = jobs.bounded_least_squares()
    start, optimum = jnp.asarray(job.start), job.reference()

    def loss(x, key):
        return job.function(x)

    def ours(**options):
        return sj.solve(loss, start, key=KEY, **job.options, **options).value

    def theirs(**options):
        solver = jaxopt.LBFGSB(job.function, implicit_diff=False, unroll=False, **options)
        return solver.run(start, (start - 1, start + 1)).state.value

    solvers = {"solve": ours, "jaxopt's LBFGSB": jax.jit(lambda: theirs(maxiter=2000))}
    capped = {
        "solve": lambda steps: ours(max_steps=steps),
        "LBFGSB": jax.jit(lambda steps: theirs(maxiter=steps, tol=0.0)),
    }
    for name, value_after in capped.items():
        solvers[f"{name}, stopped at 1e-3"] = tuned(value_after, optimum, excess=1e-3)
    compare("Least squares in a box, 1,000 × 200", solvers, optimum)


def lasso(jaxopt, size):
    rng = np.random.default_rng(0)
    A = jnp.asarray(rng.standard_normal((500, size), np.float32))
    b = A[:, :20] @ rng.normal(size=20) + 0.1 * rng.normal(size=len(A))
    strength, start = 0.1 * float(jnp.abs(b @ A).max()) / len(A), jnp.zeros(size)

    def loss(x, key, A, b):
        return ((A @ x - b) ** 2).mean() / 2

    def ours(A, b):
        return sj.solve(loss, start, key=KEY, args=(A, b), penalty=sj.penalties.L1(strength)).value

    @jax.jit
    def theirs(A, b):
        solver = jaxopt.ProximalGradient(lambda x: loss(x, KEY, A, b), jaxopt.prox.prox_lasso)
        x = solver.run(start, strength).params
        return loss(x, KEY, A, b) + strength * jnp.abs(x).sum()

    from sklearn.linear_model import Lasso

    best = Lasso(strength, fit_intercept=False, tol=1e-8).fit(np.float64(A), np.float64(b)).coef_
    optimum = loss(best, KEY, np.float64(A), np.float64(b)) + strength * np.abs(best).sum()
    solvers = {"solve": lambda: ours(A, b), "jaxopt's ProximalGradient": lambda: theirs(A, b)}
    compare(f"A lasso, 500 × {size:,}", solvers, optimum)
    for name, solver in zip(solvers, (jax.jit(ours), theirs), strict=True):
        memory = solver.lower(A, b).compile().memory_analysis().temp_size_in_bytes
        print(f"\n{name} works in {memory / start.nbytes:.0f} floats for each param.")


def many_small(count):
    rng = np.random.default_rng(0)
    As, bs = np.float32(rng.normal(size=(count, 30, 5))), np.float32(rng.normal(size=(count, 30)))
    A, b, x = cp.Parameter((30, 5)), cp.Parameter(30), cp.Variable(5)
    problem, found = cp.Problem(cp.Minimize(cp.norm1(A @ x - b))), {}

    @jax.jit
    @jax.vmap
    def ours(A, b):
        return sj.solve(lambda x, key: jnp.abs(A @ x - b).sum(), jnp.zeros(5), key=KEY, exact=True)

    def loop():
        found["optima"] = [
            problem.solve("CLARABEL") for A.value, b.value in zip(As, bs, strict=True)
        ]

    own, peer = race(lambda: ours(As, bs), loop, rounds=3)
    solutions = ours(As, bs)
    worst = brief(np.abs(solutions.value / np.array(found["optima"]) - 1).max())
    table(
        f"{count:,} fits of least absolute deviations, 30 × 5", "Solver", "First call", "Warm", ""
    )
    row("solve under vmap", *map(show, own), f"{solutions.converged.sum()} certified, to {worst}")
    row("A loop over cvxpy", *map(show, peer), times(peer.warm / own.warm))


def run(shrink):
    many_small(1000 // shrink)
    with contextlib.suppress(ImportError):
        import jaxopt

        if shrink == 1:
            least_squares_in_a_box(jaxopt)
            lasso(jaxopt, 100_000)

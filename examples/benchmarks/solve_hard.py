"""`solve` at its defaults on hard problems: classic test sets, applied jobs, wrong gradients."""

import contextlib
import time

import classic_problems as classic
import hard_jobs as jobs
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import kl_div
from measure import brief, race, row, show, table

import ssmd_jax as sj

KEY, CLOSE, STARTS = jax.random.key(0), 1e-3, 200


def solver(job):
    def loss(x, key):
        return job.function(x)

    return lambda start: sj.solve(loss, jnp.asarray(start), key=KEY, **job.options)


def timed(function, *arguments):
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - began


def outcome(solution, optimum):
    """The excess, which is absolute if the optimum is 0, and how the run ended."""
    unit = abs(optimum) or 1
    excess = (float(solution.value) - optimum) / unit if optimum < np.inf else np.inf
    assert abs(excess) <= CLOSE or solution.in_doubt, f"a silent miss by {excess}"
    assert solution.value - solution.gap <= optimum + 1e-6 * unit, "a gap that understates"
    ending = f"{solution.status}, **warns**" if solution.in_doubt else solution.status
    return {0: "0", np.inf: "no solution"}.get(excess) or brief(abs(excess)), ending


def classics(problems):
    columns = "Problem", "Params", "Excess", "Status", "Time"
    table("Classic problems", *columns, "Excess in a box", "Status", "Time")
    for name, (function, start, optimum) in problems.items():
        free, cells = jobs.Job(function, np.array(start, float), None, {}), []
        for job in (free, jobs.boxed(free, 10 * max(1.0, np.abs(free.start).max()))):
            solution, taken = timed(solver(job), job.start)
            cells += *outcome(solution, optimum), show(taken)
        row(name, len(free.start), *cells)


JOBS = {
    "Contradictory inequalities": jobs.contradiction,
    "Trend filter": jobs.trend_filter,
    "Chebyshev fit, 250": lambda: jobs.chebyshev_fit(250),
    "Chebyshev fit, 250, in a box": lambda: jobs.boxed(jobs.chebyshev_fit(250), 100.0),
    "Chebyshev fit, 260": lambda: jobs.chebyshev_fit(260),
    "Greatest entropy": jobs.greatest_entropy,
    "D-optimal design": jobs.optimal_design,
    "Sector caps": jobs.sector_caps,
    "Transport": jobs.transport,
}


def applied(names):
    table("Applied jobs", "Job", "Params", "Excess", "Status", "Time", "Clarabel's time")
    for name in names:
        job = JOBS[name]()
        solve, (optimum, peer) = solver(job), timed(job.reference)
        solution, taken = timed(solve, job.start)
        row(name, job.start.size, *outcome(solution, optimum), show(taken), show(peer))
        if name == "Trend filter":
            solution, taken = timed(solve, solution.params)
            row("The same, restarted", job.start.size, *outcome(solution, optimum), show(taken), "")


def smooth():
    job = jobs.bounded_least_squares()
    start, solve, (optimum, peer) = jnp.asarray(job.start), solver(job), timed(job.reference)
    solvers = {"solve": lambda: solve(start).value}
    with contextlib.suppress(ImportError):
        import jaxopt

        run = jax.jit(jaxopt.LBFGSB(job.function, maxiter=2000).run)
        solvers["jaxopt's LBFGSB"] = lambda: run(start, (start - 1, start + 1)).state.value
    table("Least squares in a box, 1,000 × 200", "Solver", "Excess", "First call", "Warm")
    for (name, value), timing in zip(
        solvers.items(), race(*solvers.values(), rounds=1), strict=True
    ):
        row(name, brief(abs(value() / optimum - 1)), *map(show, timing))
    row("Clarabel", "", show(peer), "")


def stack(*pieces):
    return lambda x: jnp.stack([piece(x) for piece in pieces]).max()


COSTS = np.array([1, 1.5, 2, 3])
# Each has its loss, its bounds and its optimum. That of the three constraints is Clarabel's.
WRONG_GRADIENTS = {
    "Max of two pieces": (
        stack(lambda x: x[0] ** 2 + x[1] ** 2, lambda x: x[2] * x[3] + 3 * x[0]),
        (-10.0, 10.0),
        0,
    ),
    "Max of three constraints": (
        lambda x: jnp.stack(classic.rosen_suzuki_limits(x)).max(),
        (-10.0, 10.0),
        -7.0281409,
    ),
    "`kl_div` in a box": (
        lambda x: kl_div(x, 0.25).sum() + COSTS @ x,
        (0.0, 1.0),
        1 - np.exp(-COSTS).mean(),
    ),
}


def wrong_gradients():
    columns = "Certified", "Close, no warning", "Warn", "Silent misses", "Gaps that understate"
    table(f"Wrong gradients, from {STARTS} starts", "Loss", "Precision", *columns)
    starts = 3 * np.random.default_rng(0).normal(size=(STARTS, 4))
    for name, (function, bounds, optimum) in WRONG_GRADIENTS.items():
        for precision in ("float32", "float64"):
            # Under vmap all the runs take as many steps as the longest.
            options = {"constraint": sj.sets.Box(*bounds), "exact": True, "max_steps": 14_000}
            job = jobs.Job(function, None, None, options)
            with jax.enable_x64(precision == "float64"):
                found = jax.device_get(jax.jit(jax.vmap(solver(job)))(starts))
            unit, quiet = abs(optimum) or 1, ~found.in_doubt
            close = found.value - optimum <= CLOSE * unit
            false = found.value - found.gap > optimum + 1e-6 * unit
            counts = found.converged, close & quiet, ~quiet, ~close & quiet, false
            row(name, precision, *map(np.sum, counts))


def run(shrink):
    if shrink > 1:
        return applied(["Contradictory inequalities"])
    classics(classic.LUKSAN_VLCEK | classic.haarala(1000))
    applied(JOBS)
    smooth()
    wrong_gradients()

"""`solve` at its defaults on hard problems: classic test sets, applied jobs, wrong gradients."""

import time

import classic_problems as classic
import hard_jobs as jobs
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import kl_div
from measure import brief, row, show, table

import ssmd_jax as sj

KEY, CLOSE, STARTS, WARM_SECONDS = jax.random.key(0), 1e-3, 200, 0.1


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


def measured(job, optimum):
    """The cells for one job: its excess, its status, and the times of a first and a warm call."""
    solve = solver(job)
    (solution, first), later = timed(solve, job.start), []
    while sum(later) < WARM_SECONDS:
        later.append(timed(solve, job.start)[1])
    return *outcome(solution, optimum), show(first), show(np.median(later))


def classics(problems):
    columns = "Excess", "Status", "First call", "Warm"
    table("Classic problems", "Problem", "Params", *columns, "In a box", *columns[1:], "No box")
    for name, (function, start, optimum) in problems.items():
        free, proof = jobs.Job(function, np.array(start, float), None, {}), ""
        boxed = jobs.boxed(free, 10 * max(1.0, np.abs(free.start).max()))
        if len(start) < 1000:
            asked = free._replace(options={"exact": True, "atol": 0.0 if optimum else CLOSE})
            proof = outcome(solver(asked)(free.start), optimum)[1]
        row(name, len(start), *measured(free, optimum), *measured(boxed, optimum), proof)


def applied(names):
    table("Applied jobs", "Job", "Params", "Excess", "Status", "First call", "Warm", "Clarabel")
    for name in names:
        job = jobs.JOBS[name]()
        optimum, peer = timed(job.reference)
        row(name, job.start.size, *measured(job, optimum), show(peer))


def in_float64():
    table("In float64", "Job", "Excess", "Status", "Time")
    job = jobs.trend_filter()
    with jax.enable_x64():
        solution, taken = timed(solver(job), job.start)
        row("Trend filter", *outcome(solution, job.reference()), show(taken))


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
    applied(jobs.JOBS)
    in_float64()
    wrong_gradients()

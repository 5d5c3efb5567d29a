"""How the choice of stepsize moves the answer. Nothing here is timed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from measure import row, table, times

import ssmd_jax as sj
from ssmd_jax import stepsizes
from ssmd_jax.paper import UtilityProblem

TESTS, SEEDS, STEPS = (1, 2, 3, 4), 100, 1000
POWERS_OF_TEN = tuple(10.0**power for power in range(-4, 3))  # The grid of `ssmd-jax paper`.
THREE_TIMES = tuple(3 * scale for scale in POWERS_OF_TEN[:-1])
ADAPTIVE = {
    "`adagrad_norm`, given the set's diameter": lambda problem: stepsizes.adagrad_norm(
        float(problem.constraint.diameter(problem.start))
    ),
    "`adagrad_norm`, given 1 + ‖x_0‖": lambda problem: stepsizes.adagrad_norm(
        1 + float(jnp.linalg.norm(problem.start))
    ),
    "`dog()`": lambda _: stepsizes.dog(),
    "`dog(first_move=0.1)`": lambda _: stepsizes.dog(first_move=0.1),
}


@functools.partial(jax.jit, static_argnames="num_seeds")
def mean_objective(problem, rule, num_seeds):
    """Problems and rules are pytrees, so each kind of rule is compiled once."""
    optimizer = sj.ssmd(rule, constraint=problem.constraint)
    options = {"key": jax.random.key(0), "num_seeds": num_seeds, "num_steps": STEPS}
    runs = sj.sweep(problem.loss, problem.start, optimizer, **options)
    return jax.vmap(problem.objective)(runs.average).mean()


def compare_rules(num_seeds):
    problems = [UtilityProblem(test) for test in TESTS]
    optima = np.array([problem.optimum() for problem in problems])
    columns = [f"Test {test}" for test in TESTS]

    def gaps(make_rule):
        return np.array([mean_objective(p, make_rule(p), num_seeds) for p in problems]) - optima

    table(f"Mean f − f* of `inverse_sqrt` after {STEPS} steps", "Scale", *columns)
    by_scale = {}
    for scale in sorted(POWERS_OF_TEN + THREE_TIMES):
        by_scale[scale] = gaps(lambda _, scale=scale: stepsizes.inverse_sqrt(scale))
        row(f"{scale:g}", *(f"{gap:.3g}" for gap in by_scale[scale]))

    tuned = np.min([by_scale[scale] for scale in POWERS_OF_TEN], axis=0)
    table("Mean f − f*, over that of `inverse_sqrt` at its best power of ten", "Rule", *columns)
    for name, make_rule in ADAPTIVE.items():
        row(name, *map(times, gaps(make_rule) / tuned))


def run(shrink):
    compare_rules(max(SEEDS // shrink, 1))

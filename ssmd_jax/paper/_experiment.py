"""The runs of Section 5: which methods, how they are tuned, and what is measured."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ssmd_jax import stepsizes
from ssmd_jax._core.value import Number, PyTree
from ssmd_jax.loops import Bands, sweep
from ssmd_jax.paper._problem import TESTS, UtilityProblem
from ssmd_jax.solving import NUM_STEPSIZES, solve
from ssmd_jax.transforms import ac_sa, dual_averaging, ssmd

GRID_SIZE = 7
BUDGETS = (20, 50, 125, 350, 1000)
"""The `max_steps` at which `solve` is run, each time anew."""

Maker = Callable[[UtilityProblem, PyTree], optax.GradientTransformation]
"""An optimizer from a problem and a setting. Both are traced, so one compilation serves all."""


def _ssmd_with_rule(problem: UtilityProblem, rule: stepsizes.Rule) -> optax.GradientTransformation:
    return ssmd(rule, constraint=problem.constraint)


def _ssmd(problem: UtilityProblem, scale: Number) -> optax.GradientTransformation:
    return ssmd(stepsizes.inverse_sqrt(scale), constraint=problem.constraint)


def _curved_ac_sa(problem: UtilityProblem, curvature: Number) -> optax.GradientTransformation:
    return ac_sa(strong_convexity=curvature, smoothness=curvature, constraint=problem.constraint)


def _ac_sa(problem: UtilityProblem, scale: Number) -> optax.GradientTransformation:
    return ac_sa(scale=scale, constraint=problem.constraint)


def _dual_averaging(problem: UtilityProblem, scale: Number) -> optax.GradientTransformation:
    return dual_averaging(scale, constraint=problem.constraint)


class Algorithm(NamedTuple):
    """One curve. An optimizer has a `setting` for each problem, or a `grid` to tune on."""

    name: str
    make: Maker | None = None
    setting: Callable[[UtilityProblem], PyTree] | None = None
    grid: tuple[float, ...] = ()


class Case(NamedTuple):
    """One four-panel figure."""

    name: str
    strong_convexity: float
    num_steps: int
    methods: tuple[Algorithm, ...]


def _decades_from(first: int) -> tuple[float, ...]:
    return tuple(10.0**power for power in range(first, first + GRID_SIZE))


SOLVE = Algorithm("solve")
TUNED_SSMD = Algorithm("SSMD", _ssmd, grid=_decades_from(-4))
STRONGLY_CONVEX = Case(
    "strongly_convex",
    strong_convexity=100.0,
    num_steps=100,
    methods=(
        Algorithm("SSMD step-1", _ssmd_with_rule, lambda p: stepsizes.tseng(p.strong_convexity)),
        Algorithm("SSMD step-2", _ssmd_with_rule, lambda p: stepsizes.nesterov(p.strong_convexity)),
        Algorithm("AC-SA", _curved_ac_sa, lambda p: p.strong_convexity),
    ),
)
COMPACT = Case(
    "compact",
    strong_convexity=0.0,
    num_steps=1000,
    methods=(
        TUNED_SSMD,
        Algorithm("AC-SA", _ac_sa, grid=_decades_from(-2)),
        Algorithm("dual averaging", _dual_averaging, grid=_decades_from(-2)),
        Algorithm("dual averaging at 1", _dual_averaging, lambda _: 1.0),
        SOLVE,
    ),
)
CASES = (STRONGLY_CONVEX, COMPACT)
NUM_RUNS = len(TESTS) * sum(len(case.methods) for case in CASES)


class MethodRun(NamedTuple):
    """One method on one test.

    Attributes:
        optimum: f*.
        parameter: The one number in the method's setting, from the grid or given. `solve` has none.
        gaps: f − f* at the method's output, against the steps.
        standard_error: That of the mean final gap. NaN for one seed.
        grid_gaps: The mean final gap over the tuning seeds, at each value of the method's grid.
    """

    case: Case
    test: int
    method: Algorithm
    optimum: float
    parameter: float | None
    gaps: Bands
    standard_error: float
    grid_gaps: tuple[float, ...]

    @property
    def final_gap(self) -> float:
        return float(self.gaps.mean[-1])

    @property
    def gradients(self) -> int:
        """The gradients of one run. To start, `solve` takes one and one for each stepsize."""
        steps = self.case.num_steps
        return NUM_STEPSIZES * (steps + 1) + 1 if self.method is SOLVE else steps

    @property
    def tuning_gradients(self) -> int:
        """The gradients needed to try the grid on one seed."""
        return len(self.method.grid) * self.case.num_steps


def seeds_per_lane(num_seeds: int) -> int:
    """Also the number of tuning seeds. A few suffice to tell apart values a decade apart."""
    return math.ceil(num_seeds / GRID_SIZE)


@functools.partial(jax.jit, static_argnames=("make", "num_seeds", "num_steps"))
def _sweep_lanes(
    problems: UtilityProblem,
    settings: PyTree,
    keys: jax.Array,
    *,
    make: Maker,
    num_seeds: int,
    num_steps: int,
) -> jax.Array:
    """f after each step, with the axes (test, lane, seed, step).

    Each lane is a sweep with its own setting and key. To tune, the lanes differ in the setting, and
    to measure, in the key. Compiling takes longer than running, and this way it is done once.
    """

    def lane(problem: UtilityProblem, setting: PyTree, key: jax.Array) -> jax.Array:
        options: dict[str, Any] = {"key": key, "num_seeds": num_seeds, "num_steps": num_steps}
        optimizer = make(problem, setting)
        result = sweep(problem.loss, problem.start, optimizer, record=problem.objective, **options)
        return result.history

    return jax.vmap(jax.vmap(lane, (None, 0, 0)), (0, 0, None))(problems, settings, keys)


@jax.jit
def _solve_seeds(problem: UtilityProblem, keys: jax.Array, max_steps: int) -> jax.Array:
    """f at `solve`'s answer, for each key."""

    def value(key: jax.Array) -> jax.Array:
        solution = solve(
            problem.loss, problem.start, key=key, constraint=problem.constraint, max_steps=max_steps
        )
        return problem.objective(solution.params)

    return jax.vmap(value)(keys)


def _summary(steps: np.ndarray, gaps: np.ndarray) -> tuple[Bands, float]:
    """The bands over the seeds on axis 0, and the standard error of the last mean."""
    spread = gaps[:, -1].std(ddof=1) if len(gaps) > 1 else math.nan
    bands = Bands(steps, gaps.mean(axis=0), *np.quantile(gaps, [0.5, 0.1, 0.9], axis=0))
    return bands, float(spread / math.sqrt(len(gaps)))


def _run_solve(
    case: Case, problems: list[UtilityProblem], optima: np.ndarray, num_seeds: int, seed: int
) -> Iterator[MethodRun]:
    keys = jax.random.split(jax.random.key(seed), num_seeds)
    for test, problem, optimum in zip(TESTS, problems, optima, strict=True):
        values = np.array([_solve_seeds(problem, keys, steps) for steps in BUDGETS], np.float64)
        summary = _summary(np.array(BUDGETS), values.T - optimum)
        yield MethodRun(case, test, SOLVE, float(optimum), None, *summary, grid_gaps=())


def _stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array(leaves, jnp.result_type(float)), *trees)


def best_of(method: Algorithm, gaps: np.ndarray) -> float:
    """The value of the grid with the least gap."""
    best = int(np.argmin(gaps))
    if best in (0, len(gaps) - 1):
        warnings.warn(
            f"{method.name} is best at {method.grid[best]:g}, an end of its grid, so it may not "
            "be tuned. Use more seeds.",
            stacklevel=2,
        )
    return method.grid[best]


def _run_method(
    case: Case,
    method: Algorithm,
    problems: list[UtilityProblem],
    optima: np.ndarray,
    num_seeds: int,
    seed: int,
) -> Iterator[MethodRun]:
    keys = jax.random.split(jax.random.key(seed), GRID_SIZE + 1)

    def measure(settings: list[Sequence[PyTree]], key_of_lane: np.ndarray) -> np.ndarray:
        values = _sweep_lanes(
            _stack(problems),
            _stack([_stack(lanes) for lanes in settings]),
            keys[key_of_lane],
            make=method.make,
            num_seeds=seeds_per_lane(num_seeds),
            num_steps=case.num_steps,
        )
        return np.asarray(values, np.float64) - optima[:, None, None, None]

    if method.setting is None:
        # The last key is kept for tuning, and gives every value of the grid the same noise.
        tuning = measure([method.grid] * len(problems), np.full(GRID_SIZE, GRID_SIZE))
        grid_gaps = tuning[..., -1].mean(axis=-1)
        settings = [best_of(method, gaps) for gaps in grid_gaps]
    else:
        grid_gaps = np.empty((len(problems), 0))
        settings = [method.setting(problem) for problem in problems]
    measured = measure([[setting] * GRID_SIZE for setting in settings], np.arange(GRID_SIZE))

    for index, test in enumerate(TESTS):
        gaps = measured[index].reshape(-1, case.num_steps)[:num_seeds]
        bands, standard_error = _summary(np.arange(1, case.num_steps + 1), gaps)
        yield MethodRun(
            case,
            test,
            method,
            optimum=float(optima[index]),
            parameter=float(jax.tree.leaves(settings[index])[0]),
            gaps=bands,
            standard_error=standard_error,
            grid_gaps=tuple(grid_gaps[index].tolist()),
        )


def run_experiment(num_seeds: int, seed: int) -> Iterator[MethodRun]:
    """Every method on every test. The optimizers share their noise, and tuning has its own."""
    for case in CASES:
        problems = [UtilityProblem(test, strong_convexity=case.strong_convexity) for test in TESTS]
        optima = np.array([problem.optimum() for problem in problems])
        for method in case.methods:
            if method is SOLVE:
                yield from _run_solve(case, problems, optima, num_seeds, seed)
            else:
                yield from _run_method(case, method, problems, optima, num_seeds, seed)

"""The runs of Section 5: which methods, how they are tuned, and what is measured."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ssmd_jax import stepsizes
from ssmd_jax._core.value import Number
from ssmd_jax.loops import Bands, minimize
from ssmd_jax.paper._problem import TESTS, UtilityProblem
from ssmd_jax.solving import NUM_STEPSIZES, solve
from ssmd_jax.studies import study
from ssmd_jax.transforms import ac_sa, dual_averaging, ssmd

GRID_SIZE = 7
BUDGETS = (20, 50, 125, 350, 1000)
"""The `max_steps` at which `solve` is run, each time anew."""
_CURVATURE = 100.0  # λ in the strongly convex case
_CHUNK_SIZE = 25

Maker = Callable[[UtilityProblem, Number], optax.GradientTransformation]
"""An optimizer from a problem and a parameter. Both are traced, so one compilation serves all."""


def _step_1(problem: UtilityProblem, curvature: Number) -> optax.GradientTransformation:
    return ssmd(stepsizes.tseng(curvature), constraint=problem.constraint)


def _step_2(problem: UtilityProblem, curvature: Number) -> optax.GradientTransformation:
    return ssmd(stepsizes.nesterov(curvature), constraint=problem.constraint)


def _ssmd(problem: UtilityProblem, scale: Number) -> optax.GradientTransformation:
    return ssmd(stepsizes.inverse_sqrt(scale), constraint=problem.constraint)


def _curved_ac_sa(problem: UtilityProblem, curvature: Number) -> optax.GradientTransformation:
    return ac_sa(strong_convexity=curvature, smoothness=curvature, constraint=problem.constraint)


def _ac_sa(problem: UtilityProblem, scale: Number) -> optax.GradientTransformation:
    return ac_sa(scale=scale, constraint=problem.constraint)


def _dual_averaging(problem: UtilityProblem, scale: Number) -> optax.GradientTransformation:
    return dual_averaging(scale, constraint=problem.constraint)


class Algorithm(NamedTuple):
    """One curve. An optimizer has a `parameter`, or a `grid` to tune on."""

    name: str
    make: Maker | None = None
    parameter: float | None = None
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
    strong_convexity=_CURVATURE,
    num_steps=100,
    methods=(
        Algorithm("SSMD step-1", _step_1, _CURVATURE),
        Algorithm("SSMD step-2", _step_2, _CURVATURE),
        Algorithm("AC-SA", _curved_ac_sa, _CURVATURE),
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
        Algorithm("dual averaging at 1", _dual_averaging, 1.0),
        SOLVE,
    ),
)
CASES = (STRONGLY_CONVEX, COMPACT)
NUM_RUNS = len(TESTS) * sum(len(case.methods) for case in CASES)


class MethodRun(NamedTuple):
    """One method on one test.

    Attributes:
        optimum: f*.
        parameter: The method's one number, from the grid or given. `solve` has none.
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


def num_tuning_seeds(num_seeds: int) -> int:
    """A few suffice to tell apart values a decade apart."""
    return math.ceil(num_seeds / GRID_SIZE)


def _values(
    key: jax.Array,
    problems: UtilityProblem,
    *,
    make: Maker | None,
    num_steps: int,
    test: jax.Array,
    parameter: jax.Array,
) -> jax.Array:
    """f after each step of an optimizer. With no `make`, f after `parameter` steps of `solve`.

    `test` is a position in `problems`. It comes as a float, so that one program serves all tests.
    """
    problem = jax.tree.map(lambda leaf: leaf[test.astype(int)], problems)
    if make is None:
        options = {"constraint": problem.constraint, "max_steps": parameter.astype(int)}
        return problem.objective(solve(problem.loss, problem.start, key=key, **options).params)
    optimizer, options = make(problem, parameter), {"record": problem.objective}
    return minimize(
        problem.loss, problem.start, optimizer, key=key, num_steps=num_steps, **options
    ).history


def _summary(steps: np.ndarray, gaps: np.ndarray) -> tuple[Bands, float]:
    """The bands over the seeds on axis 0, and the standard error of the last mean."""
    spread = gaps[:, -1].std(ddof=1) if len(gaps) > 1 else math.nan
    bands = Bands(steps, gaps.mean(axis=0), *np.quantile(gaps, [0.5, 0.1, 0.9], axis=0))
    return bands, float(spread / math.sqrt(len(gaps)))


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
    stacked = jax.tree.map(lambda *leaves: np.array(leaves, jnp.result_type(float)), *problems)
    keys = jax.random.split(jax.random.key(seed), GRID_SIZE + 1)

    def gaps_at(parameters: Sequence[Sequence[float]], key: jax.Array, seeds: int) -> np.ndarray:
        """With the axes (test, parameter, seed, step). Chunks of one size share their program."""
        shared = {"make": method.make, "num_steps": case.num_steps}
        grid = [
            shared | {"test": float(test), "parameter": float(parameter)}
            for test, own in enumerate(parameters)
            for parameter in own
        ]
        size = min(num_seeds, _CHUNK_SIZE)
        found = study(_values, grid, key=key, num_seeds=seeds, args=(stacked,), chunk_size=size)
        values = found.results.reshape(len(problems), len(parameters[0]), seeds, -1)
        return values - optima[:, None, None, None]

    grid_gaps = np.empty((len(problems), 0))
    parameters: list[Any] = [None] * len(problems)
    if method is SOLVE:
        gaps = gaps_at([BUDGETS] * len(problems), jax.random.key(seed), num_seeds)
        steps, gaps = np.array(BUDGETS), gaps[..., 0].swapaxes(1, 2)
    else:
        if method.parameter is None:
            tuning = gaps_at([method.grid] * len(problems), keys[-1], num_tuning_seeds(num_seeds))
            grid_gaps = tuning[..., -1].mean(axis=-1)
        parameters = [method.parameter or best_of(method, gaps) for gaps in grid_gaps]
        gaps = gaps_at([[parameter] for parameter in parameters], keys[0], num_seeds)[:, 0]
        steps = np.arange(1, case.num_steps + 1)
    for i, test in enumerate(TESTS):
        summary, tuned_on = _summary(steps, gaps[i]), tuple(grid_gaps[i].tolist())
        yield MethodRun(case, test, method, float(optima[i]), parameters[i], *summary, tuned_on)


def run_experiment(num_seeds: int, seed: int) -> Iterator[MethodRun]:
    """Every method on every test. The optimizers share their noise, and tuning has its own."""
    for case in CASES:
        problems = [UtilityProblem(test, strong_convexity=case.strong_convexity) for test in TESTS]
        optima = np.array([problem.optimum() for problem in problems])
        for method in case.methods:
            yield from _run_method(case, method, problems, optima, num_seeds, seed)

"""The runs of Section 5: which methods, how they are tuned, and what is measured."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import stepsizes
from ssmd_jax.loops import Bands, Result, summarize, sweep
from ssmd_jax.paper._problem import TESTS, UtilityProblem
from ssmd_jax.transforms import ac_sa, dual_averaging, ssmd

Maker = Callable[[UtilityProblem, Any], Any]
"""An optimizer from a problem and a setting. Both are traced, so one compilation serves all."""


def _ssmd_with_rule(problem: UtilityProblem, rule: Any) -> Any:
    return ssmd(rule, constraint=problem.constraint)


def _ssmd(problem: UtilityProblem, scale: Any) -> Any:
    return ssmd(stepsizes.inverse_sqrt(scale), constraint=problem.constraint)


def _curved_ac_sa(problem: UtilityProblem, curvature: Any) -> Any:
    return ac_sa(strong_convexity=curvature, smoothness=curvature, constraint=problem.constraint)


def _ac_sa(problem: UtilityProblem, scale: Any) -> Any:
    return ac_sa(scale=scale, constraint=problem.constraint)


def _dual_averaging(problem: UtilityProblem, scale: Any) -> Any:
    return dual_averaging(scale, constraint=problem.constraint)


class Method(NamedTuple):
    """One curve of a figure. It has either a `setting` for each problem or a `grid` to tune on."""

    name: str
    make: Maker
    setting: Callable[[UtilityProblem], Any] | None = None
    grid: tuple[float, ...] = ()


class Case(NamedTuple):
    """One four-panel figure."""

    name: str
    strong_convexity: float
    num_steps: int
    methods: tuple[Method, ...]


def _seven_decades(first: int) -> tuple[float, ...]:
    return tuple(10.0**power for power in range(first, first + 7))


def _adagrad_over_the_set(problem: UtilityProblem) -> Any:
    return stepsizes.adagrad_norm(float(problem.constraint.diameter(problem.start)))


def _adagrad_over_the_start(problem: UtilityProblem) -> Any:
    """1 + ‖x_0‖ bounds the distance from the start to any solution in the unit ball."""
    return stepsizes.adagrad_norm(1 + float(jnp.linalg.norm(problem.start)))


TUNED_SSMD = Method("SSMD", _ssmd, grid=_seven_decades(-4))
STRONGLY_CONVEX = Case(
    "strongly_convex",
    strong_convexity=100.0,
    num_steps=100,
    methods=(
        Method("SSMD step-1", _ssmd_with_rule, lambda p: stepsizes.tseng(p.strong_convexity)),
        Method("SSMD step-2", _ssmd_with_rule, lambda p: stepsizes.nesterov(p.strong_convexity)),
        Method("AC-SA", _curved_ac_sa, lambda p: p.strong_convexity),
    ),
)
COMPACT = Case(
    "compact",
    strong_convexity=0.0,
    num_steps=1000,
    methods=(
        TUNED_SSMD,
        Method("AC-SA", _ac_sa, grid=_seven_decades(-2)),
        Method("dual averaging", _dual_averaging, grid=_seven_decades(-2)),
        Method("dual averaging at 1", _dual_averaging, lambda _: 1.0),
        Method("adagrad_norm(diameter)", _ssmd_with_rule, _adagrad_over_the_set),
        Method("adagrad_norm(1 + |x0|)", _ssmd_with_rule, _adagrad_over_the_start),
        Method("dog()", _ssmd_with_rule, lambda _: stepsizes.dog()),
        Method("dog(first_move=0.1)", _ssmd_with_rule, lambda _: stepsizes.dog(first_move=0.1)),
    ),
)
CASES = (STRONGLY_CONVEX, COMPACT)
NUM_RUNS = len(TESTS) * sum(len(case.methods) for case in CASES)


class Run(NamedTuple):
    """One method on one test.

    Attributes:
        optimum: f*.
        parameter: The one number in the method's setting: chosen from the grid, or given.
        gaps: f − f* at the method's output, after each step.
        standard_error: That of the mean final gap. NaN for one seed.
        grid_gaps: The mean final gap over the tuning seeds, at each value of the method's grid.
    """

    case: Case
    test: int
    method: Method
    optimum: float
    parameter: float
    gaps: Bands
    standard_error: float
    grid_gaps: tuple[float, ...]

    @property
    def final_gap(self) -> float:
        return float(self.gaps.mean[-1])


def tuning_seeds(num_seeds: int) -> int:
    """Values a decade apart differ by far more than the noise, so a fifth of the seeds will do."""
    return math.ceil(num_seeds / 5)


_compile_per_method = functools.partial(jax.jit, static_argnums=0, static_argnames=("size",))


@_compile_per_method
def _curves(
    make: Maker, problem: UtilityProblem, setting: Any, key: jax.Array, *, size: tuple[int, int]
) -> Result:
    options: dict[str, Any] = {"key": key, "num_seeds": size[0], "num_steps": size[1]}
    optimizer = make(problem, setting)
    return sweep(problem.loss, problem.start, optimizer, record=problem.objective, **options)


@_compile_per_method
def _final_values(
    make: Maker, problem: UtilityProblem, grid: jax.Array, key: jax.Array, *, size: tuple[int, int]
) -> jax.Array:
    def mean_value(setting: jax.Array) -> jax.Array:
        options: dict[str, Any] = {"key": key, "num_seeds": size[0], "num_steps": size[1]}
        result = sweep(problem.loss, problem.start, make(problem, setting), **options)
        return jax.vmap(problem.objective)(result.average).mean()

    return jax.vmap(mean_value)(grid)


def best_of(method: Method, gaps: np.ndarray) -> float:
    """The value of the grid with the least gap."""
    best = int(np.argmin(gaps))
    if best in (0, len(gaps) - 1):
        warnings.warn(
            f"{method.name} is best at {method.grid[best]:g}, an end of its grid, so it may not "
            "be tuned. Use more seeds.",
            stacklevel=2,
        )
    return method.grid[best]


def run_experiment(num_seeds: int, seed: int) -> Iterator[Run]:
    """Every method on every test. All methods see the same noise; tuning sees other noise."""
    tuning_key, key = jax.random.split(jax.random.key(seed))
    for case in CASES:
        size, tuning_size = (num_seeds, case.num_steps), (tuning_seeds(num_seeds), case.num_steps)
        for test in TESTS:
            problem = UtilityProblem(test, strong_convexity=case.strong_convexity)
            optimum = problem.optimum()
            for method in case.methods:
                if method.setting is None:
                    grid = jnp.array(method.grid)
                    values = _final_values(method.make, problem, grid, tuning_key, size=tuning_size)
                    grid_gaps = np.asarray(values, np.float64) - optimum
                    setting = best_of(method, grid_gaps)
                else:
                    setting, grid_gaps = method.setting(problem), np.empty(0)
                result = _curves(method.make, problem, setting, key, size=size)
                gaps = np.asarray(result.history, np.float64) - optimum
                spread = gaps[:, -1].std(ddof=1) if num_seeds > 1 else math.nan
                yield Run(
                    case,
                    test,
                    method,
                    optimum,
                    parameter=float(jax.tree.leaves(setting)[0]),
                    gaps=summarize(result._replace(history=gaps)),
                    standard_error=float(spread / math.sqrt(num_seeds)),
                    grid_gaps=tuple(grid_gaps.tolist()),
                )

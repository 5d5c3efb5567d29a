"""The runs of Section 5: which methods, how they are tuned, and what is measured."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ssmd_jax import stepsizes
from ssmd_jax.loops import Bands, sweep
from ssmd_jax.paper._problem import TESTS, UtilityProblem
from ssmd_jax.transforms import ac_sa, dual_averaging, ssmd

GRID_SIZE = 7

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


def _decades_from(first: int) -> tuple[float, ...]:
    return tuple(10.0**power for power in range(first, first + GRID_SIZE))


def _adagrad_over_the_set(problem: UtilityProblem) -> Any:
    return stepsizes.adagrad_norm(float(problem.constraint.diameter(problem.start)))


def _adagrad_over_the_start(problem: UtilityProblem) -> Any:
    """1 + ‖x_0‖ bounds the distance from the start to any solution in the unit ball."""
    return stepsizes.adagrad_norm(1 + float(jnp.linalg.norm(problem.start)))


TUNED_SSMD = Method("SSMD", _ssmd, grid=_decades_from(-4))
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
        Method("AC-SA", _ac_sa, grid=_decades_from(-2)),
        Method("dual averaging", _dual_averaging, grid=_decades_from(-2)),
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


def seeds_per_lane(num_seeds: int) -> int:
    """Also the number of tuning seeds: values a decade apart are told apart by few."""
    return math.ceil(num_seeds / GRID_SIZE)


@functools.partial(jax.jit, static_argnames=("make", "num_seeds", "num_steps"))
def _sweep_lanes(
    problems: UtilityProblem,
    settings: Any,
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

    def lane(problem: UtilityProblem, setting: Any, key: jax.Array) -> jax.Array:
        options: dict[str, Any] = {"key": key, "num_seeds": num_seeds, "num_steps": num_steps}
        optimizer = make(problem, setting)
        result = sweep(problem.loss, problem.start, optimizer, record=problem.objective, **options)
        return result.history

    return jax.vmap(jax.vmap(lane, (None, 0, 0)), (0, 0, None))(problems, settings, keys)


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves, jnp.result_type(float)), *trees)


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


def _run_method(
    case: Case,
    method: Method,
    problems: list[UtilityProblem],
    optima: np.ndarray,
    num_seeds: int,
    seed: int,
) -> Iterator[Run]:
    keys = jax.random.split(jax.random.key(seed), GRID_SIZE + 1)

    def measure(settings: list[Any], key_of_lane: np.ndarray) -> np.ndarray:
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
        spread = gaps[:, -1].std(ddof=1) if num_seeds > 1 else math.nan
        quantiles = np.quantile(gaps, [0.5, 0.1, 0.9], axis=0)
        yield Run(
            case,
            test,
            method,
            optimum=float(optima[index]),
            parameter=float(jax.tree.leaves(settings[index])[0]),
            gaps=Bands(np.arange(1, case.num_steps + 1), gaps.mean(axis=0), *quantiles),
            standard_error=float(spread / math.sqrt(num_seeds)),
            grid_gaps=tuple(grid_gaps[index].tolist()),
        )


def run_experiment(num_seeds: int, seed: int) -> Iterator[Run]:
    """Every method on every test. All see the same noise, and tuning sees other noise."""
    for case in CASES:
        problems = [UtilityProblem(test, strong_convexity=case.strong_convexity) for test in TESTS]
        optima = np.array([problem.optimum() for problem in problems])
        for method in case.methods:
            yield from _run_method(case, method, problems, optima, num_seeds, seed)

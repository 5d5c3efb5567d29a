"""The experiment's numbers, as CSV files and as a table to print."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path

from ssmd_jax.paper._experiment import CASES, COMPACT, TUNED_SSMD, MethodRun, num_tuning_seeds
from ssmd_jax.paper._problem import TESTS

Row = dict[str, object]


def _names(run: MethodRun) -> Row:
    return {"case": run.case.name, "test": run.test, "method": run.method.name}


def _ratio(run: MethodRun, runs: list[MethodRun]) -> float | None:
    """An untuned method's final gap over that of tuned SSMD on the same test."""
    if run.case is not COMPACT or run.method.grid:
        return None
    (tuned,) = (other for other in runs if other.method is TUNED_SSMD and other.test == run.test)
    return run.final_gap / tuned.final_gap


def curve_rows(runs: list[MethodRun]) -> Iterator[Row]:
    for run in runs:
        for step, mean, median, lower, upper in zip(*run.gaps, strict=True):
            gaps = {"mean": mean, "median": median, "quantile_10": lower, "quantile_90": upper}
            yield {**_names(run), "step": step, **gaps}


def final_rows(runs: list[MethodRun]) -> Iterator[Row]:
    for run in runs:
        yield {
            **_names(run),
            "parameter": run.parameter,
            "optimum": run.optimum,
            "mean_gap": run.final_gap,
            "standard_error": run.standard_error,
            "ratio_to_tuned_ssmd": _ratio(run, runs),
            "gradients": run.gradients,
            "tuning_gradients_per_seed": run.tuning_gradients,
        }


def tuning_rows(runs: list[MethodRun]) -> Iterator[Row]:
    for run in runs:
        for value, gap in zip(run.method.grid, run.grid_gaps, strict=True):
            chosen = int(value == run.parameter)
            yield {**_names(run), "parameter": value, "mean_gap": gap, "chosen": chosen}


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for index, row in enumerate(rows):
            if index == 0:
                writer.writerow(row)
            writer.writerow(f"{v:.9g}" if isinstance(v, float) else v for v in row.values())


def _cell(run: MethodRun, runs: list[MethodRun]) -> str:
    gap, ratio = f"{run.final_gap:.3g}", _ratio(run, runs)
    if ratio is not None:
        return f"{gap} [{ratio:.2g}x]" if ratio < 10 else f"{gap} [{ratio:.0f}x]"
    return f"{gap} ({run.parameter:g})" if run.method.grid else gap


def text_table(runs: list[MethodRun], num_seeds: int) -> str:
    """The final gaps. It is ASCII, so that any terminal can print it."""
    lines = [f"Mean of f - f* over {num_seeds} seed{'s' * (num_seeds > 1)}"]
    for case in CASES:
        own = [run for run in runs if run.case is case]
        title = case.name.replace("_", " ").capitalize()
        facts = f"lambda = {case.strong_convexity:g}, f* = {own[0].optimum:.8f}"
        lines += ["", f"{title}: {facts}, after {case.num_steps} steps"]
        rows = [["", *(f"Test {test}" for test in TESTS), "Gradients"]]
        for method in case.methods:
            tests = [run for run in own if run.method is method]
            cost = "+".join(str(n) for n in (tests[0].gradients, tests[0].tuning_gradients) if n)
            rows.append([method.name, *(_cell(run, runs) for run in tests), cost])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    others = num_tuning_seeds(num_seeds)
    lines += [
        "",
        f"( ) the best scale of {len(TUNED_SSMD.grid)} powers of ten, on {others} other "
        f"seed{'s' * (others > 1)}",
        "[ ] not tuned: the gap over that of tuned SSMD",
        " +  to tune, for each of those seeds. solve also evaluates the loss 9 times a step.",
    ]
    return "\n".join(lines)

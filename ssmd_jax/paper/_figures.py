"""The paper's three figures. They bypass pyplot, so they need no display and leave no state."""

from typing import Any

import jax
import numpy as np

from ssmd_jax._core.extras import import_extra
from ssmd_jax.loops import plot_convergence
from ssmd_jax.paper._experiment import SOLVE, Case, MethodRun
from ssmd_jax.paper._problem import KINKS, TESTS, utility
from ssmd_jax.solving import NUM_STEPSIZES


def _figure(width: float, height: float) -> Any:
    figures = import_extra("matplotlib.figure", "plot")
    return figures.Figure(figsize=(width, height), dpi=100, layout="constrained")


def utility_figure() -> Any:
    """Figure 1: φ, with a dot at each kink."""
    figure = _figure(6, 4)
    ax = figure.subplots()
    corners = np.r_[-0.2, KINKS, 1.2]
    ax.plot(corners, jax.vmap(utility)(corners), "o-", markevery=slice(1, -1))
    ax.set(xlabel="t", ylabel="φ(t)", title="The utility function (reconstructed)")
    ax.grid(alpha=0.3)
    return figure


def gap_figure(case: Case, runs: list[MethodRun]) -> Any:
    """Figure 2 or 3: one panel for each test."""
    figure = _figure(10, 7.5)
    panels = dict(zip(TESTS, figure.subplots(2, 2, sharex=True).flat, strict=True))
    for run in runs:
        if run.case is not case:
            continue
        ax, name = panels[run.test], run.method.name
        plot_convergence(run.gaps, label=f"{name}, tuned" if run.method.grid else name, ax=ax)
        if run.method is SOLVE:  # Each dot is a run of its own.
            ax.lines[-1].set(marker="o", label=f"solve, {NUM_STEPSIZES} gradients a step")
    for test, ax in panels.items():
        ax.get_legend().remove()
        ax.set(title=f"Test {test}", xlabel="steps" if test > 2 else "", ylabel="f − f*")
        ax.grid(alpha=0.3)
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle(
        f"Stochastic utility problem, λ = {case.strong_convexity:g}: mean gap over the seeds, "
        "shaded from the 10% to the 90% quantile"
    )
    return figure

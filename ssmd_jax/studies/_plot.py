"""A study's table as curves."""

import numbers
from typing import Any

import numpy as np

from ssmd_jax._core.extras import import_extra
from ssmd_jax.studies._grid import is_float, text_of, title_of
from ssmd_jax.studies._statistics import Table

_WIDE = 20  # the ratio of the largest value to the least, from which an axis is logarithmic


def _scale(values: Any) -> str:
    finite = np.asarray(values, float)[np.isfinite(np.asarray(values, float))]
    return "log" if finite.size and finite.max() >= _WIDE * finite.min() > 0 else "linear"


def _line(number: int) -> str:
    """Matplotlib has ten colours."""
    return ("-", "--", ":", "-.")[number // 10 % 4]


def _axes(ax: Any) -> Any:
    return ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _varying(table: Table) -> list[str]:
    names = dict.fromkeys(name for setting in table.settings for name in setting)
    return [n for n in names if len({text_of(each.get(n)) for each in table.settings}) > 1]


def _title(setting: dict[str, Any], names: list[str]) -> str:
    return title_of({name: setting[name] for name in names if name in setting})


def _finished(ax: Any, table: Table, **labels: str | None) -> Any:
    ax.set(yscale=_scale(table.mean), **labels)
    if titles := ax.get_legend_handles_labels()[1]:
        ax.legend(**({"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(titles) > 6 else {}))
    return ax


def against_steps(table: Table, steps: np.ndarray | None, label: str | None, ax: Any) -> Any:
    """One curve for each setting. `steps` has one row for all, or one for each."""
    length, names = table.mean.shape[1], _varying(table)
    at = np.arange(1, length + 1) if steps is None else steps
    if at.shape not in ((length,), table.mean.shape):
        raise ValueError(f"steps must have one entry for each of {length} records, got {at.shape}.")
    ax, at = _axes(ax), np.broadcast_to(at, table.mean.shape)
    for i, setting in enumerate(table.settings):
        title = _title(setting, names) + (f" ({table.failed[i]} failed)" if table.failed[i] else "")
        (line,) = ax.plot(at[i], table.mean[i], _line(i), label=title.strip())
        band = table.lower[i], table.upper[i]
        ax.fill_between(at[i], *band, color=line.get_color(), alpha=0.2, linewidth=0)
    return _finished(ax, table, xlabel="records" if steps is None else "steps", ylabel=label)


def _curves(table: Table, x: str) -> tuple[dict[str, list[int]], bool]:
    """The settings of each curve by its title, and whether a line should join them."""

    def grouped(names: list[str]) -> dict[str, list[int]]:
        curves: dict[str, list[int]] = {}
        for i, setting in enumerate(table.settings):
            if x in setting:
                curves.setdefault(_title(setting, names), []).append(i)
        return curves

    others = [name for name in _varying(table) if name != x]
    if any(len(members) > 1 for members in grouped(others).values()):
        return grouped(others), True
    # In a random search no two settings share their floats.
    fixed = [n for n in others if not any(is_float(each.get(n)) for each in table.settings)]
    return grouped(fixed), False


def against_setting(table: Table, x: str | None, label: str | None, ax: Any) -> Any:
    """One curve for each combination of the other names."""
    names = list(dict.fromkeys(name for setting in table.settings for name in setting))
    x = x or next(reversed(_varying(table) or names), None)
    if x is None or x not in names:
        raise ValueError(
            f"A scalar is drawn against one of the names of the grid, {names}, got x={x!r}."
        )
    values = [setting[x] for setting in table.settings if x in setting]
    numeric = all(isinstance(value, numbers.Real) for value in values)
    ax, (curves, joined) = _axes(ax), _curves(table, x)
    for number, (title, members) in enumerate(curves.items()):
        if numeric:
            members.sort(key=lambda i: table.settings[i][x])
        at = [(float if numeric else text_of)(table.settings[i][x]) for i in members]
        mean, style = table.mean[members], "o" + (_line(number) if joined and numeric else "")
        bars = ax.errorbar(at, mean, table.upper[members] - mean, fmt=style, capsize=3, label=title)
        for place, i in zip(at, members, strict=True):
            if table.failed[i]:  # The note stands at the top, since there may be no mean.
                note = {"color": bars[0].get_color(), "rotation": 90, "va": "top", "ha": "right"}
                offset = {"xytext": (-10 * number, 0)}
                ax.annotate(
                    f"{table.failed[i]} failed",
                    (place, 0.98),
                    xycoords=ax.get_xaxis_transform(),
                    textcoords="offset points",
                    **note | offset,
                )
    if numeric:
        positive = [value for value in values if value > 0]
        if min(values) == 0 and _scale(positive) == "log":
            ax.set_xscale("symlog", linthresh=min(positive))
        else:
            ax.set_xscale(_scale(values))
        ax.update_datalim([(float(value), 1) for value in values], updatey=False)
        ax.autoscale_view()
    return _finished(ax, table, xlabel=x, ylabel=label)

"""The data as they were read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.data.dataset import CovariateTable, Dataset
from pompdsl.data.time_axis import TimeAxis
from pompdsl.errors import UsageError
from pompdsl.language.model import ResolvedModel, as_declared
from pompdsl.plots.panels import (
    ACCENT_COLOUR,
    DATA_COLOUR,
    FAINT_COLOUR,
    MODEL_COLOUR,
    MOST_PANELS,
    label,
    mark_times,
    panels,
)
from pompdsl.plots.units import Overview, small_multiples

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_APART = 9  # members of a family that get a panel each; more share a heat map
_MOST_MARKERS = 400
_MOST_LABELS = 20
_MOST_COLUMNS = 2000  # of a heat map


def plot_data(model: ResolvedModel, data: Dataset) -> Figure:
    """A panel for each observed column and covariate, or one for a family with many members."""
    groups = _grouped([*data.observations, *data.covariates])
    if not groups:
        raise UsageError("There is nothing to plot: the model has no data. Name a table with --data FILE.")
    title = f"The data of {model.source.label}, as read"
    if len(groups) > MOST_PANELS:
        title += f" (the first {MOST_PANELS} of {len(groups)})"
    groups = groups[:MOST_PANELS]
    columns = 1 if len(groups) <= 3 else None
    figure, grid = panels(len(groups), title, columns=columns, size=(8, 2.8) if columns else (4.2, 2.6))
    stepwise = {covariate.name: covariate.stepwise for covariate in model.covariates}
    for axes, names in zip(grid, groups, strict=True):
        if len(names) > 1:
            _draw_family(axes, names, data, stepwise)
        elif names[0] in data.observations:
            _draw_observed(axes, data.times, data.observations[names[0]], data.censored.get(names[0]))
        else:
            _draw_covariate(axes, data.covariates[names[0]], stepwise.get(names[0], False), data.times)
        name = names[0] if len(names) == 1 else names[0].partition("[")[0]
        axes.set_title(label(name) + " (covariate)" * (names[0] not in data.observations), fontsize="medium")
        mark_times(axes, TimeAxis.of(data))
    keys = {text: mark for axes in grid for mark, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    if keys:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def plot_units(model: ResolvedModel, datasets: Mapping[str, Dataset]) -> Figure:
    """The first observed column in each unit."""
    first = next(iter(datasets.values()))
    if not first.observations:
        raise UsageError("There is nothing to plot: the model has no data. Name a table with --data FILE.")
    name, *others = (each.name for each in as_declared(model.observations))
    title = f"The data of {model.source.label}, as read"
    if others or first.covariates:
        title += " (--unit shows the other columns)" * (not model.is_coupled)

    def draw(axes: Axes, unit: str) -> None:
        data = datasets[unit]
        _draw_observed(axes, data.times, data.observations[name], data.censored.get(name))

    def overview() -> Overview:
        return Overview(name, [(each.times, each.observations[name]) for each in datasets.values()])

    return small_multiples(title, name, list(datasets), draw, TimeAxis.of(first), overview)


def _grouped(names: list[str]) -> list[list[str]]:
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(name.partition("[")[0], []).append(name)
    most = _MOST_APART if len(names) <= MOST_PANELS else 1
    return [
        group
        for members in families.values()
        for group in ([members] if len(members) > most else [[member] for member in members])
    ]


def _draw_observed(axes: Axes, times: np.ndarray, values: np.ndarray, highest: np.ndarray | None) -> None:
    censored = np.zeros(len(times), bool) if highest is None else ~np.isnan(highest)
    exact, missing = np.where(censored, np.nan, values), np.isnan(values)
    known = np.pad(~np.isnan(exact), 1)
    alone = ~known[:-2] & ~known[2:]  # which a line would not show
    marked = alone | (len(times) <= _MOST_MARKERS)
    axes.plot(times, exact, color=DATA_COLOUR, linewidth=0.7)
    axes.plot(times[marked], exact[marked], ".", color=DATA_COLOUR, markersize=4)
    if highest is not None and censored.any():
        top = 1.1 * np.nanmax(np.append(values, highest[np.isfinite(highest)]))
        tops = np.minimum(highest[censored], top)
        axes.vlines(times[censored], values[censored], tops, MODEL_COLOUR, linewidth=2, label="censored")
        axes.plot(times[censored], tops, "_", color=MODEL_COLOUR, markersize=6)
    if missing.any():
        along_the_bottom = axes.get_xaxis_transform()
        heights = np.full(missing.sum(), 0.025)
        axes.plot(
            times[missing], heights, "x", color=ACCENT_COLOUR, transform=along_the_bottom, label="missing"
        )


def _draw_covariate(axes: Axes, table: CovariateTable, stepwise: bool, observed: np.ndarray) -> None:
    marker = "." if len(table.times) <= _MOST_MARKERS else ""
    style = "steps-post" if stepwise else "default"
    axes.plot(table.times, table.values, color=MODEL_COLOUR, linewidth=0.9, marker=marker, drawstyle=style)
    if len(observed) and (table.times[0], table.times[-1]) != (observed[0], observed[-1]):
        axes.axvspan(
            observed[0], observed[-1], color=FAINT_COLOUR, alpha=0.25, label="span of the observations"
        )


def _draw_family(axes: Axes, names: list[str], data: Dataset, stepwise: dict[str, bool]) -> None:
    from matplotlib import colormaps, colors

    if names[0] in data.observations:
        times, values = data.times, np.array([data.observations[name] for name in names])
    else:
        times = np.unique(np.concatenate([data.covariates[name].times for name in names]))
        values = np.array([data.covariates[name].at(times, stepwise.get(name, False)) for name in names])
    shown = slice(None, None, -(-len(times) // _MOST_COLUMNS))
    times, values, rows = times[shown], values[:, shown], np.arange(len(names))
    scale = colors.PowerNorm(0.5) if not (values < 0).any() else None  # so that small strata show
    palette = colormaps["Greys"].with_extremes(bad=ACCENT_COLOUR)
    mesh = axes.pcolormesh(times, rows, values, shading="nearest", cmap=palette, norm=scale, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes)
    if np.isnan(values).any():
        axes.plot([], [], "s", color=ACCENT_COLOUR, label="missing")
    for row, name in enumerate(names):
        if name in data.censored:
            at = times[~np.isnan(data.censored[name][shown])]
            axes.plot(at, np.full(len(at), row), ".", color=MODEL_COLOUR, markersize=3, label="censored")
    ticks = rows[:: -(-len(names) // _MOST_LABELS)]
    axes.set_yticks(ticks, [label(names[row].partition("[")[2][:-1]) for row in ticks], fontsize="x-small")
    axes.invert_yaxis()

"""The pictures that only a report has."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.inference.filtering.simulate import PanelSimulation, Simulation
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.plots.panels import (
    ACCENT_COLOUR,
    DATA_COLOUR,
    FAINT_COLOUR,
    MODEL_COLOUR,
    label,
    mark_times,
    panels,
)
from pompdsl.plots.units import small_multiples

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PAIRED, MOST_OBSERVED = 7, 12
_PATHS_SHOWN = 6
_MOST_MARKERS = 120
_DEEPEST = 50  # log units below the best search


def _draw_simulations(axes: Axes, simulation: Simulation, name: str) -> None:
    """Pointwise bands, a few whole simulations, and the data."""
    times, paths = simulation.times, simulation.observations[name]
    for width, alpha in ((95, 0.15), (50, 0.28)):
        low, high = np.nanpercentile(paths, (50 - width / 2, 50 + width / 2), axis=0)
        axes.fill_between(
            times, low, high, color=MODEL_COLOUR, alpha=alpha, lw=0, label=f"{width}% of simulations"
        )
    for k, path in enumerate(paths[:_PATHS_SHOWN]):
        axes.plot(
            times, path, color=MODEL_COLOUR, lw=0.6, alpha=0.6, label=None if k else "single simulations"
        )
    data, marker = simulation._system.dataset.observations[name], "o" * (len(times) <= _MOST_MARKERS)
    axes.plot(times, data, color=DATA_COLOUR, marker=marker, ms=3, lw=1, label="data")


def simulations_and_data(simulation: Simulation) -> Figure:
    """A panel for each observed column, or for the first column in each unit."""
    names = simulation.model.observation_names[:MOST_OBSERVED]
    if isinstance(simulation, PanelSimulation):
        units = simulation.units
        figure = small_multiples(
            "",
            names[0],
            list(units),
            lambda axes, unit: _draw_simulations(axes, units[unit], names[0]),
            simulation._axis,
        )
    else:
        columns = 1 if len(names) <= 2 else 2
        figure, grid = panels(len(names), "", columns=columns, size=(8.6 / columns, 2.7))
        for axes, name in zip(grid, names, strict=True):
            _draw_simulations(axes, simulation, name)
            axes.set_ylabel(label(name))
            mark_times(axes, simulation._axis)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def pairs(fit: FitResult) -> Figure:
    """The parameters against each other and the log likelihood, at the searches' starts and ends."""
    from matplotlib import pyplot, ticker

    names, searches = fit.estimated[:MOST_PAIRED], fit._histories
    logliks = np.array([search.end.loglik for search in searches])
    logliks[~np.isfinite(logliks) | (logliks < logliks.max() - _DEEPEST)] = np.nan
    starts = np.array([[*(search.start[name] for name in names), np.nan] for search in searches]).T
    ends = np.array([*([search.end.values[name] for search in searches] for name in names), logliks])
    titles, size = [*map(label, names), "log likelihood"], len(names)
    both = np.hstack([starts, ends])
    scales = ["log" if 0 < 30 * row.min() < row.max() else "linear" for row in both[:-1]] + ["linear"]
    side = float(np.clip(2.1 * size, 4.5, 10.5))
    figure, grid = pyplot.subplots(
        size,
        size,
        figsize=(side + 0.6, side),
        sharex="col",
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    for (row, x), axes in np.ndenumerate(grid):
        y = row + 1
        if x >= y:
            axes.set_axis_off()
            continue
        if y < size:
            axes.plot(starts[x], starts[y], "o", color=FAINT_COLOUR, ms=4.5, label="starts")
        else:
            # A start has no likelihood of its own, so it stands at the foot of the panel.
            foot, across = np.full(len(searches), 0.03), axes.get_xaxis_transform()
            axes.plot(starts[x], foot, "|", color=FAINT_COLOUR, mew=1.5, transform=across, label="starts")
        axes.plot(ends[x], ends[y], "o", color=MODEL_COLOUR, alpha=0.7, ms=4.5, mew=0, label="ends")
        axes.plot(
            ends[x, fit._best], ends[y, fit._best], "*", color=ACCENT_COLOUR, ms=10, label="the estimate"
        )
        axes.set(xscale=scales[x], yscale=scales[y], xlabel=titles[x], ylabel=titles[y])
        for axis, scale in ((axes.xaxis, scales[x]), (axes.yaxis, scales[y])):
            if scale == "linear":
                axis.set_major_locator(ticker.MaxNLocator(4))
                axis.get_major_formatter().set_useOffset(False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
        axes.label_outer()
    if np.isfinite(logliks).any():
        # An optimiser's ends agree to many digits, which are not worth an axis.
        low, high = np.nanmin(logliks), np.nanmax(logliks)
        grid[-1, 0].set_ylim(low - 0.5 - 0.12 * (high - low), high + 0.5 + 0.05 * (high - low))
    place: Any = "upper right" if size > 1 else "outside right upper"
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc=place, frameon=False)
    figure.align_labels()
    return figure

"""Plots of bands over time: forecasts and hidden paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.plots.panels import DATA_COLOUR, MODEL_COLOUR, MOST_PANELS, label, mark_times, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_HISTORY, _HISTORY_PER_TIME = 60, 4


def fan(
    axes: Axes,
    times: np.ndarray,
    mean: np.ndarray,
    levels: Sequence[float],
    quantiles: np.ndarray,
    data: tuple[np.ndarray, np.ndarray] | None,
) -> None:
    """The latest data, and nested bands. The quantiles have a row for each of the rising `levels`."""
    recent, pairs = slice(-max(_LEAST_HISTORY, _HISTORY_PER_TIME * len(times)), None), len(levels) // 2
    defined = ~np.isnan(mean)  # a weekly series among daily ones has a value only now and then
    times, mean, quantiles = times[defined], mean[defined], quantiles[:, defined]
    if data:
        axes.plot(data[0][recent], data[1][recent], ".-", color=DATA_COLOUR, linewidth=0.8, label="data")
    for k in range(pairs):
        band = (times, quantiles[k], quantiles[-1 - k])
        style: dict[str, Any] = {"color": MODEL_COLOUR, "alpha": 0.15 + 0.3 * k / pairs}
        text = f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%"
        if len(times) > 1:
            axes.fill_between(*band, linewidth=0, label=text, **style)
        else:
            axes.vlines(*band, linewidth=8, label=text, **style)
    centre, text = mean, "mean"
    if len(levels) % 2:
        centre, text = quantiles[pairs], "median" if levels[pairs] == 0.5 else f"{100 * levels[pairs]:g}%"
    axes.plot(times, centre, color=MODEL_COLOUR, marker="o" * (len(times) == 1), label=text)


def fans(
    title: str,
    axis: TimeAxis,
    times: np.ndarray,
    means: Mapping[str, np.ndarray],
    levels: Sequence[float],
    quantiles: Mapping[str, np.ndarray],
    data_times: np.ndarray,
    data: Mapping[str, np.ndarray],
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """A panel for each of `means`."""
    names = list(means)[:MOST_PANELS]
    figure, grid = panels(len(names), title, size=(4.4, 2.8))
    for axes, name in zip(grid, names, strict=True):
        fan(
            axes,
            times,
            means[name],
            levels,
            quantiles[name],
            (data_times, data[name]) if name in data else None,
        )
        axes.set_ylabel(label((labels or {}).get(name, name)))
        mark_times(axes, axis)
    grid[0].legend(frameon=False, fontsize="small")
    return figure

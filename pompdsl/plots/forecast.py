"""Plots of forecasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.plots.panels import DATA_COLOUR, MODEL_COLOUR, MOST_PANELS, label, mark_times, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_HISTORY, _HISTORY_PER_TIME = 60, 4


def fans(
    title: str,
    axis: TimeAxis,
    times: np.ndarray,
    means: Mapping[str, np.ndarray],
    levels: Sequence[float],
    quantiles: Mapping[str, np.ndarray],
    data_times: np.ndarray,
    data: Mapping[str, np.ndarray],
) -> Figure:
    """The latest data, then nested bands. The quantiles have a row for each of the rising `levels`."""
    names, recent = (
        list(means)[:MOST_PANELS],
        slice(-max(_LEAST_HISTORY, _HISTORY_PER_TIME * len(times)), None),
    )
    figure, grid = panels(len(names), title, size=(4.4, 2.8))
    pairs = len(levels) // 2
    for axes, name in zip(grid, names, strict=True):
        if name in data:
            axes.plot(
                data_times[recent], data[name][recent], ".-", color=DATA_COLOUR, linewidth=0.8, label="data"
            )
        for k in range(pairs):
            band = (times, quantiles[name][k], quantiles[name][-1 - k])
            style: dict[str, Any] = {"color": MODEL_COLOUR, "alpha": 0.15 + 0.3 * k / pairs}
            text = f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%"
            if len(times) > 1:
                axes.fill_between(*band, linewidth=0, label=text, **style)
            else:
                axes.vlines(*band, linewidth=8, label=text, **style)
        if len(levels) % 2:
            centre, text = (
                quantiles[name][pairs],
                "median" if levels[pairs] == 0.5 else f"{100 * levels[pairs]:g}%",
            )
        else:
            centre, text = means[name], "mean"
        axes.plot(times, centre, color=MODEL_COLOUR, marker="o" * (len(times) == 1), label=text)
        axes.set_ylabel(label(name))
        mark_times(axes, axis)
    grid[0].legend(frameon=False, fontsize="small")
    return figure

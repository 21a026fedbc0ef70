"""Plots against time: simulations, and a filter's diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.plots.panels import (
    ACCENT_COLOUR,
    DATA_COLOUR,
    MODEL_COLOUR,
    MOST_PANELS,
    label,
    mark_times,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 100
_MOST_MARKERS = 120


def simulations(
    title: str,
    axis: TimeAxis,
    times: np.ndarray,
    paths: Mapping[str, np.ndarray],
    data_times: np.ndarray,
    data: Mapping[str, np.ndarray],
) -> Figure:
    names = list(paths)[:MOST_PANELS]
    crowded = len(paths[names[0]]) > _MOST_LINES
    figure, grid = panels(len(names), title + f", of which {_MOST_LINES} are drawn" * crowded)
    for axes, name in zip(grid, names, strict=True):
        shown = paths[name][:_MOST_LINES]
        alpha = min(0.9, max(0.12, 1.5 / np.sqrt(len(shown))))
        lines = axes.plot(
            times, shown.T, color=MODEL_COLOUR, alpha=alpha, linewidth=0.8, marker="." * (len(times) == 1)
        )
        if name in data and len(data_times):
            marker = "o" if len(data_times) <= _MOST_MARKERS else ""
            observed = axes.plot(
                data_times, data[name], color=DATA_COLOUR, marker=marker, markersize=3, linewidth=1
            )
            if axes is grid[0]:
                axes.legend([lines[0], observed[0]], ["simulated", "data"], frameon=False, fontsize="small")
        axes.set_ylabel(label(name))
        axes.locator_params("x", nbins=5, integer=bool((times % 1 == 0).all()))
        mark_times(axes, axis)
    return figure


def filter_diagnostics(
    title: str,
    axis: TimeAxis,
    times: np.ndarray,
    conditional: np.ndarray,
    ess: np.ndarray | None,
    data: Mapping[str, np.ndarray],
    means: Mapping[str, np.ndarray],
    quantiles: Mapping[str, np.ndarray],
) -> Figure:
    """`conditional` and `ess` have a row for each replicate; each of `quantiles` has one for each level."""
    observed, states = list(data)[:4], list(means)[:8]
    count = len(observed) + len(states) + 1 + (ess is not None)
    figure, grid = panels(count, title, columns=1, size=(7.5, 1.7), sharex=True)
    free = iter(grid)
    for name, axes in zip(observed, free, strict=False):
        axes.plot(
            times,
            data[name],
            color=DATA_COLOUR,
            marker="o" * (len(times) <= _MOST_MARKERS),
            markersize=3,
            linewidth=1,
        )
        axes.set_ylabel(label(name))
    for name, axes in zip(states, free, strict=False):
        axes.plot(times, means[name], color=MODEL_COLOUR)
        if name in quantiles:
            axes.fill_between(
                times,
                quantiles[name].min(0),
                quantiles[name].max(0),
                color=MODEL_COLOUR,
                alpha=0.25,
                linewidth=0,
            )
        axes.set_ylabel(f"filtered {label(name)}")
    axes = next(free)
    axes.plot(
        times,
        np.where(np.isfinite(conditional), conditional, np.nan)[:20].T,
        color=MODEL_COLOUR,
        alpha=0.6,
        linewidth=0.9,
    )
    axes.set_ylabel("conditional\nlog likelihood")
    for time in times[np.isinf(conditional).any(axis=0)]:
        axes.axvline(time, color=ACCENT_COLOUR, linestyle=":")
    if ess is not None:
        axes = next(free)
        axes.semilogy(times, np.maximum(ess[:20], 1).T, color=MODEL_COLOUR, alpha=0.6, linewidth=0.9)
        axes.set_ylabel("effective\nsample size")
    mark_times(axes, axis)
    figure.align_ylabels()
    return figure

"""Plots of searches for the maximum."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.plots.panels import ACCENT_COLOUR, MODEL_COLOUR, MOST_PANELS, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_traces(
    axes: Axes,
    name: str,
    series: Sequence[np.ndarray],
    best: int,
    *,
    is_loglik: bool = False,
    positive: bool = False,
) -> None:
    for k in [*(k for k in range(len(series)) if k != best), best]:
        colour, alpha, width = (ACCENT_COLOUR, 1.0, 1.4) if k == best else (MODEL_COLOUR, 0.4, 0.8)
        axes.plot(
            np.where(np.isfinite(series[k]), series[k], np.nan),
            color=colour,
            alpha=alpha,
            linewidth=width,
        )
    axes.set(xlabel="iteration", ylabel=label(name))
    everything = np.concatenate(series)
    everything = everything[np.isfinite(everything)]
    if is_loglik and len(everything):
        # The first iterations can lie thousands of units down, and would flatten the rest.
        top = everything.max()
        depth = max(3 * (top - np.median(everything)), 10.0)
        axes.set_ylim(max(everything.min(), top - depth) - 0.5, top + 0.05 * depth)
    elif positive and len(everything) and 0 < 30 * everything.min() < everything.max():
        axes.set_yscale("log")


def traces(
    title: str,
    searches: Sequence[Mapping[str, np.ndarray]],
    logliks: Sequence[np.ndarray],
    best: int,
    positive: Collection[str],
) -> Figure:
    """The log likelihood and each parameter by iteration, with the best search picked out."""
    names = list(searches[best])[: MOST_PANELS - 1]
    figure, grid = panels(len(names) + 1, title)
    draw_traces(grid[0], "log likelihood", logliks, best, is_loglik=True)
    for axes, name in zip(grid[1:], names, strict=True):
        draw_traces(axes, name, [search[name] for search in searches], best, positive=name in positive)
    if len(searches) > 1:
        lines = grid[0].lines
        words = ["best search", "others; only the highest go on"]
        figure.legend([lines[-1], lines[0]], words, loc="outside lower center", ncols=2, frameon=False)
    return figure

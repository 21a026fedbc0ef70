"""Plots of Markov chains."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.plots.panels import DATA_COLOUR, MOST_PANELS, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 35


def draw_chains(density: Axes, trace: Axes, name: str, draws: np.ndarray, row: Mapping[str, float]) -> None:
    finite = draws[np.isfinite(draws)]
    edges = np.histogram_bin_edges(finite, _BINS)
    for chain in draws:
        density.stairs(np.histogram(chain[np.isfinite(chain)], edges)[0], edges, alpha=0.8)
        trace.plot(chain, linewidth=0.5, alpha=0.7)
    density.plot(
        [row["lower"], row["upper"]], [0, 0], color=DATA_COLOUR, linewidth=3, clip_on=False, zorder=3
    )
    density.plot(row["median"], 0, "o", color="white", markeredgecolor=DATA_COLOUR, clip_on=False, zorder=4)
    density.set(xlabel=label(name), yticks=[], ylim=(0, None))
    density.spines["left"].set_visible(False)
    trace.set_ylabel(label(name))
    if np.isfinite(row["r_hat"]):
        trace.set_title(
            f"R-hat {row['r_hat']:.3f}, bulk ESS {row['ess_bulk']:.0f}", fontsize="small", loc="right"
        )


def chains(title: str, draws: Mapping[str, np.ndarray], summary: Mapping[str, Mapping[str, float]]) -> Figure:
    """For each quantity, given as chains by draws: histograms with the 95% interval, and traces."""
    names = list(draws)[: MOST_PANELS // 2]
    figure, grid = panels(2 * len(names), title, columns=2, size=(4.4, 1.9))
    for name, density, trace in zip(names, grid[::2], grid[1::2], strict=True):
        draw_chains(density, trace, name, draws[name], summary[name])
    grid[0].set_title("each chain, with the median and 95% interval", fontsize="small", loc="left")
    grid[-1].set_xlabel("draw")
    return figure

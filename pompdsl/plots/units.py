"""Small multiples, one for each unit. Many units get one picture of them all, and panels for a few."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.plots.panels import DATA_COLOUR, MODEL_COLOUR, MOST_PANELS, label, mark_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

_COLUMNS, _FEW = 4, 12
_MOST_LINES, _MOST_MARKERS, _MOST_CELLS = 30, 60, 600
Line = tuple[np.ndarray, np.ndarray]  # times and values


@dataclass(frozen=True)
class Overview:
    """A line for each unit, to be drawn as a row of colours."""

    what: str
    lines: Sequence[Line]


def small_multiples(
    title: str,
    what: str,
    labels: Sequence[str],
    draw: Callable[[Axes, str], None],
    axis: TimeAxis | None = None,
    overview: Callable[[], Overview] | None = None,
    notable: tuple[str, Sequence[str]] | None = None,
) -> Figure:
    """`notable` says in words which units to show if not all can be, and lists them in that order."""
    from matplotlib import pyplot

    shown, is_crowded, note = list(labels), len(labels) > MOST_PANELS, ""
    if is_crowded:
        spread = [labels[k] for k in np.linspace(0, len(labels) - 1, _FEW).round().astype(int)]
        how, shown = (notable[0], list(notable[1][:_FEW])) if notable else ("evenly spaced", spread)
        note = label(f"{_FEW} of the {len(labels):,} units: {how}")
    columns = min(len(shown), _COLUMNS if len(shown) > 6 else 2 if len(shown) == 4 else 3)
    above, rows = 2 * bool(is_crowded and overview), math.ceil(len(shown) / columns)
    inches = (max(3.0 * columns, 6.4), max(1.75 * (rows + above) + 0.7, 3.8))
    figure = pyplot.figure(figsize=inches, layout="constrained")
    figure.suptitle(label(title) + f"\n{note}" * (is_crowded and not overview), wrap=True)
    lower: FigureBase = figure
    if above and overview:
        grid = figure.add_gridspec(2, 1, height_ratios=[above, rows])
        upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        _draw_overview(upper.add_subplot(), overview(), labels, axis)
        lower.suptitle(note, fontsize="medium")
    lower.supylabel(label(what), fontsize="medium")
    for place, name in enumerate(shown):
        axes = lower.add_subplot(rows, columns, place + 1)
        draw(axes, name)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(label(name), fontsize="medium", loc="left")
        axes.tick_params(labelsize="small")
        if axis:
            axes.locator_params("x", nbins=5, integer=bool(np.ptp(axes.get_xlim()) > 5))
            mark_times(axes, axis)
            if place + columns < len(shown):
                axes.set_xlabel("")
    return figure


def draw_paths(axes: Axes, times: np.ndarray, paths: np.ndarray, data: Line | None = None) -> None:
    """`paths` has a row for each line."""
    shown = paths[:_MOST_LINES]
    if len(shown):
        alpha, marker = min(0.9, max(0.15, 1.2 / math.sqrt(len(shown)))), "." * (len(times) == 1)
        axes.plot(times, shown.T, color=MODEL_COLOUR, alpha=alpha, linewidth=0.8, marker=marker)
    if data and len(data[0]):
        marker = "o" * (len(data[0]) <= _MOST_MARKERS)
        axes.plot(*data, color=DATA_COLOUR, marker=marker, markersize=2, linewidth=0.7)


def _draw_overview(axes: Axes, overview: Overview, labels: Sequence[str], axis: TimeAxis | None) -> None:
    from matplotlib import colors

    every = np.unique(np.concatenate([times for times, _ in overview.lines]))
    count = min(len(every), _MOST_CELLS)
    gap = (every[-1] - every[0]) / max(count - 1, 1) or 1.0
    cells = np.full((len(labels), count), np.nan)
    for row, (times, values) in zip(cells, overview.lines, strict=True):
        known = np.isfinite(values)
        places = np.rint((times[known] - every[0]) / gap).astype(int)
        with np.errstate(invalid="ignore"):
            row[:] = np.bincount(places, values[known], count) / np.bincount(places, minlength=count)
    # A few extreme values must not wash out the rest.
    low, high = np.nanquantile(cells, [0.005, 0.995]) if np.isfinite(cells).any() else (0, 1)
    extent = (every[0] - gap / 2, every[-1] + gap / 2, len(labels) - 0.5, -0.5)
    is_skewed = (
        low >= 0 and np.isfinite(cells).any() and high > 10 * np.nanmedian(cells)
    )  # so small units show
    scale = colors.PowerNorm(0.3, low, high) if is_skewed else colors.Normalize(low, high)
    image = axes.imshow(cells, aspect="auto", extent=extent, norm=scale, interpolation="nearest")
    axes.figure.colorbar(image, label=label(overview.what), pad=0.01, extend="both")
    ticks = np.linspace(0, len(labels) - 1, _FEW).round().astype(int)
    axes.set_yticks(ticks, [label(labels[tick]) for tick in ticks], fontsize="small")
    if axis:
        mark_times(axes, axis)

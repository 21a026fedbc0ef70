"""Plots of the likelihood surface: clouds of points, sweeps and slices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.plots.panels import (
    ACCENT_COLOUR,
    DATA_COLOUR,
    FAINT_COLOUR,
    MODEL_COLOUR,
    MOST_PANELS,
    label,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Columns = Mapping[str, np.ndarray]

_SWEEP_DEPTH = 12.5  # five standard deviations
_CLOUD_DEPTH = 25.0
_FEWEST_SHOWN = 30


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str, crowd: int, **style: Any) -> None:
    size = float(np.clip(30 / max(crowd, 1) ** 0.35, 1.2, 5))
    axes.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, rasterized=crowd > 2000, **style)


def _shown(shortfall: np.ndarray, depth: float) -> np.ndarray:
    """The points within `depth` of the best, or as many more as make a picture."""
    finite = np.sort(shortfall[np.isfinite(shortfall)])
    return shortfall <= max([depth, *finite[:_FEWEST_SHOWN][-1:]])


def _shortfall(loglik: np.ndarray) -> np.ndarray:
    finite = np.isfinite(loglik)
    return (
        np.where(finite, loglik[finite].max() - loglik, np.inf)
        if finite.any()
        else np.full(loglik.shape, np.inf)
    )


def _say_empty(axes: Axes) -> None:
    axes.text(0.5, 0.5, "no finite likelihood", ha="center", va="center", transform=axes.transAxes)


def clouds(title: str, groups: Sequence[tuple[str, Columns, np.ndarray]]) -> Figure:
    """For each (heading, columns, log likelihood), a panel for each column that varies, near the top."""
    wanted = []
    for heading, columns, loglik in groups:
        varied = [name for name, x in columns.items() if len(np.unique(x[np.isfinite(x)])) > 1] or list(
            columns
        )
        wanted += [
            (heading, name, columns[name], loglik) for name in varied[: max(1, MOST_PANELS // len(groups))]
        ]
    figure, grid = panels(max(1, min(len(wanted), MOST_PANELS)), title)
    if not wanted:
        _say_empty(grid[0])
    for axes, (heading, name, x, loglik) in zip(grid, wanted, strict=False):
        shortfall = _shortfall(loglik)
        shown = _shown(shortfall, 2 * _CLOUD_DEPTH)
        near, crowd = shortfall <= _CLOUD_DEPTH, int(shown.sum())
        _dots(axes, x[shown & ~near], loglik[shown & ~near], FAINT_COLOUR, crowd)
        _dots(axes, x[near], loglik[near], MODEL_COLOUR, crowd)
        _dots(axes, x[shortfall == 0], loglik[shortfall == 0], ACCENT_COLOUR, 1)
        axes.set(xlabel=label(name), ylabel="log likelihood", title=label(heading))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.locator_params(axis="x", nbins=5)
        if not crowd:
            _say_empty(axes)
        elif np.ptp(x[shown]) < 1e-4 * abs(middle := x[shown][0]):
            # Searches that agree differ in their last digits, which are not worth an axis.
            axes.set_xlim(middle - 0.01 * abs(middle), middle + 0.01 * abs(middle))
    return figure


def sweep(
    title: str,
    columns: Columns,
    cost: np.ndarray,
    mean: Mapping[str, float],
    sd: Mapping[str, float],
    fmin_half: Mapping[str, tuple[float, float]],
) -> Figure:
    """The negative log likelihood against each parameter, with the parabola of its mean and sd."""
    names, shortfall = list(columns)[:MOST_PANELS], _shortfall(-cost)
    shown, fmin = _shown(shortfall, _SWEEP_DEPTH), cost[np.argmin(shortfall)]
    depth, crowd = max(shortfall[shown].max(), 1.0), int(shown.sum())
    figure, grid = panels(len(names), title, size=(3.8, 3.0))
    for axes, name in zip(grid, names, strict=True):
        x = columns[name]
        _dots(axes, x[shown], cost[shown], MODEL_COLOUR, crowd, alpha=0.6)
        if sd[name] > 0:
            along = np.linspace(x.min(), x.max(), 400)
            parabola = fmin + ((along - mean[name]) / sd[name]) ** 2 / 2
            axes.plot(along, parabola, color=DATA_COLOUR, linewidth=1, label="weighted mean and sd")
        axes.plot(fmin_half[name], [fmin + 0.5] * 2, "|-", color=ACCENT_COLOUR, linewidth=2, label="fmin + ½")
        axes.set(xlabel=label(name), ylabel="negative log likelihood", xlim=(x.min(), x.max()))
        axes.set_ylim(fmin - 0.04 * depth, fmin + 1.02 * depth)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.locator_params(axis="x", nbins=5)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def section(
    title: str,
    name: str,
    x: np.ndarray,
    loglik: np.ndarray,
    replicates: np.ndarray | None,
    centre: float,
    depth: float,
    log: bool,
) -> Figure:
    """A slice in one dimension. If some of it is grey, a second panel shows the rest close up."""
    near = _shortfall(loglik) <= depth
    views = [np.ones(len(x), bool), *([near] if 1 < near.sum() < np.isfinite(loglik).sum() else [])]
    figure, grid = panels(len(views), title, size=(4.6, 3.4))
    for axes, view in zip(grid, views, strict=True):
        axes.plot(x, np.where(view & np.isfinite(loglik), loglik, np.nan), color=FAINT_COLOUR)
        axes.plot(x, np.where(near, loglik, np.nan), color=MODEL_COLOUR)
        dots = loglik[:, None] if replicates is None else replicates
        for rows, colour in ((view & ~near, FAINT_COLOUR), (near, MODEL_COLOUR)):
            _dots(axes, np.repeat(x[rows], dots.shape[1]), dots[rows].ravel(), colour, 300, alpha=0.7)
        if x[view].min() <= centre <= x[view].max():
            axes.axvline(centre, color=ACCENT_COLOUR, linewidth=1, linestyle="--", label="current value")
        axes.set(xlabel=label(name), ylabel="log likelihood", xscale="log" if log else "linear")
        axes.ticklabel_format(axis="y", useOffset=False)
    if len(views) > 1:
        grid[1].set_title(f"within {depth:g} of the highest point", fontsize="medium")
    if len(lost := x[~np.isfinite(loglik)]):
        floor = grid[0].get_xaxis_transform()
        grid[0].plot(
            lost, np.full(len(lost), 0.02), "x", color=FAINT_COLOUR, transform=floor, label="zero likelihood"
        )
    if (entries := grid[0].get_legend_handles_labels())[0]:
        figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)
    if not near.any():
        _say_empty(grid[0])
    return figure


def surface(
    title: str, sides: Columns, loglik: np.ndarray, centre: Mapping[str, float], depth: float, log: bool
) -> Figure:
    """A slice in two dimensions. Cells more than `depth` down are grey, and those of −inf are blank."""
    from matplotlib import colormaps

    (across, x), (up, y) = sides.items()
    figure, (axes,) = panels(1, title, size=(6.4, 4.8))
    scale = "log" if log else "linear"
    axes.set(xlabel=label(across), ylabel=label(up), xscale=scale, yscale=scale)
    finite = np.ma.masked_invalid(loglik)
    if not finite.count():
        _say_empty(axes)
        return figure
    colours = colormaps["viridis"].with_extremes(under=FAINT_COLOUR)
    floor = max(finite.max() - depth, finite.min())
    mesh = axes.pcolormesh(
        _edges(x, log), _edges(y, log), finite.T, cmap=colours, vmin=floor, rasterized=True
    )
    figure.colorbar(mesh, ax=axes, extend="min", label="log likelihood").formatter.set_useOffset(False)  # type: ignore[attr-defined]
    i, j = np.unravel_index(finite.argmax(), finite.shape)
    axes.plot(x[i], y[j], "x", color=DATA_COLOUR, label="highest point")
    if x[0] <= centre[across] <= x[-1] and y[0] <= centre[up] <= y[-1]:
        axes.plot(
            centre[across], centre[up], "o", color=ACCENT_COLOUR, fillstyle="none", label="current values"
        )
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    even = np.log(centres) if log else centres
    half = (even[1] - even[0]) / 2
    edges = np.append(even - half, even[-1] + half)
    return np.exp(edges) if log else edges

"""Plots of profiles, and of the intervals from Fisher information and the bootstrap."""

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
    from matplotlib.figure import Figure

_DEEPEST = 6  # cutoffs below the top


def profile(
    title: str,
    name: str,
    points: tuple[np.ndarray, np.ndarray, np.ndarray | None],
    curve: tuple[np.ndarray, np.ndarray],
    cutoffs: tuple[float, float],
    ends: tuple[float | None, float | None],
    bounds: Sequence[float] = (),
) -> Figure:
    """The points with any standard errors, the curve, the cutoff in force and Wilks', and the interval."""
    figure, (axes,) = panels(1, title, size=(6.4, 3.8))
    (values, logliks, errors), (along, heights) = points, curve
    shown, top, (cutoff, wilks) = np.isfinite(logliks), heights.max(), cutoffs
    drawn = np.isfinite(heights) & (values[0] <= along) & (along <= values[-1])
    bars = None if errors is None else 2 * np.nan_to_num(errors[shown])
    axes.errorbar(
        values[shown],
        logliks[shown],
        bars,
        fmt="o",
        color=DATA_COLOUR,
        ecolor=FAINT_COLOUR,
        ms=3.5,
        label=None if bars is None else "points, ± 2 se",
    )
    axes.plot(along[drawn], heights[drawn], color=MODEL_COLOUR)
    axes.axhline(top - cutoff, color=ACCENT_COLOUR, linewidth=1, label=f"cutoff {cutoff:.2f}")
    if cutoff > wilks + 0.005:
        axes.axhline(top - wilks, color=ACCENT_COLOUR, linewidth=1, linestyle=":", label=f"Wilks {wilks:.2f}")
    left, right = (values[-side] if end is None else end for side, end in enumerate(ends))
    axes.axvspan(left, right, color=MODEL_COLOUR, alpha=0.08, linewidth=0)
    for end in ends:
        if end is not None:
            axes.axvline(end, color=ACCENT_COLOUR, linewidth=1)
    for bound in bounds:
        axes.axvline(bound, color=DATA_COLOUR, linewidth=1, linestyle="--", label="bound")
    if 0 < 30 * values[0] < values[-1] and np.median(values) < values[-1] / 4 and 0 not in bounds:
        axes.set_xscale("log")
    if logliks[shown].min() < top - _DEEPEST * cutoff:
        axes.set_ylim(top - _DEEPEST * cutoff, max(top, logliks[shown].max()) + cutoff / 2)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel=label(name), ylabel="profile log likelihood")
    figure.legend(frameon=False, loc="outside lower center", ncols=4)
    return figure


def _mark(axes: Any, name: str, estimate: float, ends: Sequence[float | None]) -> None:
    axes.axvline(estimate, color=DATA_COLOUR, linewidth=1.2)
    for end in ends:
        if end is not None:
            axes.axvline(end, color=ACCENT_COLOUR, linewidth=1)
    axes.set(xlabel=label(name), yticks=[])
    axes.spines["left"].set_visible(False)


def bootstrap(
    title: str,
    draws: Mapping[str, np.ndarray],
    estimates: Mapping[str, float],
    intervals: Mapping[str, Sequence[float | None]],
) -> Figure:
    """A histogram of each quantity's refitted values, with the estimate and the interval."""
    names = list(draws)[:MOST_PANELS]
    figure, grid = panels(len(names), title)
    for axes, name in zip(grid, names, strict=True):
        values = draws[name][np.isfinite(draws[name])]
        bins: Any = int(np.clip(np.sqrt(len(values)) * 1.5, 5, 40))
        if len(values) and 0 < 100 * values.min() < values.max():
            bins = np.geomspace(values.min(), values.max(), bins + 1)
            axes.set_xscale("log")
        elif len(values) and np.ptp(values) <= 1e-9 * np.abs(values).max():
            bins = 1
        axes.hist(values, bins, color=MODEL_COLOUR, alpha=0.6)
        _mark(axes, name, estimates[name], intervals[name])
    return figure


def fisher(
    title: str,
    rows: Mapping[str, tuple[float, float | None, float | None]],
    names: Sequence[str],
    correlation: np.ndarray,
) -> Figure:
    """Each quantity's estimate and interval on an axis of its own, beside the parameters' correlations."""
    from matplotlib import pyplot

    shown, names = list(rows)[:MOST_PANELS], names[:MOST_PANELS]
    figure = pyplot.figure(figsize=(9, max(3.8, 0.62 * len(shown) + 0.6)), layout="constrained")
    figure.suptitle(label(title))
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    for axes, name in zip(left.subplots(len(shown), squeeze=False).flat, shown, strict=True):
        estimate, lower, upper = rows[name]
        axes.plot([estimate], [0], "o", color=DATA_COLOUR, zorder=3)
        if lower is None or upper is None:
            axes.text(0.55, 0.5, "no interval", transform=axes.transAxes, va="center", color=ACCENT_COLOUR)
        else:
            axes.plot([lower, upper], [0, 0], color=MODEL_COLOUR, linewidth=2.5)
        axes.set_yticks([0], [label(name)])
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
    axes, matrix = right.subplots(), correlation[: len(names), : len(names)]
    right.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), label="correlation", shrink=0.8)
    axes.set_xticks(range(len(names)), map(label, names), rotation=90 * (len(names) > 5))
    axes.set_yticks(range(len(names)), map(label, names))
    for (row, column), value in np.ndenumerate(matrix if len(names) <= 8 else np.empty((0, 0))):
        text, colour = f"{value:.2f}" if np.isfinite(value) else "-", "white" if abs(value) > 0.6 else "black"
        axes.text(column, row, text, ha="center", va="center", color=colour)
    return figure

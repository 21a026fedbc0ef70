"""Pictures for `diagnose`, `trace` and `verify`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.plots.criticism import MOST_OBSERVED, ResidualSeries, draw_residuals
from pompdsl.plots.panels import (
    ACCENT_COLOUR,
    FAINT_COLOUR,
    MODEL_COLOUR,
    MOST_PANELS,
    label,
    mark_times,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def diagnosis(
    title: str,
    axis: TimeAxis,
    times: np.ndarray,
    conditional: np.ndarray,
    ess: np.ndarray | None,
    hardest: Sequence[int],
    by_particles: Mapping[int, np.ndarray],
    by_step: Mapping[float, np.ndarray],
    residuals: ResidualSeries,
) -> Figure:
    """`hardest` are places in `times`. The mappings hold the log likelihoods of single filters."""
    series = {"conditional log likelihood": conditional, "effective sample size": ess}
    shown = {name: values for name, values in series.items() if values is not None}
    spreads: dict[str, Mapping[Any, np.ndarray]] = {"particles": by_particles, "step": by_step}
    spreads = {name: groups for name, groups in spreads.items() if groups}
    first = 3 * min(len(residuals), MOST_OBSERVED)
    figure, every = panels(first + len(shown) + len(spreads), title, columns=3, size=(4.0, 2.7))
    draw_residuals(every[:first], axis, times, residuals)
    grid = every[first:]
    for axes, (name, values) in zip(grid, shown.items(), strict=False):
        axes.plot(times, values, color=MODEL_COLOUR, linewidth=1)
        axes.plot(
            times[list(hardest)], values[list(hardest)], "o", color=ACCENT_COLOUR, label="hardest to fit"
        )
        for time in times[np.isneginf(values)]:
            axes.axvline(time, color=ACCENT_COLOUR, linestyle=":")
        axes.set_ylabel(name)
        mark_times(axes, axis)
        if values is ess:
            axes.set_yscale("symlog", linthresh=1)
    grid[0].legend(frameon=False, fontsize="small")
    for axes, (name, groups) in zip(grid[len(shown) :], spreads.items(), strict=True):
        for place, logliks in enumerate(groups.values()):
            offsets = np.linspace(-0.15, 0.15, len(logliks) + 2)[1:-1]
            axes.plot(place + offsets, logliks, ".", color=MODEL_COLOUR, alpha=0.7)
        axes.set_xticks(
            range(len(groups)), [f"{key:,}" if name == "particles" else f"{key:.4g}" for key in groups]
        )
        axes.set(xlabel=name, ylabel="log likelihood of each run", xlim=(-0.5, len(groups) - 0.5))
    return figure


def particle(title: str, axis: TimeAxis, series: Mapping[str, np.ndarray]) -> Figure:
    """Each series has a row of time and value for each step."""
    names = list(series)[:MOST_PANELS]
    figure, grid = panels(max(len(names), 1), title)
    for axes, name in zip(grid, names, strict=False):
        axes.plot(*series[name].T, ".-", color=MODEL_COLOUR, linewidth=1, drawstyle="steps-post")
        axes.set_ylabel(label(name))
        mark_times(axes, axis)
    return figure


def verification(
    title: str,
    threshold: float,
    parts: Sequence[str],
    least_p: Sequence[float | None],
    agrees: Sequence[bool],
) -> Figure:
    figure, (axes,) = panels(1, title, size=(7, 0.3 * len(parts) + 0.8))
    limit = -np.log10(threshold)
    for place, (p, fine) in enumerate(zip(least_p, agrees, strict=True)):
        evidence = 0.0 if p is None else min(-np.log10(max(p, 1e-300)), 2 * limit)
        colour = MODEL_COLOUR if fine else ACCENT_COLOUR
        axes.barh(place, evidence, color=colour)
        verdict = "disagrees" if not fine else "equal" if p is None else ""
        axes.text(evidence, place, f" {verdict}", color=colour, va="center", fontsize="small")
    axes.axvline(limit, color=FAINT_COLOUR, linestyle="--")
    axes.set_yticks(range(len(parts)), parts)
    axes.set(xlabel="-log10 of the least p (a test fails past the line)", xlim=(0, 2.4 * limit))
    axes.set_ylim(len(parts) - 0.5, -0.5)
    return figure

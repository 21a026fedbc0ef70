"""Plots of scenarios against their baseline."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.plots.panels import ACCENT_COLOUR, DATA_COLOUR, FAINT_COLOUR, MODEL_COLOUR, label, mark_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_NAMES = 5
_COLOURS = (ACCENT_COLOUR, "#e69f00", "#2a9d6f", "#8e5ea2", "#56b4e9", "#8c564b", "#cc79a7", "#7f7f2a")
_LEAST_HISTORY, _MOST_MARKERS = 30, 60


@dataclass(frozen=True)
class Course:
    """`bands` has each scenario's lower end, median and upper end by times, the baseline's first."""

    fork: float
    times: np.ndarray
    bands: Mapping[str, np.ndarray]
    data: tuple[np.ndarray, np.ndarray] | None


def _colour(place: int) -> str:
    return _COLOURS[(place - 1) % len(_COLOURS)] if place else MODEL_COLOUR


def draw_course(axes: Axes, course: Course) -> None:
    for place, (name, (lower, median, upper)) in enumerate(course.bands.items()):
        colour, single = _colour(place), len(course.times) == 1
        if single:
            axes.vlines(course.times, lower, upper, color=colour, alpha=0.3, linewidth=6)
        axes.fill_between(course.times, lower, upper, color=colour, alpha=0.16, linewidth=0)
        # A leading underscore would hide a name from the key.
        axes.plot(
            course.times, median, color=colour, linewidth=1.3, marker="o" * single, label=f" {label(name)}"
        )
    if course.data:
        times, values = course.data
        first = np.searchsorted(times, course.fork) - max(_LEAST_HISTORY, len(course.times) // 2)
        near = slice(max(first, 0), np.searchsorted(times, course.times[-1], side="right"))
        marker = "." * (len(times[near]) <= _MOST_MARKERS)
        axes.plot(times[near], values[near], color=DATA_COLOUR, marker=marker, linewidth=0.7, label=" data")
    axes.axvline(course.fork, color=FAINT_COLOUR, linestyle="--", linewidth=1, zorder=0)


def add_key(figure: Figure) -> None:
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=min(len(names), 5), frameon=False)


def comparison(
    title: str,
    axis: TimeAxis,
    courses: Mapping[str, Course],
    gaps: Mapping[str, Mapping[str, tuple[float, ...]]],
    level: float,
) -> Figure:
    """A row for each name. `gaps` has the lower end, median and upper end of each scenario's difference."""
    from matplotlib import pyplot

    inches = (9.6, 2.5 * len(courses) + 0.9)
    figure, grid = pyplot.subplots(
        len(courses), 2, figsize=inches, width_ratios=[2, 1], squeeze=False, layout="constrained"
    )
    figure.suptitle(label(title))
    for (left, right), (name, course) in zip(grid, courses.items(), strict=True):
        draw_course(left, course)
        left.set_ylabel(label(name))
        for place, (lower, median, upper) in enumerate(gaps[name].values(), 1):
            right.plot([lower, upper], [place, place], color=_colour(place), linewidth=2.5)
            right.plot(median, place, "o", color=_colour(place))
        right.axvline(0, color=MODEL_COLOUR, linewidth=1)
        right.set_yticks(range(1, len(gaps[name]) + 1), list(map(label, gaps[name])))
        right.set(ylim=(len(gaps[name]) + 0.6, 0.4), xlabel=f"total {label(name)} less the baseline's")
        right.locator_params(axis="x", nbins=4)
    limits = grid[0, 0].get_xlim()
    for left, right in grid:
        left.set_xlim(limits)
        mark_times(left, axis)
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].set_title(f"Medians and {100 * level:g}% bands", fontsize="medium", loc="left")
    add_key(figure)
    return figure

"""Pictures that set a model's predictions against the data."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.plots.panels import (
    ACCENT_COLOUR,
    DATA_COLOUR,
    FAINT_COLOUR,
    MODEL_COLOUR,
    label,
    mark_times,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_OBSERVED, MOST_HISTOGRAMS = 4, 24
ByScore = Mapping[str, Mapping[str, np.ndarray]]
ResidualSeries = Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]]  # scores, histogram, autocorrelation


@dataclass(frozen=True)
class Fans:
    """`origins` are places in `times`, and each level's band is origins by horizons."""

    times: np.ndarray
    data: np.ndarray
    origins: np.ndarray
    bands: Mapping[float, np.ndarray]

    def draw(self, axes: Axes) -> None:
        """From origins so far apart that their forecasts do not overlap."""
        reached, bands = -1, self.bands
        for k, origin in enumerate(self.origins):
            if origin < reached:
                continue
            ahead = self.times[origin + 1 :][: bands[0.5].shape[1]]
            for low, high, alpha in ((0.025, 0.975, 0.2), (0.25, 0.75, 0.4)):
                band = (ahead, bands[low][k, : len(ahead)], bands[high][k, : len(ahead)])
                text = f"{high - low:.0%} band" if reached < 0 else ""
                if len(ahead) > 1:
                    axes.fill_between(*band, color=MODEL_COLOUR, alpha=alpha, linewidth=0, label=text)
                else:
                    width = min(6, 200 / len(self.times))
                    axes.vlines(*band, color=MODEL_COLOUR, alpha=alpha, linewidth=width, label=text)
            reached = origin + len(ahead)
        axes.plot(self.times, self.data, ".", color=DATA_COLOUR, markersize=3, label="data")


def backtest(
    title: str, axis: TimeAxis, fans: Mapping[str, Fans], scores: ByScore, baseline: ByScore
) -> Figure:
    """A row for each observation."""
    names = list(scores)[:MOST_OBSERVED]
    figure, grid = panels(3 * len(names), title, columns=3, size=(4.0, 2.8))
    grid[0].get_gridspec().set_width_ratios([2, 1, 1])  # type: ignore[union-attr]
    for row, name in enumerate(names):
        forecasts, skill, coverage = grid[3 * row : 3 * row + 3]
        fans[name].draw(forecasts)
        forecasts.set_ylabel(label(name))
        mark_times(forecasts, axis)
        horizons = np.arange(1, len(scores[name]["crps"]) + 1)
        for who, each, colour in (
            ("model", scores[name], MODEL_COLOUR),
            ("baseline", baseline[name], FAINT_COLOUR),
        ):
            skill.plot(horizons, each["crps"], "o-", color=colour, markersize=4, label=who)
        for level, marker in ((95, "o-"), (50, "s-")):
            coverage.axhline(level / 100, color=ACCENT_COLOUR, linestyle=":", linewidth=1)
            held = scores[name][f"coverage_{level}"]
            coverage.plot(horizons, held, marker, color=MODEL_COLOUR, markersize=4, label=f"{level}% band")
        skill.set(xlabel="horizon", ylabel="mean CRPS", ylim=(0, None))
        coverage.set(xlabel="horizon", ylabel="share of the data held", ylim=(0, 1.03))
        for axes in (skill, coverage):
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    for axes in grid[:3]:
        axes.legend(frameon=False, fontsize="small")
    return figure


def _chance_band(axes: Axes, centre: float, sd: float) -> None:
    """It holds 95% of what the true model would give."""
    axes.axhspan(centre - 1.96 * sd, centre + 1.96 * sd, color=FAINT_COLOUR, alpha=0.35, linewidth=0)


def draw_scores(axes: Axes, times: np.ndarray, scores: np.ndarray) -> None:
    _chance_band(axes, 0, 1)
    axes.plot(times, scores, ".", color=MODEL_COLOUR, markersize=4 if len(times) < 200 else 2)


def draw_residuals(grid: Sequence[Axes], axis: TimeAxis, times: np.ndarray, series: ResidualSeries) -> None:
    """Three panels for each observation."""
    for first, name in zip(range(0, len(grid), 3), series, strict=False):
        (course, heights, memory), (scores, histogram, autocorrelation) = (
            grid[first : first + 3],
            series[name],
        )
        count, bins = max(int(histogram.sum()), 1), len(histogram)
        _chance_band(heights, count / bins, (count * (bins - 1)) ** 0.5 / bins)
        _chance_band(memory, 0, count**-0.5)
        draw_scores(course, times, scores)
        course.set_ylabel(f"residual of {label(name)}")
        mark_times(course, axis)
        heights.bar((np.arange(bins) + 0.5) / bins, histogram, 0.94 / bins, color=MODEL_COLOUR, alpha=0.8)
        heights.set(xlabel=f"PIT of {label(name)}", ylabel="observations", xlim=(0, 1), ylim=(0, None))
        memory.vlines(
            np.arange(1, len(autocorrelation) + 1), 0, autocorrelation, color=MODEL_COLOUR, linewidth=2
        )
        memory.axhline(0, color=DATA_COLOUR, linewidth=0.6)
        memory.set(xlabel="lag", ylabel="autocorrelation", xlim=(0, len(autocorrelation) + 1))
        memory.locator_params(axis="x", integer=True)


def histograms(
    title: str,
    samples: Mapping[str, np.ndarray],
    marks: Mapping[str, Sequence[float]],
    notes: Mapping[str, str],
) -> Figure:
    """The wildest values are left out, so that they do not squeeze the rest."""
    names = list(samples)[:MOST_HISTOGRAMS]
    figure, grid = panels(len(names), title, size=(3.2, 2.0))
    for axes, name in zip(grid, names, strict=True):
        low, high = np.quantile(samples[name], [0.002, 0.998])
        axes.hist(samples[name], 30, range=(low, high), color=MODEL_COLOUR, alpha=0.7)
        for mark in marks[name]:
            axes.axvline(mark, color=ACCENT_COLOUR)
        axes.set_xlabel(textwrap.fill(label(name), 34), fontsize="small")
        axes.set_title(notes.get(name, ""), fontsize="small", loc="right")
        axes.set_yticks([])
        axes.locator_params(axis="x", nbins=4)
        axes.spines["left"].set_visible(False)
    return figure


def gaps(title: str, rows: Sequence[str], columns: Sequence[str], table: np.ndarray) -> Figure:
    """A table of distances in standard deviations, as colours. NaN is grey."""
    figure, (axes,) = panels(1, title, size=(5 + 0.28 * len(columns), 1.2 + 0.22 * len(rows)))
    image = axes.imshow(table, aspect="auto", cmap="RdBu_r", vmin=-5, vmax=5)
    axes.set_facecolor(FAINT_COLOUR)
    figure.colorbar(image, label="standard deviations above the mean", extend="both")
    axes.set_xticks(range(len(columns)), list(map(label, columns)), rotation=90, fontsize="small")
    axes.set_yticks(range(len(rows)), list(map(label, rows)), fontsize="small")
    return figure

"""Parameters that each unit has for itself, in order of size."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.plots.panels import ACCENT_COLOUR, FAINT_COLOUR, MODEL_COLOUR, MOST_PANELS, label, panels
from pompdsl.plots.posterior import draw_chains
from pompdsl.plots.searches import draw_traces

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED, _NAMED_OF_MANY = 30, 9
_LONGEST_LABEL = 18


def _height(units: int) -> float:
    return max(2.6, 0.9 + 0.125 * units) if units <= _MOST_NAMED else 2.8


def _ranked(axes: Axes, name: str, labels: Sequence[str], rows: np.ndarray, positive: bool) -> None:
    """`rows` has each unit's value, and perhaps the ends of its interval. Of many units, only some are named."""
    order, count = np.argsort(rows[0], kind="stable"), len(labels)
    places, few = np.arange(count), count <= _MOST_NAMED
    if len(rows) > 1:
        axes.hlines(places, *rows[1:, order], color=MODEL_COLOUR if few else FAINT_COLOUR, linewidth=1)
    axes.plot(rows[0, order], places, "o", color=MODEL_COLOUR, markersize=4 if few else 1.5)
    axes.axvline(np.median(rows[0]), color=ACCENT_COLOUR, linewidth=0.8, zorder=0)
    named = places if few else np.linspace(0, count - 1, _NAMED_OF_MANY).round().astype(int)
    words = [labels[k] for k in order[named]]
    words = [word if len(word) <= _LONGEST_LABEL else word[: _LONGEST_LABEL - 1] + "…" for word in words]
    axes.set_yticks(named, map(label, words), fontsize="x-small")
    axes.set(xlabel=label(name), ylabel="" if few else f"{count:,} units, in order")
    if positive and 0 < 30 * rows.min() < rows.max():
        axes.set_xscale("log")
        # An estimate that has run to zero would squeeze the rest.
        if rows.min() < (lowest := 1e-4 * rows.max()):
            axes.set_xlim(lowest, 2 * rows.max())
            beyond = places[rows[0, order] < lowest]
            axes.plot(0 * beyond + lowest, beyond, "<", color=MODEL_COLOUR, markersize=4, clip_on=False)


def fitted(
    title: str,
    traces: Mapping[str, Sequence[np.ndarray]],
    best: int,
    labels: Sequence[str],
    estimates: Mapping[str, np.ndarray],
    positive: Collection[str],
) -> Figure:
    """The first of the `traces` is the log likelihood's."""
    traced = list(traces)[: MOST_PANELS // 2]
    own = list(estimates)[: MOST_PANELS - len(traced)]
    figure, grid = panels(len(traced) + len(own), title, size=(3.8, _height(len(labels) if own else 0)))
    for axes, name in zip(grid, traced, strict=False):
        draw_traces(axes, name, traces[name], best, is_loglik=axes is grid[0], positive=name in positive)
    for axes, name in zip(grid[len(traced) :], own, strict=True):
        _ranked(axes, name, labels, estimates[name][None], name in positive)
    return figure


def intervals(
    title: str, labels: Sequence[str], rows: Mapping[str, np.ndarray], positive: Collection[str]
) -> Figure:
    """Each of `rows` has the estimates and the ends of their intervals: for each unit, or one if it is shared."""
    names = list(rows)[:MOST_PANELS]
    figure, grid = panels(len(names), title, size=(3.8, _height(len(labels))))
    for axes, name in zip(grid, names, strict=True):
        _ranked(axes, name, labels if rows[name].shape[1] > 1 else ["shared"], rows[name], name in positive)
    return figure


def pooled(
    title: str,
    shared: Mapping[str, np.ndarray],
    summary: Mapping[str, Mapping[str, float]],
    labels: Sequence[str],
    own: Mapping[str, np.ndarray],
    positive: Collection[str],
) -> Figure:
    """The chains of what is `shared`, above each unit's median and 95% interval. `own` is chains, draws, units."""
    names, others = list(shared)[: MOST_PANELS // 4], list(own)[: MOST_PANELS * 2 // 3]
    heights = [1.9] * len(names) + [_height(len(labels))] * -(-len(others) // 2)
    figure, grid = panels(2 * len(names) + len(others), title, columns=2, size=(4.4, float(np.mean(heights))))
    if layout := grid[0].get_gridspec():
        layout.set_height_ratios(heights)
    for k, name in enumerate(names):
        draw_chains(grid[2 * k], grid[2 * k + 1], name, shared[name], summary[name])
    for axes, name in zip(grid[2 * len(names) :], others, strict=True):
        _ranked(
            axes, name, labels, np.quantile(own[name], (0.5, 0.025, 0.975), axis=(0, 1)), name in positive
        )
        axes.set_title("median and 95% interval", fontsize="small", loc="left")
    return figure

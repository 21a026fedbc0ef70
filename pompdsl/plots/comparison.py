"""The plot of a comparison of models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.plots.panels import MODEL_COLOUR, label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BASELINE_COLOUR = "#7d838c"


def ranking(
    title: str,
    names: Sequence[str],
    is_baseline: Sequence[bool],
    measures: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> Figure:
    """A panel for each measure's (values, standard errors), with a row for each model, from the top."""
    figure, grid = panels(len(measures), title, size=(3.6, 1.0 + 0.5 * len(names)))
    for axes, (measure, (values, errors)) in zip(grid, measures.items(), strict=True):
        for row, (value, error, baseline) in enumerate(zip(values, errors, is_baseline, strict=True)):
            if not np.isfinite(value):
                axes.text(
                    0.5, row, "impossible", ha="center", va="center", transform=axes.get_yaxis_transform()
                )
                continue
            colour, marker = (_BASELINE_COLOUR, "s") if baseline else (MODEL_COLOUR, "o")
            axes.errorbar(
                value, row, xerr=2 * error if error > 0 else None, fmt=marker, color=colour, capsize=3
            )
            axes.annotate(
                f"{value:.1f}", (value, row), (0, 7), textcoords="offset points", ha="center", size="small"
            )
        axes.set_yticks(range(len(names)), [label(name) if axes is grid[0] else "" for name in names])
        axes.set(xlabel=measure, ylim=(len(names) - 0.5, -0.6))
        axes.margins(x=0.15)
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.grid(axis="y", alpha=0.3)
    return figure

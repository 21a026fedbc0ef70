"""What all plots share: the grid of panels, the colours, and labels that stay text."""

from __future__ import annotations

import math
from datetime import datetime
from typing import TYPE_CHECKING

from pompdsl.data.time_axis import TimeAxis
from pompdsl.language.diagnostics import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MODEL_COLOUR = "#2a6fb0"
ACCENT_COLOUR = "#d1495b"
FAINT_COLOUR = "#b4b9c0"
DATA_COLOUR = "black"
MOST_PANELS = 24


def label(text: str) -> str:
    """A user's name, kept from matplotlib's mathematics."""
    return printable(text).replace("$", r"\$")


def panels(
    count: int,
    title: str,
    *,
    columns: int | None = None,
    size: tuple[float, float] = (3.8, 2.6),
    sharex: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each of about `size` inches."""
    from matplotlib import pyplot

    columns = columns or min(count, 2 if count == 4 else 3 if count <= 12 else 4)
    rows = math.ceil(count / columns)
    inches = (max(size[0] * columns, 6.4), max(size[1] * rows + 0.4, 3.8))
    figure, grid = pyplot.subplots(
        rows, columns, figsize=inches, squeeze=False, sharex=sharex, layout="constrained"
    )
    for unused in grid.flat[count:]:
        unused.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(label(title))
    return figure, list(grid.flat[:count])


def mark_times(axes: Axes, axis: TimeAxis) -> None:
    """Label the x axis, once all is drawn. It keeps the model's numbers, and its ticks show dates if it can."""
    axis = TimeAxis(axis) if isinstance(axis, str) else axis
    axes.set_xlabel(label(axis.name))
    if not axis.calendar:
        return
    from matplotlib import dates

    limits = axes.get_xlim()
    first, last = axis.calendar.dates_at(limits).tolist()
    if not (isinstance(first, datetime) and isinstance(last, datetime) and first < last):
        return
    locator = dates.AutoDateLocator(minticks=2, maxticks=7)
    ticks = [
        tick
        for tick in locator.tick_values(first, last)
        if dates.date2num(first) <= tick <= dates.date2num(last)
    ]
    formatter = dates.ConciseDateFormatter(locator)
    moments = [dates.num2date(tick).replace(tzinfo=None) for tick in ticks]
    axes.set_xticks(axis.calendar.times_of(moments), formatter.format_ticks(ticks))
    pattern = "%b %Y" if (last - first).days < 200 else "%Y"
    axes.set(xlim=limits, xlabel=" to ".join(dict.fromkeys(f"{end:{pattern}}" for end in (first, last))))

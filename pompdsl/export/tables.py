"""Numbers and tables as plain text."""

import math
from collections.abc import Iterable, Sequence

from pompdsl.language.diagnostics import printable


def brief(value: object) -> str:
    """Four significant figures for a number, and a dash for none."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return printable(str(value))


def with_error(loglik: float, se: float | None) -> str:
    """A log likelihood, with as many decimals as its standard error supports."""
    if not math.isfinite(loglik):
        return str(loglik)
    if se == 0:
        return f"{loglik:.4f} (exact)"
    if se is None or not math.isfinite(se):
        return f"{loglik:.2f} (no standard error)"
    decimals = 3 if se < 0.02 else 2
    return f"{loglik:.{decimals}f} (se {se:.{decimals}f})"


def text_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column to the left and the rest to the right."""
    cells = [[brief(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if k else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def listing(items: Iterable[object], most: int = 5) -> str:
    """ "a, b and c", cut short if there are many."""
    words = [brief(item) for item in items]
    if len(words) > most:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))

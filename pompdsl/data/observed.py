"""An observed column, checked against what its distribution can produce."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pompdsl.data.files.cells import as_text
from pompdsl.data.files.numerals import read_numbers
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, likewise
from pompdsl.language.distributions import Distribution, is_nearly_whole


def read_observed(
    table: Table, column: int, positions: Sequence[int], distribution: Distribution
) -> np.ndarray:
    support = distribution.support
    values = read_numbers(table, column, positions, whole=support.whole)
    if support.whole:
        values = np.where(is_nearly_whole(values), np.rint(values) + 0.0, values)  # + 0.0 turns -0 into 0
    impossible = np.flatnonzero(~np.isnan(values) & ~support.contains(values)).tolist()
    if impossible:
        first = positions[impossible[0]]
        text = as_text(table.columns[column][first])
        raise TableError(
            "impossible-value",
            f"{table.place(first)}: {table.title(column)} is {text}, but a value from {distribution.name} is"
            f" {support.words}{likewise([table.rows[positions[found]] for found in impossible])}",
            _likely_cause(table, text, values[impossible[0]], distribution),
        )
    return values


def _likely_cause(table: Table, text: str, value: float, distribution: Distribution) -> str:
    support = distribution.support
    if value < 0:
        return (
            "A negative value is often a code for missing, or a correction to a running total."
            " Write NA or the corrected value."
        )
    if support.whole and value < support.high:
        hint = "Rates and averages are not counts: use the raw counts, or a distribution such as Normal."
        for mark, other in ((".", "comma"), (",", "point")):
            if len(text.partition(mark)[2]) == 3 and value >= 1 and table.separator:
                remedy = table.request.how_to_say("decimal", other)
                hint += f" If {text} means {text.replace(mark, '')}, {remedy}."
        return hint
    if value == 0:
        return "Write NA if 0 means missing, or use a distribution that allows 0."
    return "Check the column's scale (a percentage for a fraction, say), or choose another distribution."

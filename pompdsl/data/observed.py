"""An observed column, checked against what its distribution can produce."""

from __future__ import annotations

import numpy as np

from pompdsl.data.files.cells import as_text
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, as_name, likewise
from pompdsl.language.distributions import Distribution, is_nearly_whole


def require_possible(
    table: Table, column: int, positions: np.ndarray, values: np.ndarray, distribution: Distribution
) -> None:
    """`values` are the column's cells at `positions`."""
    if len(rows := impossible(values, distribution)):
        first = positions[rows[0]]
        text = as_text(table.columns[column][first])
        hint = _likely_cause(table, text, values[rows[0]], distribution)
        if values[rows[0]] < 0:
            name = as_name(table.names[column])
            hint = (
                f'If {text} is a code for missing, add `missing "{text}"`. If it corrects earlier rows, leave it'
                f" out with `column {name} = missing if {name} < 0 else {name}`."
            )
        raise TableError(
            "impossible-value",
            f"{table.place(first)}: {table.title(column)} is {text}, but a value from {distribution.name} is"
            f" {distribution.support.words}{likewise(table.numbers(positions[rows]))}",
            hint,
        )


def impossible(values: np.ndarray, distribution: Distribution) -> np.ndarray:
    return np.flatnonzero(~np.isnan(values) & ~distribution.support.contains(values))


def as_counts(values: np.ndarray) -> np.ndarray:
    return np.where(is_nearly_whole(values), np.rint(values) + 0.0, values)  # + 0.0 turns -0 into 0


def _likely_cause(table: Table, text: str, value: float, distribution: Distribution) -> str:
    support = distribution.support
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

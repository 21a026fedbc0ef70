"""Which unit each row of a table belongs to."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from pompdsl.data.files.cells import as_text, looks_like_number
from pompdsl.data.files.table import Table
from pompdsl.data.problems import TableError, as_name, listed
from pompdsl.data.shapes.strata import ranks_among
from pompdsl.language.diagnostics import closest
from pompdsl.language.facts import Axis


def unit_ranks(table: Table, positions: np.ndarray, units: Axis) -> np.ndarray:
    """For each row, the place of its unit, or -1. Every unit must have a row."""
    column = table.find(units.name or "")
    ranks = ranks_among(table, column, positions, units.labels)
    present = np.bincount(ranks + 1, minlength=len(units.labels) + 1)[1:] > 0
    others = table.cells(column, positions[ranks < 0]).distinct
    require_units(table, units, itertools.compress(units.labels, present), map(as_text, others))
    return ranks


def require_units(table: Table, units: Axis, present: Iterable[str], others: Iterable[str]) -> None:
    """`others` are the table's labels that are no unit's, and may be misspelt."""
    index, found, extra = units.name, set(present), list(dict.fromkeys(filter(None, others)))
    if absent := [label for label in units.labels if label not in found]:
        meant = closest(absent[0], extra)
        more = f", nor for {listed(absent[1:], 5)}" if len(absent) > 1 else ""
        hint = f"Add the rows, or keep only the units that have some, like `unit {index} = first, second`."
        if meant:
            hint = f"It has `{meant}`. If that is the same {index}, spell it alike everywhere."
        raise TableError(
            "missing-unit", f"{table.label} has no row for the {index} `{absent[0]}`{more}", hint
        )
    if extra and units.is_complete:
        meant = closest(extra[0][:80], units.labels)
        more = f" (likewise {listed(extra[1:], 5)})" if len(extra) > 1 else ""
        table.remarks.doubt(
            "extra-unit",
            f"the {index} `{extra[0][:80]}` is in {table.label}, but not in the data{more}",
            (f"Is it the data's `{meant}`? " if meant else "")
            + "If those rows are meant to be passed over, add `# ignore: extra-unit`.",
        )


def no_unit_column(table: Table, index: str) -> TableError:
    named = list(filter(None, table.names))
    meant = closest(index, named)
    return TableError(
        "missing-column",
        f"{table.label} has no column `{index}` to say which unit each row is of; its columns are {listed(named, 30)}",
        (f"Did you mean `unit {as_name(meant)}`? " if meant else "")
        + f"If each column is a {index}'s, name what they hold, as in `cells cases`. "
        * (not meant and len(named) > 2)
        + "Read what all units share with `covariate ... from`, and give other data a row for each unit and time.",
    )


def doubt_sharing(table: Table, positions: np.ndarray, units: Axis) -> None:
    """For a covariate's table with no column named after the units, which would serve all of them."""
    # Numbered units must be all that the column holds, since months and ages are numbered too.
    numbered = all(map(looks_like_number, units.labels))
    for column, name in enumerate(table.names if len(units.labels) > 1 else ()):
        if table.is_requested(column) or len(table.columns[column].distinct) < len(units.labels):
            continue
        ranks = set(ranks_among(table, column, positions, units.labels).tolist())
        if len(ranks - {-1}) == len(units.labels) and not (numbered and -1 in ranks):
            table.remarks.doubt(
                "unnamed-units",
                f"{table.label} has no column `{units.name}`, so every {units.name} gets all its rows,"
                f" though `{name}` holds their labels",
                f"To give each its own rows, rename that column to `{units.name}`.",
            )

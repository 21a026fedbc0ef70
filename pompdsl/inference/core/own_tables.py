"""Tables that users bring: which columns are likelihoods, which are bookkeeping, and which name a value."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.model.panel import Panel
from pompdsl.model.system import System

if TYPE_CHECKING:
    import pandas as pd

# Spellings, once case and all but the letters are gone.
_LOGLIK = ("loglik", "loglikelihood", "loglike", "logl", "ll")
_NEGATIVE = ("nll", "negloglik", "negloglike", "negloglikelihood", "negativeloglikelihood", "negll")
_BOOKKEEPING = {
    *_LOGLIK,
    *_NEGATIVE,
    *("se", "loglikse", "weight", "status", "particles", "reps", "method", "seed", "model", "fingerprint"),
    *("search", "refined", "slice", "chain", "draw", "iteration", "index", "id", "unnamed"),
}


def _letters(column: object) -> str:
    return re.sub(r"[^a-z]", "", str(column).casefold().replace("-log", "neglog"))


def as_frame(table: Any) -> pd.DataFrame:
    """From a file, a DataFrame, a mapping of columns or a list of rows, with its rows counted from 0."""
    import pandas as pd

    if isinstance(table, str | os.PathLike):
        from pompdsl.data.plain import read_table

        table = read_table(table)
    try:
        if isinstance(table, dict | pd.Series) and not any(np.ndim(table[name]) for name in table.keys()):  # noqa: SIM118
            table = [dict(table)]
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as problem:
        raise UsageError(
            "The table must be a DataFrame, a file, a list of mappings, or a mapping from names to columns "
            f"of one length ({problem})."
        ) from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True).rename(columns=str)
    if not frame.columns.is_unique:
        raise UsageError(
            f"The table has two columns called `{frame.columns[frame.columns.duplicated()][0]}`."
        )
    if frame.empty:
        raise UsageError("The table has no rows.")
    return frame


def numbers_in(frame: pd.DataFrame, column: str) -> np.ndarray:
    if column not in frame.columns:
        raise UsageError(f"The table has no column `{column}`. It has: {', '.join(frame.columns[:40])}.")
    try:
        return frame[column].to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as problem:
        raise UsageError(f"The column `{column}` must hold numbers: {problem}.") from None


def is_bookkeeping(column: str) -> bool:
    return _letters(column) in _BOOKKEEPING or column.startswith("start_")


def loglik_in(frame: pd.DataFrame, besides: Collection[str] = ()) -> np.ndarray | None:
    """The log likelihoods, if a column's name says that it holds them or their negatives."""
    for spelling in (*_LOGLIK, *_NEGATIVE):
        for column in frame.columns:
            if _letters(column) == spelling and column not in besides:
                return numbers_in(frame, column) * (1 if spelling in _LOGLIK else -1)
    return None


def settable_columns(system: System | Panel, columns: Iterable[str]) -> dict[str, str]:
    """For each of the model's constants and parameters that the table gives, its column."""
    columns = list(columns)
    found: dict[str, str] = {}
    for column in columns:
        # In a store's table, a name that is also one of the store's own columns is written params.NAME.
        if f"params.{column}" in columns:
            continue
        try:
            family = system.members(column.removeprefix("params."))
        except UsageError:
            continue
        found |= {member: column for member in family if len(family) == 1 or member not in found}
    return found

"""pandas frames, and Parquet files by way of them."""

from __future__ import annotations

import io
import numbers
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.data.files.cells import Cell, without_invisibles
from pompdsl.data.files.columns import Cells, Coded, tidied
from pompdsl.data.files.table import Request, Table
from pompdsl.data.problems import TableError

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# Periods that a file would label, and whose labels mean more than their first day.
_PERIOD_LABELS = {"M": "%Y-%m", "Q-DEC": "%YQ%q", "W-SUN": "%G-W%V"}


def as_cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, float | numbers.Real | Decimal) and not isinstance(value, timedelta):
        return float(value) if value == value else ""
    if isinstance(value, datetime):
        return datetime.combine(value.date(), value.timetz())  # not a subclass, which may have its own limits
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    return without_invisibles(str(value)).strip()


def read_frame(frame: DataFrame | Series, label: str, request: Request) -> Table:
    """Rows count from 1. An index becomes a column, unless it is just 0, 1, 2, ... with no name."""
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not len(frame):
        raise TableError("empty-table", f"{label} has no rows", "Check the selection that produced it.")
    names = [_name(name) for name in frame.columns]
    columns = [_cells(frame.iloc[:, column]) for column in range(len(names))]
    index = None
    for level, level_name in enumerate(frame.index.names):
        values, name = frame.index.get_level_values(level), _name(level_name)
        if (name and name in names) or (not name and values.equals(pd.RangeIndex(len(frame)))):
            continue
        index = len(names) if frame.index.nlevels == 1 else None
        names.append(name)
        columns.append(_cells(values.to_series()))
    return Table(label, names, columns, range(1, len(frame) + 1), request, index=index)


def read_parquet(raw: bytes, label: str, request: Request) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise TableError(
            "parquet-not-installed",
            f"{label} is a Parquet file, and reading those needs the `parquet` extra",
            "Install it with `pip install pyarrow` (the `parquet` extra), or save the table as CSV.",
        ) from None
    try:
        frame = parquet.ParquetFile(io.BytesIO(raw)).read(use_threads=False).to_pandas(use_threads=False)
    except Exception as failure:  # a damaged file fails in many ways
        raise TableError(
            "unreadable-table", f"{label} is a damaged Parquet file ({failure})", "Write it again."
        ) from None
    return read_frame(frame, label, request)


def _name(name: object) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return "_".join(" ".join(str(as_cell(str(part))).split()) for part in parts if part not in (None, ""))


def _cells(series: Series) -> Cells:
    return Cells(len(series), partial(_coded, series))


def _coded(series: Series) -> Coded:
    import pandas as pd

    if isinstance(series.dtype, pd.PeriodDtype):
        label = _PERIOD_LABELS.get(series.dt.freq.freqstr.replace("ME", "M").replace("QE", "Q"))
        series = series if label == "%YQ%q" else series.dt.start_time
        series = series.dt.strftime(label) if label else series
    try:
        codes, values = pd.factorize(series)
    except TypeError:  # lists and the like
        codes, values = pd.factorize(series.astype(str))
    if values.dtype.kind in "iuf":
        cells = np.asarray(values, dtype=float).tolist()
    else:
        cells = [as_cell(value) for value in values.tolist()]
    return tidied(codes, [*cells, ""])  # pandas gives missing values the code -1

"""How a table is read: the clauses of `data` and `covariate`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from pompdsl.language.diagnostics import Span

Period = Literal["iso weeks", "epi weeks", "months", "quarters", "years"]
TimeUnit = Literal["days", "weeks", "months", "quarters", "years"]
Gaps = Literal["zero", "missing", "accumulate"]

HEADER = "header"  # as a time column, the names of the columns


@dataclass(frozen=True)
class TimeColumn:
    """`by date in weeks since "1948-01-01" day first`. With a `unit` or a `period`, the times are dates."""

    name: str
    unit: TimeUnit | None = None
    since: str | None = None
    order: Literal["day first", "month first"] | None = None
    others: tuple[str, ...] = ()  # `week` in `by year, week`
    period: Period | None = None
    plain: bool = False  # `as numbers`
    starting: int | None = None
    observed: Literal["start", "end"] | None = None
    whole_days: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name, *self.others)


@dataclass(frozen=True)
class Column:
    name: str
    span: Span


@dataclass(frozen=True)
class RowTest:
    """A `where` clause. "and", "or" and "not" have tests as operands; a comparison has two values."""

    operator: Literal["and", "or", "not", "==", "!=", "<", "<=", ">", ">="]
    operands: tuple[RowTest | Column | str | float, ...]
    span: Span


@dataclass(frozen=True)
class DataSource:
    """A `data` statement, or the file of a `covariate` statement."""

    file: str | None
    time: TimeColumn
    span: Span
    where: RowTest | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    gaps: Gaps | None = None
    missing: tuple[str, ...] = ()
    censored: bool = False
    summed: bool = False
    tally: str | None = None
    every: float | None = None  # the length of a tally's periods
    cells: str | None = None
    not_cumulative: bool = False
    true_zeros: bool = False

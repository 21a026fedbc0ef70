"""What a model learns from outside its own text: labels and values in files, and the data's time axis.

The answers are kept, so that another process can resolve the same model without the files.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from pompdsl.language.sources import DataSource

Answer = TypeVar("Answer")
Doubt = tuple[str, str, str]  # a warning's code, message and hint


class Unanswered(Exception):
    """Its arguments are an error's code, message and hint."""


NO_DATES = Unanswered(
    "needs-dates",
    "this needs dates, but the model does not say which date each time is",
    'Read the times as dates, like `data "cases.csv" by date in days`. '
    'With no data, also say when t is 0: `data by date in days since "2020-01-01"`.',
).args


@dataclass(frozen=True)
class Axis:
    """One subscript of a family. `name` is its index's, if it has one."""

    name: str | None
    labels: tuple[str, ...]
    is_unit: bool = False
    is_complete: bool = False  # it has all the units of the data, so that no table should have others


@dataclass(frozen=True)
class Week:
    """The time t is `days_per_unit*t + days_at_zero` days after the start of a Monday."""

    days_per_unit: float
    days_at_zero: float


class Reader(Protocol):
    """Each method may raise `Unanswered`. Of a `from` clause's source, the time column is not used."""

    def labels(self, source: DataSource, index: str) -> tuple[tuple[str, ...], tuple[Doubt, ...]]: ...

    def values(
        self, source: DataSource, family: str, axes: tuple[Axis, ...]
    ) -> tuple[Mapping[tuple[str, ...], float], tuple[Doubt, ...]]: ...

    def units(self, tables: tuple[DataSource, ...], index: str) -> tuple[tuple[str, ...], tuple[Doubt, ...]]:
        """The labels in the data."""

    def pairs(self, source: DataSource, family: str, units: Axis) -> tuple[np.ndarray, tuple[Doubt, ...]]:
        """A row and a column for each unit."""

    def time_of(self, date: str) -> float | None:
        """None while the axis is still to be read."""

    def week(self) -> Week | None:
        """None while the axis is still to be read."""

    def column_names(self, tables: tuple[DataSource, ...]) -> tuple[str, ...]: ...


@dataclass
class Facts:
    reader: Reader | None = None
    answers: dict[Hashable, object] = field(default_factory=dict)

    def ask(self, key: Hashable, question: Callable[[Reader], Answer], otherwise: Doubt) -> Answer:
        if key not in self.answers:
            if self.reader is None:
                raise Unanswered(*otherwise)
            self.answers[key] = question(self.reader)
        return self.answers[key]  # type: ignore[return-value]

    def forget_placeholders(self) -> bool:
        """True if dates had to wait for the axis, so that the model must be resolved again."""
        before, self.answers = (
            self.answers,
            {key: each for key, each in self.answers.items() if each is not None},
        )
        return len(before) > len(self.answers)

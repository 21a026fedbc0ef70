"""One time axis for all of a model's tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from pompdsl.data.calendars.axis import MONTHS_IN, Calendar
from pompdsl.data.calendars.dates import parse_date
from pompdsl.data.calendars.periods import unit_of
from pompdsl.data.files.cells import as_text
from pompdsl.data.problems import TableError
from pompdsl.language.sources import TimeColumn, TimeUnit


@dataclass
class Axis:
    """What the statements have settled so far."""

    unit: TimeUnit | None = None
    origin: datetime | None = None
    twelfths: bool = False  # a year is 12 months, whatever their lengths, because the rows are labelled so

    @property
    def calendar(self) -> Calendar | None:
        if not (self.unit and self.origin):
            return None
        return Calendar(
            self.origin, self.unit, self.unit in MONTHS_IN and (self.unit != "years" or self.twelfths)
        )

    def adopt(self, time: TimeColumn, label: str) -> None:
        """Take up the unit and the origin that a statement gives."""
        since = parse_date(time.since, time.order) if time.since else None
        unit, origin = self.unit or time.unit, self.origin or since
        if (time.unit or unit) != unit or (since or origin) != origin:
            axis = f"{unit} since {as_text(origin)}" if unit and origin else unit or f"units since {origin}"
            raise TableError(
                "conflicting-time-axis",
                f"the model counts time in {axis}, but this statement counts {label} otherwise",
                "Leave out `in` and `since` here: all dates go on the time axis of the data.",
            )
        self.unit, self.origin = unit, origin

    def default_to_periods(self, times: Sequence[TimeColumn]) -> None:
        units = list(dict.fromkeys(unit_of(time.period) for time in times if time.period))
        self.twelfths |= any(unit in MONTHS_IN for unit in units)
        if self.unit is None and len(units) > 1:
            raise TableError(
                "conflicting-time-axis",
                f"the tables are labelled by {' and by '.join(units)}, and no statement says which is the unit",
                f"Add the unit that the model's rates use, as in `in {units[0]}`.",
            )
        self.unit = self.unit or next(iter(units), None)

"""Forecasts as the quantile table that the forecast hubs take."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pompdsl.data.calendars.periods import Step
from pompdsl.data.time_axis import TimeAxis
from pompdsl.data.timetable import typical_interval
from pompdsl.errors import UsageError
from pompdsl.inference.core.result import Result
from pompdsl.inference.prediction.backtest_result import Backtest
from pompdsl.inference.prediction.forecast import Forecast
from pompdsl.inference.prediction.scoring import HUB_LEVELS, crps_and_quantiles
from pompdsl.model.model import behind

if TYPE_CHECKING:
    import pandas as pd


def _end_dates(axis: TimeAxis, times: np.ndarray) -> np.ndarray:
    """A hub names a period by its last day. Without dates, the times stay numbers."""
    if not axis.calendar:
        return times
    moments, day = axis.calendar.dates_at(times), np.timedelta64(1, "D")
    if axis.at_end:
        moments = moments - day
    elif axis.period and axis.periods(times):
        moments = Step.of(axis.period).after(moments) - day
    return np.array(axis.calendar.texts_at(axis.calendar.times_of(moments)))


def _forecasts(result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The origin, the horizon and the time of each, and by observation a row of quantiles for each."""
    if not isinstance(result, Backtest | Forecast):
        raise UsageError(
            f"A hub's table is made from a forecast or a backtest, not from {type(result).__name__}."
        )
    data = result._system.dataset
    if isinstance(result, Backtest):
        origin, horizon, rows = result._cells
        quantiles = {name: table[origin, horizon] for name, table in result.quantiles.items()}
        return result.origins[origin], result.horizons[horizon], data.times[rows], quantiles
    times, seen = result.times, ~np.isnan(list(data.observations.values())).all(axis=0)
    latest, blank = data.times[seen if seen.any() else data.times < times[0]][-1], np.zeros(len(times))
    horizons = np.rint((times - latest) / (typical_interval(data.times) or times[0] - latest)).astype(int)
    quantiles = {
        name: crps_and_quantiles(paths.T.copy(), blank)[1] for name, paths in result.observations.items()
    }
    return latest + blank, horizons, times, quantiles


def hub_table(result: Result, location: str | None = None) -> pd.DataFrame:
    """A forecast, or all those of a backtest, at the hubs' 23 quantile levels.

    Each unit is a location. That of a single series is the model's name, unless it is given.
    """
    import pandas as pd

    if isinstance(result, Result) and (units := getattr(result, "units", None)):
        if location is not None:
            raise UsageError("Each unit's label is its location, so leave the location out.")
        return pd.concat([hub_table(each, label) for label, each in units.items()], ignore_index=True)
    origins, horizons, times, quantiles = _forecasts(result)
    about = {
        "reference_date": _end_dates(result._axis, origins),
        "horizon": horizons,
        "target_end_date": _end_dates(result._axis, times),
    }
    columns = {name: np.repeat(column, len(HUB_LEVELS)) for name, column in about.items()} | {
        "location": location or behind(result.model).recipe.unit or result.model.name,
        "output_type": "quantile",
        "output_type_id": np.tile(HUB_LEVELS, len(times)),
    }
    parts = [
        pd.DataFrame(columns | {"target": name, "value": rows.ravel()}) for name, rows in quantiles.items()
    ]
    order = ["reference_date", "target", *list(columns)[1:], "value"]
    return pd.concat(parts)[order].dropna(subset="value").reset_index(drop=True)

"""The Monte Carlo adjusted profile (Ionides, Bretó, Park, Smith and King 2017) of a user's own points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.arguments import finite_number, fraction
from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData, to_arviz
from pompdsl.export.tables import brief, listing, text_table
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.intervals.local_regression import FEWEST_VALUES
from pompdsl.inference.intervals.profile_curve import (
    Curve,
    adjusted_curve,
    shape_warnings,
    smoothing_warnings,
    unreached_warning,
    wilks_cutoff,
)
from pompdsl.plots import profiles as plots_profiles

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SPAN = 0.75


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class McapResult(Result):
    """An open end is None. `values` and `logliks` are the points, and `loglik` is the curve's maximum.

    `se_stat` and `se_mc` are the statistical and the Monte Carlo standard errors of `mle`.
    """

    parameter: str
    level: float
    mle: float
    loglik: float
    lower: float | None
    upper: float | None
    wilks_lower: float | None
    wilks_upper: float | None
    cutoff: float
    se_stat: float | None
    se_mc: float | None
    values: np.ndarray
    logliks: np.ndarray
    _curve: Curve

    def to_frame(self) -> pd.DataFrame:
        """One row for each point, with the curve's height there."""
        return frame_of([], {self.parameter: self.values}, [("loglik", self.logliks), *self._smoothed()])

    def _smoothed(self) -> list[tuple[str, np.ndarray]]:
        curve = self._curve
        return [("smooth", np.interp(self.values, curve.values, curve.heights, np.nan, np.nan))]

    def plot(self) -> Figure:
        return self._plot(self._summary())

    def _plot(self, title: str, errors: np.ndarray | None = None, bounds: tuple[float, ...] = ()) -> Figure:
        return plots_profiles.profile(
            title,
            self.parameter,
            (self.values, self.logliks, errors),
            (self._curve.values, self._curve.heights),
            (self.cutoff, wilks_cutoff(self.level)),
            (self.lower, self.upper),
            bounds,
        )

    def to_inference_data(self) -> InferenceData:
        """The group `profile` has the table, and `profile_curve` the curve. Neither is a posterior."""
        groups: dict[str, Any] = {
            "profile": {
                str(name): (["point"], column.to_numpy()) for name, column in self.to_frame().items()
            },
            "profile_curve": {
                "value": (["grid"], self._curve.values),
                "loglik": (["grid"], self._curve.heights),
            },
        }
        about = {key: value for key, value in self._fields().items() if key != "points"}
        return self._to_arviz(groups, **about) if self.model else to_arviz(groups, attrs=about)

    def _summary(self) -> str:
        lower, upper = self._spelt(self.lower, self.upper)
        return f"{self.parameter} = {brief(self.mle)}, {100 * self.level:g}% interval {lower} to {upper}"

    def _spelt(self, lower: float | None, upper: float | None) -> list[str]:
        return ["open" if end is None else brief(end) for end in (lower, upper)]

    def _intervals_table(self) -> str:
        rows = [
            ("Monte Carlo adjusted", *self._spelt(self.lower, self.upper), f"{self.cutoff:.2f}"),
            ("Wilks", *self._spelt(self.wilks_lower, self.wilks_upper), f"{wilks_cutoff(self.level):.2f}"),
        ]
        return text_table(("", "lower", "upper", "cutoff"), rows)

    def _describe(self) -> str:
        heading = f"Profile of {len(self.values)} points, highest at {self.loglik:.2f}"
        return "\n".join([heading, self._summary(), "", self._intervals_table()])

    def _fields(self) -> dict[str, Any]:
        keys = "parameter mle lower upper level loglik wilks_lower wilks_upper cutoff se_stat se_mc"
        points = [
            {"value": float(value), "loglik": float(loglik)}
            for value, loglik in zip(self.values, self.logliks, strict=True)
        ]
        return {key: getattr(self, key) for key in keys.split()} | {"points": points}


def interval_fields(name: str, curve: Curve, level: float) -> dict[str, Any]:
    """The arguments of `McapResult` that follow from a curve."""
    ends = (*curve.interval(curve.cutoff), *curve.interval(wilks_cutoff(level)))
    return dict(zip(("lower", "upper", "wilks_lower", "wilks_upper"), ends, strict=True)) | {
        "parameter": name,
        "level": level,
        "mle": curve.mle,
        "loglik": curve.top,
        "cutoff": curve.cutoff,
        "se_stat": curve.se_stat,
        "se_mc": curve.se_mc,
        "_curve": curve,
    }


def _columns(frame: Any, name: Any) -> tuple[Any, Any, Any]:
    """The column to profile, the log likelihoods, and that column's name."""
    headers = list(frame.keys())
    heights = next((h for h in headers if str(h).lower().replace("_", "") == "loglik"), None)
    if heights is None:
        raise UsageError(f"The table needs a column called loglik. It has {listing(headers, 12)}.")
    others = [h for h in headers if h != heights and h not in ("se", "smooth")]
    if name is None and len(others) == 1:
        name = others[0]
    if not isinstance(name, str | int) or name not in others:
        raise UsageError(
            f'Say which column was profiled, as in mcap(table, "Beta"). The table has {listing(others, 12)}.'
        )
    return frame[name], frame[heights], name


def mcap(
    values: Any, logliks: Any = None, level: float = 0.95, span: float = SPAN, *, name: str | None = None
) -> McapResult:
    """The interval from profile points that have Monte Carlo error. Values may repeat, in any order.

    Give two sequences, or a table with a `loglik` column and the name of the column that was profiled.
    """
    level = fraction(level, "level")
    if not 0 < finite_number(span, "span") <= 1:
        raise UsageError(f"span is a share of the points, above 0 and at most 1, not {span!r}.")
    own_name = getattr(values, "name", None)
    if hasattr(values, "columns") or isinstance(values, dict):
        values, logliks, own_name = _columns(values, name if logliks is None else logliks)
    name = str(name or own_name or "parameter")
    try:
        x, y = np.array(values, float), np.array(logliks, float)
    except (TypeError, ValueError):
        raise UsageError(
            "mcap takes two sequences of numbers: the values, and their log likelihoods."
        ) from None
    if x.ndim != 1 or x.shape != y.shape:
        raise UsageError(f"mcap needs one log likelihood for each value, not {y.size} for {x.size}.")
    if not np.isfinite(x).all():
        raise UsageError(f"Every value of {name} must be a finite number.")
    order = np.lexsort((y, x))
    x, y = x[order], y[order]
    used = np.isfinite(y)
    if (distinct := len(np.unique(x[used]))) < FEWEST_VALUES:
        raise UsageError(
            f"A profile needs a finite log likelihood at {FEWEST_VALUES} or more different values, "
            f"and this has {distinct}."
        )
    curve = adjusted_curve(x[used], y[used], level, span)
    warnings = [*shape_warnings(name, curve), *smoothing_warnings(curve, x[used], level)]
    warnings += [
        unreached_warning(name, side, float(curve.values[-side]))
        for side, end in enumerate(curve.interval(curve.cutoff))
        if end is None
    ]
    if not used.all():
        warnings.append(f"Points with no finite log likelihood were left out: {name} = {listing(x[~used])}.")
    return McapResult(
        model=None,  # type: ignore[arg-type]
        seed=None,
        warnings=tuple(warnings),
        values=x,
        logliks=y,
        **interval_fields(name, curve, level),
    )

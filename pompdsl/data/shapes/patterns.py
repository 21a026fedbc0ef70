"""What a series looks like: running totals, rows left out, reports that come in batches."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pompdsl.data.calendars.periods import Step
from pompdsl.data.files.cells import folded

_TOTAL = re.compile(
    r"(^|_)((sub|grand)?tota+l(e|es|s)?|all|overall|both|combined|sum|summe|(ins)?gesamt|alle|tous|toutes"
    r"|ensemble|todos|todas|ambos|tutti|national|nationwide|persons)(_|$)|^00?\+$"
)
_CODES = (-9999, -999.9, -999, -99.99, -99.9, -99, 999, 999.9, 9999, 99999, 999999)
_CUMULATIVE = re.compile(r"(^|_)(a?cum|kumul|ytd|to_date)")
# Half a likelihood ratio statistic. Chance reaches it in under 1 series in 100, over all choices of weekdays.
_CONVINCING = 8.0


def is_total_label(text: str) -> bool:
    return bool(_TOTAL.search(folded(text)))


def code_for_missing(values: np.ndarray) -> float | None:
    """A value such as -999 that stands far outside the others."""
    coded = np.isin(values, _CODES)
    others = values[~coded & ~np.isnan(values)]
    if not coded.any() or len(others) < 3:
        return None
    low, high, code = others.min(), others.max(), float(values[coded][0])
    return code if code < 0 <= low or not low - 2 * (high - low) <= code <= high + 5 * (high - low) else None


def is_running_total(values: np.ndarray, name: str = "") -> bool:
    """True if it hardly ever falls, but for small corrections and for a fresh start each season."""
    values = values[~np.isnan(values)]
    values = values[~dropouts(values)]
    steps = np.diff(values)
    fresh = restarts(values)
    rises, falls = steps[steps > 0], -steps[(steps < 0) & ~fresh]
    enough = 2 if _CUMULATIVE.search(folded(name)) else 3 if len(steps) >= 12 and not len(falls) else 5
    return bool(
        len(rises) >= max(enough, (3 if _falls_yearly(values) else 6) * fresh.sum())
        and 6 * len(falls) <= len(rises)
        and falls.sum() <= 0.1 * rises.sum()
    )


def dropouts(values: np.ndarray) -> np.ndarray:
    """The zeros after which a running total carries on from where it was, and a last day or two of them."""
    rows = np.flatnonzero(values > 0)
    if not len(rows):
        return np.zeros(len(values), bool)
    carries_on = np.append(np.diff(values[rows]) >= 0, len(values) - rows[-1] <= 3)
    within = np.repeat(np.append(False, carries_on), np.diff(rows, prepend=0, append=len(values)))
    # Among small counts, zeros between equal or rising values are only chance.
    return np.asarray(within & (values == 0) & (np.maximum.accumulate(values) >= 20))


def restarts(values: np.ndarray) -> np.ndarray:
    """For each step of a running total, whether it drops back to nearly nothing."""
    if _falls_yearly(values):
        return np.asarray(np.diff(values) < 0)
    return np.asarray((values[1:] < values[:-1] / 4) & (values[:-1] > values.max(initial=0) / 10))


def _falls_yearly(values: np.ndarray) -> bool:
    """As totals for the year to date do, by quarter or by month."""
    falls = np.flatnonzero(np.diff(values) < 0)
    is_regular = len(falls) >= 3 and set(np.diff(falls).tolist()) in ({4}, {12})
    return is_regular and bool(np.median(values[falls + 1] / np.maximum(values[falls], 1e-300)) < 0.5)


def trickling(values: np.ndarray) -> np.ndarray:
    """The days of a busy week that have hardly any of its reports."""
    level = _around(np.nan_to_num(values), 3, np.mean)
    return np.asarray((level >= 10) & (values < 0.1 * level))


def absent_times(stamps: np.ndarray, step: Step | None = None) -> np.ndarray | None:
    """How many rows a regular series lacks after each but its last, or None if it is not regular."""
    if len(stamps) < 2:
        return np.zeros(0)
    steps = (step or Step.shortest(stamps)).between(stamps)
    return None if np.isnan(steps).any() else steps - 1


def batched_weekdays(weekdays: np.ndarray, values: np.ndarray, idle: np.ndarray) -> list[int]:
    """The weekdays, from 1 to 7, on which a daily series is `idle` far more often than on the others."""
    busy = _around(np.nan_to_num(values), 3, np.mean) >= 1
    days = np.bincount(weekdays[busy], minlength=8)[1:]
    idle_days = np.bincount(weekdays[busy & idle], minlength=8)[1:]
    order = np.argsort(-idle_days / np.maximum(days, 1), kind="stable")
    inside, of = np.cumsum(idle_days[order])[:-1], np.cumsum(days[order])[:-1]
    outside, rest = idle_days.sum() - inside, days.sum() - of
    evidence = _fit(inside, of) + _fit(outside, rest) - _fit(idle_days.sum(), days.sum())
    best = int(evidence.argmax())
    share, elsewhere = inside[best] / max(of[best], 1), outside[best] / max(rest[best], 1)
    if evidence[best] < _CONVINCING or share < max(0.15, 2.5 * elsewhere):
        return []
    return sorted((order[: best + 1] + 1).tolist())


def _fit(hits: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """The binomial log likelihood at its best."""
    parts = (part * np.log(np.maximum(part, 1) / np.maximum(trials, 1)) for part in (hits, trials - hits))
    return np.asarray(sum(parts))


def caught_up(values: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """The `idle` rows of a busy, steady stretch that the next row makes up for, as after a holiday."""
    rows = np.flatnonzero(~idle & ~np.isnan(values))
    found = np.zeros(len(values), bool)
    if len(rows) < 7:
        return found
    reports, skipped = values[rows], np.diff(rows, prepend=rows[0] - 1) - 1
    level = _around(reports, 3, np.median)
    steady = _around(reports, 3, np.min) >= level / 2
    batch = (skipped > 0) & (skipped <= 7) & steady & (level >= 15)
    batch &= reports >= (1 + 0.5 * skipped) * level
    found[: rows[-1] + 1] = np.repeat(np.append(False, batch), np.append(rows[0], skipped + 1))
    return found & idle


def _around(values: np.ndarray, reach: int, summary: Callable[..., np.ndarray]) -> np.ndarray:
    return summary(sliding_window_view(np.pad(values, reach, "reflect"), 2 * reach + 1), axis=1)

"""Where each observation fell in its forecast from the data before it, and what the pattern suggests.

These are randomised values of the probability integral transform, or PIT (Czado, Gneiting and Held 2009).
Under the true model they are independent and uniform, and their normal scores are standard normal.
"""

from __future__ import annotations

import calendar
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.data.time_axis import TimeAxis
from pompdsl.export.tables import brief, text_table
from pompdsl.inference.prediction.lookouts import map_series, open_lookout, series_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

_BINS, _MOST_LAGS = 10, 30
_FILTERS, _FEWER_PARTICLES = 2, 2000
_MOST_PRINTED = 8
_FEWEST = 8  # values, to look for a pattern in
_FALSE_ALARM = 0.05  # the chance of finding any pattern at all when the model is true
_TESTS = 8  # for each observation


def pit_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    """By unit, observation and time: how many of a filter's forecasts are below the datum, up to it, and in all."""
    names = [each.name for each in subject.resolved.observations]
    sets = [each.dataset for each in series_of(subject).values()]
    least = np.array([[data.observations[name] for name in names] for data in sets])
    most = np.fmax(
        least, [[data.censored.get(name, data.observations[name]) for name in names] for data in sets]
    )
    counts = np.zeros((3, *least.shape))
    with open_lookout(subject, task | {"drops_faults": True}, 1, control) as swarm:
        for k in range(least.shape[-1]):
            drawn = swarm.look(weighs=False)[0][0]
            tests = drawn < least[..., k, None], drawn <= most[..., k, None], ~np.isnan(drawn)
            counts[..., k] = [np.count_nonzero(test, axis=-1) for test in tests]
            swarm.step()
            control.advance(1 / least.shape[-1])
    return {"counts": counts.swapaxes(0, 1)}


def find_residuals(
    runner: Runner, subject: System | Panel, sets: list[dict[str, float]], particles: int
) -> dict[str, dict[str, Residuals]]:
    """By series and observation, at one set of values or over several.

    A datum's rank among its forecasts, with ties broken at random, is exactly uniform.
    """
    particles = min(particles, _FEWER_PARTICLES) if subject.is_deterministic or len(sets) > 1 else particles
    tasks = [
        {"values": values, "particles": particles, "seed": derive_seed(runner.seed, "residuals", k)}
        for k, values in enumerate(sets if len(sets) > 1 else sets * _FILTERS)
    ]
    outcomes, found = map_series(runner, subject, pit_task, tasks, "Residuals"), {}
    names = [each.name for each in subject.resolved.observations]
    level = _FALSE_ALARM / (_TESTS * len(names) * len(outcomes))
    for label, system in series_of(subject).items():
        below, up_to, drawn = np.sum([outcome["counts"] for outcome in outcomes[label]], axis=0)
        ties, data = generator(runner.seed, "ties", label).random(below.shape), system.dataset
        pit = (below + ties * (up_to - below + 1)) / (drawn + 1)
        pit[(drawn == 0) | np.isnan([data.observations[name] for name in names])] = np.nan
        found[label] = {
            name: Residuals(pit[names.index(name)], data, level) for name in system.observation_names
        }
    return found


def describe_residuals(residuals: Mapping[str, Residuals]) -> list[str]:
    """Those with a pattern come first."""
    names = sorted(residuals, key=lambda name: not residuals[name].findings)[:_MOST_PRINTED]
    header = ("PIT", *(f"<{(k + 1) / _BINS:g}" for k in range(_BINS)), "autocorrelation")
    rows = [
        (name, *residuals[name].histogram, next(iter(residuals[name].autocorrelation.round(2)), None))
        for name in names
    ]
    rest = ["The other observations are in --json and --out."] * (len(residuals) > len(names))
    return [text_table(header, rows), *(f"{brief(name)}: {residuals[name].verdict}" for name in names), *rest]


def _worth(errors: np.ndarray) -> float:
    """The share of them that count as independent, so that errors which only persist do not pass for a trend."""
    persistence = max(float(errors[1:] @ errors[:-1] / (errors @ errors)), 0.0)
    return (1 - persistence) / (1 + persistence)


@dataclass(frozen=True, eq=False)
class Residuals:
    """`pit` has a value for each time of the data, and NaN where nothing was observed."""

    pit: np.ndarray
    _data: Dataset
    _level: float

    @cached_property
    def _seen(self) -> np.ndarray:
        return ~np.isnan(self.pit)

    @cached_property
    def normal_scores(self) -> np.ndarray:
        """The PIT values on the scale of a standard normal."""
        from scipy.special import ndtri

        return np.asarray(ndtri(self.pit))

    @cached_property
    def histogram(self) -> np.ndarray:
        """The counts in ten equal bins."""
        return np.histogram(self.pit[self._seen], _BINS, (0, 1))[0]

    @cached_property
    def autocorrelation(self) -> np.ndarray:
        """Of the normal scores, 1, 2, ... observations apart."""
        scores = self.normal_scores[self._seen]
        centred = scores - scores.sum() / max(len(scores), 1)
        lags = range(1, min(len(scores) // 3, _MOST_LAGS) + 1)
        return np.array([centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags])

    @cached_property
    def uniform_p(self) -> float | None:
        """Of the Kolmogorov-Smirnov test."""
        from scipy.special import smirnov

        if not (count := len(values := np.sort(self.pit[self._seen]))):
            return None
        ahead = np.arange(1, count + 1) / count - values
        return min(1.0, 2 * float(smirnov(count, max(ahead.max(), 1 / count - ahead.min()))))

    @cached_property
    def findings(self) -> dict[str, str]:
        """Each pattern that is beyond chance, in words, by its kind."""
        if self._seen.sum() < _FEWEST:
            return {}
        found = {kind: text for kind, p, text in self._tests() if p < self._level}
        # Where a cause has been named, its plainer symptoms only distract.
        if {"weekday", "trend"} & found.keys():
            found.pop("autocorrelation", None)
        if len(found) > 1:
            found.pop("shape", None)
        if "overdispersion" in found:
            found.pop("outlier", None)
        return found

    def _tests(self) -> Iterator[tuple[str, float, str]]:
        from scipy.special import chdtr, ndtr, stdtr

        scores, pit, times = (
            self.normal_scores[self._seen],
            self.pit[self._seen],
            self._data.times[self._seen],
        )
        count, mean, sd = len(scores), scores.mean(), scores.std(ddof=1)
        side, way = ("above", "low") if mean > 0 else ("below", "high")
        yield (
            "bias",
            2 * stdtr(count - 1, -abs(mean) / sd * math.sqrt(count * _worth(scores - mean))),
            f"The data lie {side} the forecasts' medians {np.mean(np.sign(scores) == np.sign(mean)):.0%} of the "
            f"time, so the model runs {way}. Fit it first, or look at its reporting rate and initial states.",
        )
        narrower = chdtr(count - 1, (count - 1) * sd**2)
        yield (
            "overdispersion",
            2 * (1 - narrower),
            f"Overdispersion: the data vary more than the model allows, and {np.mean(abs(pit - 0.5) > 0.475):.0%} "
            "of them fall outside the 95% bands. Try a wider observation, such as NegBinomial for Poisson, or more "
            "noise in the process.",
        )
        yield (
            "underdispersion",
            2 * narrower,
            f"Underdispersion: the forecasts are too wide, and {np.mean(abs(pit - 0.5) < 0.25):.0%} of the data "
            "fall inside the 50% bands. The model has more noise than the data, or the data were smoothed.",
        )
        yield from self._trend(scores, times)
        yield from self._weekdays(scores, times)
        lag = int(
            np.argmax(np.abs(self.autocorrelation) * np.append(1.25, np.ones(len(self.autocorrelation) - 1)))
        )
        correlation, tried = self.autocorrelation[lag], 2 * (len(self.autocorrelation) if lag else 1)
        meaning = f"there may be a cycle of about {(lag + 1) * (2 if correlation < 0 else 1)} observations"
        if not lag and correlation > 0:
            meaning = "errors persist, as when the model misses a trend, a season or a change in behaviour"
        elif not lag:
            meaning = "errors alternate, as with late reports or too little noise in the observation"
        yield (
            "autocorrelation",
            2 * tried * ndtr(-abs(correlation + 1 / count) * math.sqrt(count)),
            f"The residuals have an autocorrelation of {correlation:.2f} at lag {lag + 1}: {meaning}.",
        )
        worst = int(np.argmax(np.abs(scores)))
        yield (
            "outlier",
            2 * count * ndtr(-abs(scores[worst])),
            f"The value at {TimeAxis.of(self._data).text(times[worst])} is far "
            f"{'above' if scores[worst] > 0 else 'below'} its forecast. Check it in the data.",
        )
        yield "shape", self.uniform_p or 0.0, "The histogram is not flat: try another distribution for it."

    def _trend(self, scores: np.ndarray, times: np.ndarray) -> Iterator[tuple[str, float, str]]:
        from scipy.special import stdtr

        correlation, spare = np.corrcoef(times, scores)[0, 1], len(scores) - 2.0
        spare *= _worth(scores - np.polynomial.Polynomial.fit(times, scores, 1)(times))
        early, late = ("high", "low") if correlation > 0 else ("low", "high")
        yield (
            "trend",
            2 * stdtr(spare, -abs(correlation) * math.sqrt(spare / max(1 - correlation**2, 1e-12))),
            f"A missed trend: compared with its usual error, the model runs {early} early on and {late} later. "
            "Let a rate, or the reporting, change with time.",
        )

    def _weekdays(self, scores: np.ndarray, times: np.ndarray) -> Iterator[tuple[str, float, str]]:
        """Without dates, daily data are taken to be those whose times are whole numbers, mostly 1 apart."""
        from scipy.special import fdtrc

        dates, name = self._data.calendar, self._data.time_name.lower()
        gap = np.median(np.diff(times)) * (dates.days_per_unit if dates else 1)
        if abs(gap - 1) > 1e-6 or (not dates and ((times % 1).any() or re.search("week|month|year", name))):
            return
        days = (dates.weekdays_at(times) - 1 - self._data.observed_at_end if dates else times).astype(int) % 7
        kinds, groups, sizes = np.unique(days, return_inverse=True, return_counts=True)
        if len(scores) < 2 * len(kinds) or len(kinds) < 2:
            return
        means = np.bincount(groups, scores) / sizes
        between, within = len(kinds) - 1, len(scores) - len(kinds)
        ratio = (sizes @ (means - scores.mean()) ** 2 / between) / (
            ((scores - means[groups]) ** 2).sum() / within
        )
        low, high = (
            f"on {calendar.day_name[day]}s" if dates else f"when t % 7 is {day}"
            for day in kinds[[means.argmin(), means.argmax()]].tolist()
        )
        yield (
            "weekday",
            fdtrc(between, within, ratio),
            f"A weekday effect: the data run low {low} and high {high}. Multiply the mean by a factor for each "
            f"day, such as `share[{'weekday(t)' if dates else 't % 7'}]`.",
        )

    @property
    def _series(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What is plotted."""
        return self.normal_scores, self.histogram, self.autocorrelation

    @property
    def verdict(self) -> str:
        """The findings as one text, or that there are none."""
        if (count := int(self._seen.sum())) < _FEWEST:
            return f"{count} values are too few to show a pattern."
        plain = "No pattern beyond chance: the values are consistent with being uniform and independent."
        return " ".join(self.findings.values()) or plain

    def to_dict(self) -> dict[str, object]:
        """What the JSON of `diagnose` has for this observation."""
        pit = [None if math.isnan(value) else value for value in self.pit.tolist()]
        arrays = {key: getattr(self, key).tolist() for key in ("histogram", "autocorrelation")}
        return (
            {"pit": pit} | arrays | {key: getattr(self, key) for key in ("uniform_p", "findings", "verdict")}
        )

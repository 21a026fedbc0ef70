"""How often 95% intervals contain the truth, over data sets simulated from a stochastic Gompertz model.

The profile and the weighted mean run on particle filters, as for any model. This one is also linear and
Gaussian in the logarithms, so an exact profile, computed here without pompdsl, shows how much of a shortfall
is due to the short series and how much to Monte Carlo error.
"""

import argparse
import math
import re
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from common import CORES, machine, print_table

import pompdsl

TRUTH = {"K": 1.0, "sigma": 0.2}
RATE, NOISE, LENGTH = 0.7, 0.1, 30
MODEL = f"""
start 0
process discrete step 1
const a = exp(-{RATE}), tau = {NOISE}
param K = {TRUTH["K"]} positive search 0.62 to 1.55
param sigma = {TRUTH["sigma"]} positive search 0.04 to 0.42
state X = 1
next X ~ LogNormal((1 - a)*log(K) + a*log(X), sigma)
Y ~ LogNormal(log(X), tau)
"""
START = {"K": 1.3, "sigma": 0.3}  # so that no search begins at the truth
PROFILE = {"points": 12, "starts": 1}  # half the default of each
SWEEP = {"samples": 900, "particles": 200, "reps": 1}
METHODS = ("Exact profile", "Profile, adjusted", "Profile, Wilks", "Weighted mean", "fmin + 1.92", "fmin + ½")
WILKS_CUTOFF = 1.920729


@dataclass(frozen=True)
class Interval:
    """An open end is None, and excludes nothing."""

    lower: float | None = None
    upper: float | None = None
    warnings: tuple[str, ...] = ()
    failed: bool = False

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0 if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    def covers(self, truth: float) -> bool:
        return not self.failed and self.ends[0] <= truth <= self.ends[1]


def simulated(seed: int, number: int) -> np.ndarray:
    """The logarithms of one data set."""
    random, kept, state, series = np.random.default_rng([seed, number]), math.exp(-RATE), 0.0, []
    for _ in range(LENGTH):
        state = (1 - kept) * math.log(TRUTH["K"]) + kept * state + random.normal(0, TRUTH["sigma"])
        series.append(random.normal(state, NOISE))
    return np.array(series)


def exact_profiles(series: np.ndarray) -> dict[str, Interval]:
    """By a Kalman filter at every point of a fine grid."""
    axes = {"K": np.geomspace(0.4, 2.5, 601), "sigma": np.linspace(0, 0.5, 251)}
    kept, pull = math.exp(-RATE), (1 - math.exp(-RATE)) * np.log(axes["K"])[:, None]
    mean, variance, loglik = 0.0, 0.0, 0.0
    for observed in series:
        mean, variance = pull + kept * mean, kept**2 * variance + axes["sigma"] ** 2
        total, surprise = variance + NOISE**2, observed - mean
        loglik = loglik - (np.log(total) + surprise**2 / total) / 2
        mean, variance = mean + variance / total * surprise, variance * NOISE**2 / total
    intervals = {}
    for (name, values), other in zip(axes.items(), (1, 0), strict=True):
        inside = np.max(loglik, axis=other) >= np.max(loglik) - WILKS_CUTOFF
        half_step = np.gradient(values)[inside] / 2
        lower, upper = values[inside][0] - half_step[0], values[inside][-1] + half_step[-1]
        intervals[name] = Interval(None if inside[0] else lower, None if inside[-1] else upper)
    return intervals


def intervals_of(series: np.ndarray, seed: int, names: Sequence[str]) -> dict[tuple[str, str], Interval]:
    """By parameter and method. An error gives a failed interval, which counts as a miss."""
    data = pd.DataFrame({"time": np.arange(1, LENGTH + 1), "Y": np.exp(series)})
    model, run = pompdsl.compile(MODEL, data, params=START), {"seed": seed, "threads": 1, "progress": False}
    found = {(name, "Exact profile"): interval for name, interval in exact_profiles(series).items()}
    errors = []
    try:
        fit = pompdsl.fit(model, **run)
        for name in names:
            profile = pompdsl.profile(model, name, fit=fit, **PROFILE, **run)
            found[name, "Profile, adjusted"] = Interval(profile.lower, profile.upper, profile.warnings)
            found[name, "Profile, Wilks"] = Interval(
                profile.wilks_lower, profile.wilks_upper, profile.warnings
            )
    except pompdsl.PompError as error:
        errors.append(f"Failed: {error}")
    try:
        sweep = pompdsl.weighted_mean(model, **SWEEP, **run)
        for name in TRUTH:
            found[name, "Weighted mean"] = Interval(*sweep.intervals[name], sweep.warnings)
            found[name, "fmin + 1.92"] = Interval(*sweep.fmin_intervals[name], sweep.warnings)
            found[name, "fmin + ½"] = Interval(*sweep.fmin_half[name], sweep.warnings)
    except pompdsl.PompError as error:
        errors.append(f"Failed: {error}")
    failure = Interval(warnings=tuple(errors), failed=True)
    return {(name, method): found.get((name, method), failure) for name in names for method in METHODS}


def timed_study(
    seed: int, names: Sequence[str], number: int
) -> tuple[dict[tuple[str, str], Interval], float]:
    began = time.process_time()
    return intervals_of(
        simulated(seed, number), seed * 1_000_000 + number, names
    ), time.process_time() - began


def summary(intervals: list[Interval], truth: float) -> list[object]:
    count, made = len(intervals), [interval for interval in intervals if not interval.failed]
    coverage = sum(interval.covers(truth) for interval in intervals) / count
    ends = np.array([interval.ends for interval in made]).reshape(-1, 2)
    return [
        f"{100 * coverage:.1f} ± {100 * math.sqrt(coverage * (1 - coverage) / count):.1f}%",
        (ends[:, 1] < truth).sum(),
        (ends[:, 0] > truth).sum(),
        f"{np.median(ends[:, 1] - ends[:, 0]):.3f}",
        f"{sum(None in (interval.lower, interval.upper) for interval in made) / count:.1%}",
        f"{sum(bool(interval.warnings) for interval in made) / count:.1%}",
        count - len(made),
    ]


def warning_counts(intervals: list[Interval]) -> list[tuple[str, int]]:
    """The data sets that drew each kind of warning: its opening words, without their numbers."""

    def kind(warning: str) -> str:
        return " ".join(re.sub(r"-?\d[\d,]*(\.\d+)?", "#", warning).split()[:12])

    return Counter(text for one in intervals for text in sorted(set(map(kind, one.warnings)))).most_common()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", nargs="+", choices=TRUTH, default=list(TRUTH))
    parser.add_argument("--sets", type=int, default=200, help="how many data sets")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--processes", type=int, default=len(CORES))
    parser.add_argument("--out", help="a CSV file for every interval")
    options = parser.parse_args()
    if options.sets < 1 or options.seed < 0:
        parser.error("--sets must be positive, and --seed not negative")
    studies, spent = [], 0.0
    with ProcessPoolExecutor(options.processes) as pool:
        for study, seconds in pool.map(
            partial(timed_study, options.seed, options.parameters), range(options.sets)
        ):
            studies.append(study)
            spent += seconds
            if len(studies) % 20 == 0:
                print(f"{len(studies)} of {options.sets} data sets, {spent:.0f} s of CPU", flush=True)
    columns = {key: [study[key] for study in studies] for key in studies[0]}
    print(f"{options.sets} data sets, seed {options.seed}, {spent:.0f} s of CPU on {machine()}")
    header = ("Coverage", "Too low", "Too high", "Median width", "Open end", "Warned", "Failed")
    print_table(
        ("Parameter", "Interval", *header),
        ((name, method, *summary(column, TRUTH[name])) for (name, method), column in columns.items()),
    )
    sources = {f"Profile of {name}": columns[name, "Profile, adjusted"] for name in options.parameters}
    sources["Sweep"] = columns[options.parameters[0], "Weighted mean"]
    print_table(
        ("Method", "Warning", "Data sets"),
        ((source, *row) for source, column in sources.items() for row in warning_counts(column)),
    )
    if options.out:
        rows = [
            {"set": number, "parameter": name, "method": method, **vars(interval)}
            for number, study in enumerate(studies)
            for (name, method), interval in study.items()
        ]
        pd.DataFrame(rows).to_csv(options.out, index=False)


if __name__ == "__main__":
    main()

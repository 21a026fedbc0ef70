"""The default `fit` on hard problems whose maxima are known without it.

    python benchmarks/hard_fits.py [NAME ...] [--seeds N] [--effort X]

The problems of hard_problems.py are fitted with particles, and the estimate is then judged by its exact likelihood.
The ready models are judged by large fresh filters, against a point from elsewhere: the published estimates, at
which the searches of London and Dhaka begin, or the best point known for the boarding school.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from common import CORES, machine, print_table
from hard_problems import PROBLEMS

import pompdsl

READY = {  # the point to reach, and the particles of the ten filters that judge
    "boarding_school": ({"Beta": 3.65, "mu_I": 2.25, "rho": 0.999}, 100_000),
    "london_measles": ({}, 5_000),
    "dhaka_cholera": ({}, 5_000),
}
SLOW = ("london_measles", "dhaka_cholera")


@dataclass(frozen=True)
class Trial:
    below: float
    shortfall: float
    converged: bool
    named: bool
    se: float
    seconds: float


@cache
def prepared(name: str) -> tuple[pompdsl.Model, Callable[[dict[str, float]], float]]:
    """The model, compiled, and how far below the target a point is."""
    if name in READY:
        model, (point, particles) = pompdsl.load(name), READY[name]

        def loglik(params: dict[str, float], reps: int = 10) -> float:
            run = {"seed": reps, "threads": 1, "progress": False}
            found = pompdsl.pfilter(model, particles, reps, params=params, **run)
            print(f"{name}: {found.loglik:.2f}, se {found.se:.2f}, at {params or 'the published estimates'}")
            return found.loglik

        top = loglik(point, 10 if name in SLOW else 100)
    else:
        problem = PROBLEMS[name]
        model, top, loglik = pompdsl.compile(problem.text, problem.data), problem.maximum[0], problem.loglik
    pompdsl.mif2(model, 10, 1, reps=1, progress=False)
    return model, lambda params: top - loglik(params)


def trial(name: str, effort: float, seed: int) -> Trial:
    model, below = prepared(name)
    began = time.process_time()
    fit = pompdsl.fit(model, effort=effort, seed=seed, threads=1, progress=False)
    seconds, expected = time.process_time() - began, PROBLEMS[name].names if name in PROBLEMS else ""
    named = {"ridge": fit.ridges, "edge": fit.edges, "peak": fit.peaks}
    shortfall, se = (np.nan if value is None else value for value in (fit.shortfall, fit.se))
    found = Trial(below(fit.params), shortfall, fit.converged, bool(named.get(expected)), se, seconds)
    print(
        f"{name}, seed {seed}: {found}, stopped: {fit.stopped}, {fit.ridges}, {fit.edges}, {len(fit.peaks)}",
        flush=True,
    )
    return found


def summary(name: str, trials: list[Trial]) -> list[object]:
    close, names = [one for one in trials if one.below <= 0.3], name in PROBLEMS and PROBLEMS[name].names
    return [
        name,
        f"{sum(one.below <= 0.5 for one in trials)} of {len(trials)}",
        f"{np.mean([one.below for one in trials]):.2f}",
        f"{max(one.below for one in trials):.2f}",
        f"{np.median([one.shortfall for one in trials]):.2f}",
        f"{sum(one.converged for one in close)} of {len(close)}",
        sum(one.converged and one.below > 1 for one in trials),
        f"{names}: {sum(one.named for one in trials)}" if names else "",
        f"{max(one.se for one in trials):.2f}",
        f"{np.mean([one.seconds for one in trials]):.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"default: {', '.join([*PROBLEMS, *READY])}")
    parser.add_argument("--seeds", type=int, help="default: 20, or 5 where a fit takes over a minute")
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--processes", type=int, default=len(CORES))
    options, rows = parser.parse_args(), []
    if unknown := set(options.names).difference(PROBLEMS, READY):
        parser.error(f"there is no problem called {min(unknown)}")
    with ProcessPoolExecutor(options.processes) as pool:
        for name in options.names or [*PROBLEMS, *READY]:
            seeds = range(1, 1 + (options.seeds or (5 if name in SLOW else 20)))
            rows.append(summary(name, list(pool.map(partial(trial, name, options.effort), seeds))))
    print(machine())
    gaps = ("Within 0.5", "Mean gap", "Worst gap", "Median shortfall")
    verdicts = ("Converged, of those within 0.3", "Converged, over 1 below", "Named")
    print_table(("Problem", *gaps, *verdicts, "Worst se", "CPU seconds"), rows)


if __name__ == "__main__":
    main()

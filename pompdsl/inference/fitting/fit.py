"""The whole recipe for a maximum likelihood estimate: explore, refine the best, then evaluate afresh."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.export.tables import with_error
from pompdsl.inference.core.likelihood import Estimate, dropped_warning, estimate_points
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.fitting.point_estimate import PointEstimate, Traces, estimate_fields
from pompdsl.inference.fitting.search import Search, exploring, refining, search_from
from pompdsl.model.model import Model, with_data
from pompdsl.model.system import Params, System
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd

STARTS, PARTICLES, ITERATIONS, REPS = 20, 2000, 60, 10
_FEWEST_REFINED = 4
_FINAL_DRAWS = 5e7  # in each of the last filters, which a cheap model spends on more particles
_AGREEMENT = 1.0  # log units, beyond Monte Carlo error
_EXACT_AGREEMENT = 0.05


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(PointEstimate):
    """`agreeing` of the `starts` searches ended as high as the best; `converged` says that enough did."""

    starts: int
    agreeing: int
    converged: bool
    _histories: list[Search]
    _refined: frozenset[int]
    _best: int

    def to_frame(self) -> pd.DataFrame:
        """One row for each search, best first. The first row has the reported likelihood."""
        order = sorted(range(self.starts), key=lambda k: (k != self._best, -self._histories[k].end.loglik))
        searches = [self._histories[k] for k in order]
        ends = {
            name: np.array([search.end.values[name] for search in searches]) for name in searches[0].start
        }
        scores = [
            ("search", [k + 1 for k in order]),
            ("loglik", [self.loglik, *(search.end.loglik for search in searches[1:])]),
            ("se", np.array([self.se, *(search.end.se for search in searches[1:])], float)),
            ("refined", [k in self._refined for k in order]),
        ]
        beginnings = [
            (f"start_{name}", [search.start[name] for search in searches]) for name in self.estimated
        ]
        named = (
            self._system.parameters_of(ends)
            | self._system.derived_of(ends)
            | {name: ends[name] for name in self.constants}
        )
        return frame_of(scores, named, beginnings)

    def _searches(self) -> tuple[list[Traces], list[np.ndarray], int]:
        return [s.traces for s in self._histories], [s.trace_loglik for s in self._histories], self._best

    def _describe(self) -> str:
        method = "an optimiser" if self.model.is_deterministic else "IF2"
        verdict = "The searches agree" if self.converged else "The searches do not confirm each other"
        return "\n".join(
            [
                f"Fit of {self.model.name} by {method}, seed {self.seed}",
                f"Log likelihood: {with_error(self.loglik, self.se)}    AIC: {self.aic:.2f}",
                "",
                self._estimates_table(),
                "",
                f"{verdict}: {self.agreeing} of {self.starts} reached this height.",
            ]
        )

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {
            "starts": self.starts,
            "agreeing": self.agreeing,
            "converged": self.converged,
        }


def _continued(first: Search, second: Search) -> Search:
    traces = {name: np.append(first.traces[name], second.traces[name][1:]) for name in first.traces}
    end = dataclasses.replace(
        second.end, dropped=first.end.dropped + second.end.dropped, fault=first.end.fault or second.end.fault
    )
    return Search(first.start, end, traces, np.append(first.trace_loglik, second.trace_loglik[1:]))


def _cautious(estimate: Estimate) -> float:
    """For ranking: a high value that rests on one lucky filter has a large standard error."""
    return estimate.loglik - (1.0 if estimate.se is None else estimate.se)


def _count_agreeing(ends: Sequence[Estimate], best: Estimate) -> int:
    def reaches(end: Estimate) -> bool:
        # A larger error than this means that the filter is failing, not that the point may be good.
        error = min(math.hypot(end.se or 0.0, best.se or 0.0), 1.0)
        return end.loglik > best.loglik - (_AGREEMENT if end.particles else _EXACT_AGREEMENT) - 2 * error

    return sum(map(reaches, ends))


def _final_particles(system: System, values: dict[str, float], particles: int) -> int:
    steps = int(system.compiled.timetable(values).steps.sum()) + 4 * len(system.dataset.times)
    terms = 1 + len(system.resolved.arrows) + len(system.resolved.noises)
    if system.compiled.planner.is_continuous:
        return 5 * particles
    return int(np.clip(_FINAL_DRAWS // (steps * terms), 5 * particles, 50 * particles))


def _warnings(searches: Sequence[Search], final: Estimate, converged: bool) -> list[str]:
    ends = [*(search.end for search in searches), final]
    fault = next((end.fault for end in ends if end.fault), "")
    warnings = dropped_warning(
        sum(end.dropped for end in ends), fault, "particles" if final.particles else "starts"
    )
    if not math.isfinite(final.loglik):
        warnings.append(
            "No search found parameters at which the data are possible. `pfilter` names the observation that "
            "fails; a wider `search` box or an overdispersed observation may help."
        )
    elif not converged:
        more = "more starts, iterations or particles" if final.particles else "more starts"
        warnings.append(
            f"Too few searches reached the best likelihood, so there may be a higher one. Use {more}."
        )
    if final.se is not None and final.se > 1:
        warnings.append(
            f"The log likelihood is uncertain by {final.se:.1f}. Use more particles before comparing models."
        )
    return warnings


def fit_with(
    runner: Runner,
    space: Space,
    starts: int = STARTS,
    particles: int = PARTICLES,
    iterations: int = ITERATIONS,
    reps: int = REPS,
) -> FitResult:
    """`fit` as part of another method's run. The first start is the space's own values."""
    system, seed = space.system, runner.seed
    space.require_some()
    points = [space.values, *(space.starts(starts - 1, seed) if starts > 1 else [])]
    seeds = [derive_seed(seed, "explore", k) for k in range(starts)]
    searches = search_from(
        runner, system, points, space.fixed, exploring(particles, iterations), seeds, "Exploring"
    )

    ranked = sorted(range(starts), key=lambda k: -_cautious(searches[k].end))
    chosen = ranked[: max(_FEWEST_REFINED, starts // 5)]
    points, seeds = [searches[k].end.values for k in chosen], [derive_seed(seed, "refine", k) for k in chosen]
    refined = search_from(
        runner, system, points, space.fixed, refining(particles, iterations), seeds, "Refining the best"
    )
    for k, search in zip(chosen, refined, strict=True):
        searches[k] = _continued(searches[k], search)
    best = max(chosen, key=lambda k: _cautious(searches[k].end))

    final = searches[best].end
    if not system.is_deterministic:
        # The winner's own estimate is the luckiest of several, so it is not the one reported.
        count = _final_particles(system, final.values, particles)
        (final,) = estimate_points(
            runner, system, [final.values], count, reps, [derive_seed(seed, "final")], "Evaluating"
        )
        runner.record(final.as_evaluation(runner.method))
    agreeing = _count_agreeing([search.end for search in searches], searches[best].end)
    converged = agreeing >= (3 if starts >= 10 else 2)
    return FitResult(
        **estimate_fields(space, final),
        seed=seed,
        warnings=tuple(_warnings(searches, final, converged)),
        starts=starts,
        agreeing=agreeing,
        converged=converged,
        _histories=searches,
        _refined=frozenset(chosen),
        _best=best,
    )


@run_options()
def fit(
    model: Model,
    starts: int = STARTS,
    *,
    particles: int = PARTICLES,
    iterations: int = ITERATIONS,
    reps: int = REPS,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> FitResult:
    """The maximum likelihood estimate, by IF2 or, where the likelihood is exact, by an optimiser.

    One search starts at the current values and the others are spread over the `search` box. `particles` and
    `iterations` are those of the first round; the best fifth go on with twice the particles.
    `fixed` lists parameters to hold, or maps them to values.
    """
    system = with_data(model)
    space = Space(system, *settle(system, params, fixed))
    counts = {"starts": starts, "particles": particles, "iterations": iterations, "reps": reps}
    counts = {name: whole_number(count, name) for name, count in counts.items()}
    with Runner(system, "fit", **run) as runner:
        return fit_with(runner, space, **counts)

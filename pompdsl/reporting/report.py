"""A whole analysis in one call: the fit, the profiles, and checks of the model at the estimate."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from pompdsl.arguments import fraction, whole_number
from pompdsl.errors import PompError, UsageError
from pompdsl.export import files
from pompdsl.export.tables import listing, text_table
from pompdsl.inference.core.likelihood import Estimate, first_line, with_verdict
from pompdsl.inference.core.result import Result
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.core.starting_point import best_known
from pompdsl.inference.filtering.pfilter import FilterResult, pfilter
from pompdsl.inference.filtering.simulate import Simulation, simulate
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.plan import PARTICLES, REPS, Plan
from pompdsl.inference.intervals.local_regression import FEWEST_VALUES
from pompdsl.inference.intervals.profile import ProfileResult, profile
from pompdsl.language.diagnostics import ModelError, closest
from pompdsl.language.model import as_declared
from pompdsl.model.model import Model, model_of, with_data
from pompdsl.model.system import Params, System
from pompdsl.reporting import figures
from pompdsl.reporting.estimates import Row, estimate_rows
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PAGE_SUFFIXES = (".html", ".htm")
_MOST_PROFILES = 12
_SIMULATIONS = 500

Profiles = bool | str | Iterable[str | ProfileResult] | None
Part = TypeVar("Part")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report(Result):
    """`simulation` and `filter` are at `params`. A part that could not be made is absent, with a warning.

    `fit` is None if there is nothing to estimate.
    """

    params: dict[str, float]
    constants: dict[str, float]
    fit: FitResult | None
    profiles: dict[str, ProfileResult]
    simulation: Simulation | None
    filter: FilterResult | None
    _remarks: list[tuple[str, str]]  # the warnings, each with its topic apart
    _settings: dict[str, Any]

    def to_html(self) -> str:
        """The page. It has no scripts and needs no network."""
        from pompdsl.reporting.page import render

        return render(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page (.html), or else as any result does, whole or not at all."""
        files.check_writable(path, (*PAGE_SUFFIXES, *files.RESULT_SUFFIXES))
        if Path(path).suffix.lower() not in PAGE_SUFFIXES:
            return super().save(path)
        page = self.to_html()
        with files.replace_whole(path) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def to_frame(self) -> pd.DataFrame:
        """The table of estimates and intervals. An end that is open, or was not profiled, is NaN."""
        import pandas as pd

        numbers = ["estimate", "lower", "upper", "level"]
        frame = pd.DataFrame([row.to_dict() for row in self._rows], columns=["name", "kind", *numbers])
        return frame.astype(dict.fromkeys(numbers, float))

    def plot(self) -> Figure:
        """The pairs plot of the searches' starts and ends."""
        return figures.pairs(self.fit) if self.fit else self._basis.plot()

    def to_inference_data(self) -> Any:
        """That of the fit."""
        return self._basis.to_inference_data()

    @property
    def _basis(self) -> FitResult | FilterResult:
        basis = self.fit or self.filter
        assert basis is not None
        return basis

    @property
    def _rows(self) -> list[Row]:
        estimated = self.fit.estimated if self.fit else ()
        return estimate_rows(self._system, self.constants | self.params, estimated, self.profiles)

    def _describe(self) -> str:
        rows = [(row.name, row.estimate, row.interval, row.kind) for row in self._rows]
        return "\n".join(
            [
                f"Report on {self.model.name}, seed {self.seed}",
                f"Log likelihood: {with_verdict(self._basis.loglik, self._basis.se, self._basis.reliable)}",
                *(["", text_table(("", "estimate", "interval", ""), rows)] if rows else []),
            ]
        )

    def _fields(self) -> dict[str, Any]:
        return {
            "loglik": self._basis.loglik,
            "se": self._basis.se,
            "reliable": self._basis.reliable,
            "params": self.params,
            "constants": self.constants,
            "estimates": [row.to_dict() for row in self._rows],
            "fit": self.fit.to_dict() if self.fit else None,
            "profiles": {name: result.to_dict() for name, result in self.profiles.items()},
        }


def _space(system: System, fit: Any, params: Params, fixed: Fixed) -> Space:
    if fit is None:
        return Space(system, *settle(system, params, fixed))
    if not isinstance(fit, FitResult):
        raise UsageError(f"fit must be the result of pompdsl.fit, not {type(fit).__name__}.")
    if fit.model.fingerprint != system.fingerprint:
        raise UsageError("fit is of another model, or of other data.")
    if params or fixed:
        raise UsageError(
            "A fit has settled the values and what is fixed. Give params and fixed to it instead."
        )
    return Space(system, fit.constants | fit.params, set(fit.params).difference(fit.estimated))


def _wanted_profiles(space: Space, profiles: Profiles) -> list[str | ProfileResult]:
    """A misspelt name is refused now, before any work."""
    system, resolved = space.system, space.system.resolved
    if profiles is True:
        moving = [
            let.name
            for let in as_declared(resolved.derived)
            if any(symbol.name in space.estimated for symbol in resolved.inputs(let.symbol))
        ]
        return [*space.estimated, *moving]
    entries = (
        list(profiles) if isinstance(profiles, Iterable) and not isinstance(profiles, str) else [profiles]
    )
    variables = as_declared(resolved.variables.values())
    wanted: list[str | ProfileResult] = []
    for entry in entries if profiles is not None and profiles is not False else ():
        if isinstance(entry, ProfileResult) and entry.model.fingerprint != system.fingerprint:
            raise UsageError(f"The profile of {entry.parameter} is of another model, or of other data.")
        if not isinstance(entry, str | ProfileResult):
            raise UsageError(f"profiles lists names, or results of pompdsl.profile, not {entry!r}.")
        members = [variable.name for variable in variables if entry in (variable.name, variable.family)]
        if isinstance(entry, str) and entry.isidentifier() and not members:
            guess = closest(entry, {variable.family for variable in variables})
            raise UsageError(
                f"The model has no `{entry}` to profile." + f" Did you mean `{guess}`?" * bool(guess)
            )
        wanted += members if members else [entry]
    return list(dict.fromkeys(wanted))


def _attempt(remarks: list[tuple[str, str]], topic: str, make: Callable[[], Part]) -> Part | None:
    """What the model makes impossible becomes a remark. Trouble with the store still stops the run."""
    from pompdsl.runs.database import StoreError

    try:
        part = make()
    except StoreError:
        raise
    except PompError as problem:
        reason = str(problem)
        if isinstance(problem, ModelError):
            reason = f"On {first_line(problem)}. {problem.diagnostics[0].hint}"
        remarks.append((topic, f"It could not be made. {reason}"))
        return None
    remarks += [(topic, warning) for warning in getattr(part, "warnings", ())]
    return part


@run_options()
def report(
    model: Model,
    fit: FitResult | None = None,
    *,
    profiles: Profiles = True,
    level: float = 0.95,
    starts: int | None = None,
    particles: int | None = None,
    iterations: int | None = None,
    reps: int | None = None,
    points: int | None = None,
    tolerance: float | None = None,
    effort: float | None = None,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> Report:
    """Fit, profile, simulate and filter. `.save("report.html")` writes it all as one page.

    `profiles` is True for every estimated parameter and derived quantity (the first 12), False for none, or a
    list of names and finished profiles. `starts` goes to `fit` and `points` to `profile`; `particles`,
    `iterations`, `reps`, `tolerance` and `effort` go to both.
    """
    system = with_data(model)
    space = _space(system, fit, params, fixed)
    wanted, level = _wanted_profiles(space, profiles), fraction(level, "level")
    asked = {"starts": starts, "particles": particles, "iterations": iterations, "reps": reps}
    settings = {
        k: v for k, v in (asked | {"tolerance": tolerance, "effort": effort}).items() if v is not None
    }
    plan = Plan.checked(**settings)
    settings |= {} if points is None else {"points": whole_number(points, "points", FEWEST_VALUES)}

    with Runner(system, "report", **run) as runner:
        seed, profile_seed = runner.seed, runner.stored_seed("profile")
        if fit is None and space.names:
            # The profiles below are recorded under their own name, and must not move a resumed run's start.
            best = best_known(runner, system, params, fixed, excluding=["report", "profile"])
            fit = fit_with(runner, Space(system, best or space.values, space.fixed), plan)

    about_profiles: list[tuple[str, str]] = []
    if profiles is True and len(wanted) > _MOST_PROFILES:
        left_out = (
            f"Only the first {_MOST_PROFILES} were made. For {listing(wanted[_MOST_PROFILES:])}, name them."
        )
        about_profiles.append(("The profiles", left_out))
        del wanted[_MOST_PROFILES:]
    options: dict[str, Any] = {name: count for name, count in settings.items() if name != "starts"} | dict(
        run
    )
    options |= {"level": level, "seed": seed if profile_seed is None else profile_seed}
    options |= {} if fit else {"params": params, "fixed": fixed}
    made = {}
    for entry in wanted:
        name = entry if isinstance(entry, str) else entry.parameter
        make = (
            partial(profile, model, entry, fit=fit, **options)
            if isinstance(entry, str)
            else partial(_given, entry)
        )
        if result := _attempt(about_profiles, f"The profile of {name}", make):
            made[result.parameter] = result
            if fit and result.fit and result.fit_moved and result.fit.estimated == fit.estimated:
                fit = max(fit, result.fit, key=lambda one: one.loglik)

    remarks = [("The fit", warning) for warning in fit.warnings] if fit else []
    values = fit.constants | fit.params if fit else space.values
    shared: dict[str, Any] = {name: value for name, value in run.items() if name not in ("seed", "store")}
    counts = 5 * (plan.particles or PARTICLES), plan.reps or REPS
    quantiles, filter_seed = (0.025, 0.5, 0.975), derive_seed(seed, "filter")
    run_filter = partial(
        pfilter, model, *counts, params=values, quantiles=quantiles, seed=filter_seed, **shared
    )
    # With no fit, the filter is all that there is to report.
    filtered = _attempt(remarks, "The filter", run_filter) if fit else run_filter()
    if filtered:
        remarks += [] if fit else [("The filter", warning) for warning in filtered.warnings]
        with Runner(system, "report", **(run | {"seed": seed})) as runner:
            estimate = Estimate(values, filtered.replicates, filtered.particles, filtered.seed)
            runner.record(estimate.as_evaluation(runner.method))
    run_simulations = partial(
        simulate, model, _SIMULATIONS, params=values, seed=derive_seed(seed, "simulate"), **shared
    )
    simulation = _attempt(remarks, "The simulations", run_simulations)
    # Each profile repeats the fit's verdict, which is here already.
    remarks += [
        (topic, text) for topic, text in about_profiles if not (fit and text.startswith("In the fit"))
    ]

    return Report(
        model=model_of(system),
        seed=seed,
        warnings=tuple(f"{topic}: {text}" for topic, text in remarks),
        params=system.parameters_of(values),
        constants=system.constants_of(values),
        fit=fit,
        profiles=made,
        simulation=simulation,
        filter=filtered,
        _remarks=remarks,
        _settings=settings,
    )


def _given(result: ProfileResult) -> ProfileResult:
    return result

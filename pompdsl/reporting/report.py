"""A whole analysis in one call: the fit, the profiles, and checks of the model at the estimate."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from pompdsl.arguments import fraction, whole_number
from pompdsl.errors import PompError, UsageError
from pompdsl.export import files
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import listing, text_table
from pompdsl.inference.core.likelihood import first_line, with_verdict
from pompdsl.inference.core.panel_space import hyperparameters, inner_names, observed, space_of
from pompdsl.inference.core.result import Result
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.core.starting_point import best_known
from pompdsl.inference.core.times import checked_times
from pompdsl.inference.filtering.pfilter import FilterResult, pfilter
from pompdsl.inference.filtering.simulate import Simulation, simulate
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.plan import PARTICLES, REPS, Plan
from pompdsl.inference.intervals.local_regression import FEWEST_VALUES
from pompdsl.inference.intervals.profile import ProfileResult, profile
from pompdsl.inference.prediction.parameter_draws import Draws, read_draws
from pompdsl.language.diagnostics import ModelError, closest
from pompdsl.language.model import as_declared
from pompdsl.language.panels.units import with_unit
from pompdsl.model.model import Model, model_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.reporting import figures
from pompdsl.reporting.estimates import Row, estimate_rows
from pompdsl.reporting.sections import SECTIONS, Setting, affordable_paths, wanted_sections
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Evaluation, Runner
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PAGE_SUFFIXES = (".html", ".htm")
_MOST_PROFILES = 12

Profiles = bool | str | Iterable[str | ProfileResult] | None
Part = TypeVar("Part")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report(Result):
    """`simulation` and `filter` are at `params`. A part that could not be made is absent, with a warning.

    `fit` is None if there is nothing to estimate. `sections` has the results of the methods that follow a fit.
    """

    params: dict[str, float]
    constants: dict[str, float]
    fit: FitResult | None
    profiles: dict[str, ProfileResult]
    simulation: Simulation | None
    filter: FilterResult | None
    sections: dict[str, Result]
    _remarks: list[tuple[str, str]]  # the warnings, each with its topic apart
    _settings: dict[str, Any]
    _has_draws: bool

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
        """The pairs plot of the searches' starts and ends. With units, the fit's own plot."""
        return figures.pairs(self.fit) if self.fit and not self.model.units else self._basis.plot()

    def to_inference_data(self) -> InferenceData:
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

    @property
    def _leading_rows(self) -> list[Row]:
        """Without the units' own quantities, unless they have a profile."""
        own = inner_names(self._panel) if self.model.units else {}
        return [row for row in self._rows if row.profile or row.name not in own]

    def _describe(self) -> str:
        rows = [(row.name, row.estimate, row.interval, row.kind) for row in self._leading_rows]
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
            "sections": {name: result.to_dict() for name, result in self.sections.items()},
        }


def _space(system: System | Panel, fit: Any, params: Params, fixed: Fixed) -> Space:
    if fit is None:
        return space_of(system, *settle(system, params, fixed))
    if not isinstance(fit, FitResult):
        raise UsageError(f"fit must be the result of pompdsl.fit, not {type(fit).__name__}.")
    if fit.model.fingerprint != system.fingerprint:
        raise UsageError("fit is of another model, or of other data.")
    if params or fixed:
        raise UsageError(
            "A fit has settled the values and what is fixed. Give params and fixed to it instead."
        )
    return space_of(system, fit.constants | fit.params, set(fit.params).difference(fit.estimated))


def _wanted_profiles(space: Space, profiles: Profiles) -> list[str | ProfileResult]:
    """A misspelt name is refused now, before any work."""
    system: System | Panel = space.system
    resolved = system.resolved
    if profiles is True:
        moving = [
            let.name
            for let in as_declared(resolved.derived)
            if any(symbol.name in space.estimated for symbol in resolved.inputs(let.symbol))
        ]
        if not isinstance(system, Panel):
            return [*space.estimated, *moving]
        left_out = {*inner_names(system), *hyperparameters(resolved)}
        shared = {*system.parameter_names, *system.derived_of(space.values)} - left_out
        return [name for name in (*space.estimated, *moving) if name in shared]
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
        if isinstance(system, Panel):
            outward = {*space.values, *system.derived_of(space.values)}
            spelt = (with_unit(name, label) for name in members for label in system.labels)
            members = [name for name in spelt if name in outward] or members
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
    sections: bool | str | Iterable[str] = True,
    level: float = 0.95,
    starts: int | None = None,
    particles: int | None = None,
    iterations: int | None = None,
    reps: int | None = None,
    points: int | None = None,
    tolerance: float | None = None,
    effort: float | None = None,
    block_size: int | None = None,
    horizon: int | None = None,
    until: float | str | date | None = None,
    draws: Draws = None,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> Report:
    """Fit, profile, check and use the model. `.save("report.html")` writes it all as one page.

    `profiles` is True for every estimated parameter and derived quantity (the first 12), False for none, or a
    list of names and finished profiles. `starts` goes to `fit` and `points` to `profile`; `particles`,
    `iterations`, `reps`, `tolerance`, `effort` and `block_size` go to both. With units, True profiles what they share.

    `sections` is True, False, or some of "smooth", "scenarios", "backtest", "diagnose", "probe" and "abc",
    which True leaves out. They run at the estimate, or over `draws`.
    `horizon` goes to the backtest and `until` to the scenarios.
    """
    system = observed(model)
    space = _space(system, fit, params, fixed)
    wanted, level = _wanted_profiles(space, profiles), fraction(level, "level")
    later, horizon = wanted_sections(system, sections), horizon and whole_number(horizon, "horizon")
    table = None if draws is None else read_draws(draws, system)
    if until is not None:
        checked_times(system, [until])
    if block_size is not None and not system.resolved.is_coupled:
        raise UsageError("block_size is for coupled units, and this model has none. Leave it out.")
    asked = {
        "block_size": block_size,
        "starts": starts,
        "particles": particles,
        "iterations": iterations,
        "reps": reps,
    }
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
            fit = fit_with(runner, space_of(system, best or space.values, space.fixed), plan)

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
    filtering: dict[str, Any] = (
        {"block_size": block_size} if isinstance(system, Panel) else {"quantiles": (0.025, 0.5, 0.975)}
    )
    filtering |= {"params": values, "seed": derive_seed(seed, "filter")} | shared
    run_filter = partial(pfilter, model, *counts, **filtering)
    # With no fit, the filter is all that there is to report.
    filtered = _attempt(remarks, "The filter", run_filter) if fit else run_filter()
    if filtered:
        remarks += [] if fit else [("The filter", warning) for warning in filtered.warnings]
    if filtered and (block_size or 1) == 1:  # larger blocks have another bias
        with Runner(system, "report", **(run | {"seed": seed})) as runner:
            counted = filtered.particles, len(filtered.replicates)
            runner.record(
                Evaluation(values, filtered.loglik, filtered.se, *counted, runner.method, filtered.seed)
            )
    run_simulations = partial(
        simulate, model, affordable_paths(system), params=values, seed=derive_seed(seed, "simulate"), **shared
    )
    simulation = _attempt(remarks, "The simulations", run_simulations)
    larger = plan.particles and 5 * plan.particles
    setting = Setting(
        model.with_params(values), space.fixed, larger, plan.effort, level, horizon, until, block_size
    )
    after = {}
    for name in later:
        make_section = partial(
            SECTIONS[name].make, setting, draws=table, seed=derive_seed(seed, name), **shared
        )
        if found := _attempt(remarks, SECTIONS[name].topic, make_section):
            after[name] = found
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
        sections=after,
        _remarks=remarks,
        _settings=settings,
        _has_draws=table is not None,
    )


def _given(result: ProfileResult) -> ProfileResult:
    return result

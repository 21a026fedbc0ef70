"""Simulations under scenarios, from states that are drawn given all the data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, groupby, pairwise

import numpy as np
import sympy

from pompdsl.data.time_axis import TimeAxis
from pompdsl.engine.forking import Branch, nearest, pause_together, runs_in
from pompdsl.engine.restarts import reported_at
from pompdsl.engine.run import Run, check_memory
from pompdsl.errors import PompError, UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.bayes.kept_filters import observed_rows
from pompdsl.inference.filtering.hidden_paths import as_outcome, lines_of, run_at
from pompdsl.inference.prediction.many_filters import Effort, Sample, sample_paths
from pompdsl.inference.prediction.parts import Part
from pompdsl.kernels.layout import ALIVE, BLOCK
from pompdsl.language.diagnostics import ModelError, closest, printable
from pompdsl.language.model import ResolvedModel
from pompdsl.language.scenarios import BASELINE, NEVER, Scenario, tally_name, with_scenarios
from pompdsl.language.values import Values
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task
from pompdsl.runs.seeds import derive_seed

_LATE_PATHS_FOR_A_FILTER = 100  # at the end of the data, a filter's particles have not yet merged


def chosen_scenarios(model: ResolvedModel, names: Sequence[str] | None) -> list[Scenario]:
    if not model.scenarios:
        raise UsageError(
            "The model has no scenario. Add one, like `scenario closure from 4: Beta = 0.5*Beta`."
        )
    known = model.scenarios.by_name
    for name in (name for name in names or () if name not in (BASELINE, *known)):
        guess = closest(str(name), known)
        advice = f"Did you mean `{guess}`?" if guess else f"It has {listing(known, 12)}."
        raise UsageError(f"The model has no scenario `{printable(str(name))}`. {advice}")
    return [known[name] for name in dict.fromkeys(known if names is None else names) if name != BASELINE]


def switched(part: Part) -> Part:
    """The same part of the model that has the scenarios written in, all switched off."""
    if part.whole.compiled.code:
        raise UsageError("Saved code has no scenarios in it. Run them with the model's own code.")
    whole = part.whole.rewritten(with_scenarios)
    if isinstance(whole, System) and whole.resolved.is_coupled:
        raise UsageError("A scenario reads other units, so it cannot be run on one alone. Leave out --unit.")
    plain = part.whole
    sets = [
        whole.values(plain.constants_of(each) | plain.parameters_of(each)) for each in part.parameters.sets
    ]
    return replace(part, whole=whole, parameters=replace(part.parameters, sets=sets))


def _schedule(system: System, values: dict[str, float], scenario: Scenario) -> tuple[list[float], float]:
    """In one unit: when each phase begins, and when the first event happens. What never does is infinite."""
    model, planner, data = system.resolved, system.compiled.planner, system.dataset
    known = Values(model, values | {scenario.switch: 1.0})
    start, step = planner.start_and_step(known, data.times, data.opening)
    phases, events = [float(known[phase.time]) for phase in scenario.phases], [math.inf]
    if any(map(math.isnan, phases)):
        raise UsageError(f"A time of the scenario `{scenario.name}` has no value at these parameters.")
    for (one, early), (other, late) in combinations(zip(scenario.phases, phases, strict=True), 2):
        if late < early < NEVER and {c.target for c in one.changes} & {c.target for c in other.changes}:
            raise UsageError(
                f"The changes of the scenario `{scenario.name}` build on each other in the order of their times in "
                f"the file, but at these values {late:g} comes before {early:g}. Change the times in the file."
            )
    phases = [max(time, start) if time < NEVER else math.inf for time in phases]
    if planner.is_gridded:
        phases = [start + step * float(np.ceil((time - start) / step - 1e-6)) for time in phases]
    for timing in (*(move.timing for move in model.moves), *(each.timing for each in model.assignments)):
        first, period = (
            float(known.of(each.expr)) if each else None for each in (timing.first, timing.period)
        )
        if sympy.Symbol(scenario.switch) in model.inputs_of(filter(None, (timing.first, timing.period))):
            first = start + (period or 0.0) if first is None else first
            if period and first < start:
                first += period * math.ceil((start - first) / period - 1e-9)
            events += [first] * (start - 1e-9 * step <= first < NEVER / 2)
    return phases, min(events)


def _beginnings(part: Part, scenario: Scenario) -> np.ndarray:
    """Units by draws."""
    schedules = (
        [_schedule(system, values, scenario) for values in parameters.sets]
        for system, parameters in zip(part.systems, part.by_unit, strict=True)
    )
    return np.array([[min([*phases, events]) for phases, events in own] for own in schedules])


def missed_starts(part: Part, scenario: Scenario) -> list[str]:
    """A warning if it does nothing in some of the draws. The part is `switched`."""
    idle = _beginnings(part, scenario).min(axis=0) == math.inf
    return [
        f"The scenario `{scenario.name}` changes nothing in {idle.sum():,} of {len(idle):,} draws, in which the "
        "model starts after its events."
    ] * bool(idle.any() and not idle.all())


def beginning(part: Part, scenario: Scenario) -> float:
    """The earliest time at which it differs from the baseline, in any unit and draw. The part is `switched`."""
    return float(_beginnings(part, scenario).min())


def _fork_in(run: Run, fork: float) -> float:
    """A unit may start later than others, or have its steps elsewhere."""
    start, step = run.timetable.start, run.timetable.step
    if run.compiled.planner.is_gridded:
        fork = start + step * math.floor((fork - start) / step + 1e-6)
    return max(fork, start)


def fork_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    """ "paths" has every row of the states at the fork, the hidden ones too."""
    run = run_at(subject, task["values"], control, task["times"])
    fork = _fork_in(runs_in(run)[0], task["fork"])
    pause_together([run], [fork])
    times = runs_in(run)[0].timetable.times
    (place,) = nearest(times, [fork])
    lines = lines_of(run, task, control, range(place, place + 1), len(times))
    return as_outcome(lines, lines.rows)


def tallied_names(model: ResolvedModel) -> list[str]:
    """What has a total, in the order of a task's "totals"."""
    return [
        each.name for each in (*(s for s in model.states if s.resets), *model.counts, *model.observations)
    ]


def shown_names(model: ResolvedModel) -> list[str]:
    """The order of a task's "paths"."""
    return [each.name for each in (*model.states, *model.counts, *model.observations)]


def branch_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    """From "rows" at the fork. "paths" and "totals" are scenarios by units by names by paths, the first by times too.

    Each of "arms" has a name, and lists times with the switches that are set from each.
    """
    arms = [
        [run_at(subject, task["values"] | on, control, task["times"], ("rmeasure",)) for _, on in phases]
        for _, phases in task["arms"]
    ]
    first, shown = runs_in(arms[0][0])[0], task["shown"]
    fork, model = _fork_in(first, task["fork"]), first.model
    openings = [[max(time, fork) for time, _ in phases] for _, phases in task["arms"]]
    pause_together([run for arm in arms for run in arm], [*chain(*openings), shown[-1]])
    times, units = first.timetable.times, len(runs_in(arms[0][0]))
    observed, places = np.isin(times, task["times"]), nearest(times, shown).tolist()
    restarted = np.append(True, observed[:-1])
    reported = np.array([reported_at(run.model, run.compiled.dataset, times) for run in runs_in(arms[0][0])])
    hidden = [first.place(name) for name in task["hidden"]]
    counted = [first.place(name) for name in task["counted"]]
    rows = task["rows"].reshape(units, first.state_rows, -1)
    paths = np.full(
        (len(arms), units, len(hidden) + len(model.observations), rows.shape[-1], len(shown)), np.nan
    )
    totals = np.zeros((len(arms), units, len(counted) + len(model.observations), rows.shape[-1]))
    lasted, columns = np.ones(rows.shape[-1], bool), {place: k for k, place in enumerate(places)}
    for (name, _), arm, opening, path, total in zip(task["arms"], arms, openings, paths, totals, strict=True):
        branch = Branch(rows, task["seed"])
        before, bounds = (
            branch.rows[:, counted],
            np.minimum([*nearest(times, opening), places[-1]], places[-1]),
        )
        try:
            for run, (begin, end) in zip(arm, pairwise(bounds + 1), strict=True):
                for now, drawn in enumerate(branch.follow(run, range(begin, end), observed), begin):
                    total[:, : len(counted)] += branch.rows[:, counted] - (0.0 if restarted[now] else before)
                    before = branch.rows[:, counted]
                    if drawn is not None:
                        total[:, len(counted) :] += np.where(
                            reported[..., now, None] & ~np.isnan(drawn), drawn, 0
                        )
                    if now in columns:
                        path[:, : len(hidden), :, columns[now]] = branch.rows[:, hidden]
                        path[:, len(hidden) :, :, columns[now]] = np.nan if drawn is None else drawn
        except ModelError as fault:
            raise _in_scenario(name, fault) from None
        lasted &= (branch.rows[:, 0] == ALIVE).all(axis=0)
        control.advance(1 / len(arms))
    return {"paths": paths, "totals": totals, "lasted": lasted}


def _in_scenario(name: str, fault: ModelError) -> ModelError:
    where = "in the baseline" if name == BASELINE else f"in the scenario `{printable(name)}`"
    named = [replace(each, message=f"{where}, {each.message}") for each in fault.diagnostics]
    return type(fault)(fault.source, named)


def _arm(part: Part, owner: int, scenario: Scenario | None, until: float) -> list[object]:
    if not scenario:
        return [BASELINE, [[-math.inf, {}]]]
    on: dict[str, float] = {}
    due: list[tuple[float, str]] = []
    for label, system, own in zip(part.labels or [""], part.systems, part.by_unit, strict=True):
        subject = part.subject
        names = [scenario.switch, *(phase.switch for phase in scenario.phases)]
        switch, *later = (
            subject.outward(name, label) if isinstance(subject, Panel) else name for name in names
        )
        on[switch] = 1.0
        due += zip(_schedule(system, own.sets[owner], scenario)[0], later, strict=True)
    phases = [[-math.inf, on]]
    for time, together in groupby(sorted(each for each in due if each[0] < until), key=lambda each: each[0]):
        on = on | {switch: 1.0 for _, switch in together}
        phases.append([time, on])
    return [scenario.name, phases]


@dataclass(frozen=True)
class Branches:
    """As `branch_task` gives them. A path that met `reject` in any scenario is NaN in all."""

    paths: np.ndarray
    totals: np.ndarray
    lasted: np.ndarray
    sample: Sample
    warnings: list[str]


def branch_out(
    part: Part,
    model: ResolvedModel,
    scenarios: Sequence[Scenario | None],
    fork: float,
    times: np.ndarray,
    shown: np.ndarray,
    asked: Effort,
) -> Branches:
    """Of a `switched` part of `model`. None stands for the baseline.

    `times` are the data's and then the later ones that count as observation times. The run ends at the last of `shown`.
    """
    data = [system.dataset for system in part.systems]
    last_seen = max(each.times[observed_rows(each)[-1]] for each in data)
    size = 16 * len(scenarios) * len(data) * len(shown_names(model)) * asked.paths * len(shown)
    check_memory(size, f"{asked.paths:,} paths at {len(shown):,} times", "Ask for fewer.")
    asked = asked if fork < last_seen else replace(asked, per_filter=_LATE_PATHS_FOR_A_FILTER)
    filtered = times[: np.searchsorted(times, max(fork, last_seen)) + 1]
    sample = sample_paths(part, asked, fork_task, {"fork": fork, "times": filtered})
    hidden = shown_names(model)[: -len(model.observations)]
    counted = [tally_name(model, name) for name in tallied_names(model)[: -len(model.observations)]]
    shared = {"fork": fork, "shown": shown, "hidden": hidden, "counted": counted}
    shared["times"] = times[: np.searchsorted(times, shown[-1]) + 1]
    tasks = []
    for owner in np.unique(sample.owners).tolist():
        own = np.flatnonzero(sample.owners == owner)
        arms = [_arm(part, owner, scenario, shown[-1]) for scenario in scenarios]
        for block in np.split(own, range(BLOCK, len(own), BLOCK)):
            seed = derive_seed(part.seed, "branch", int(block[0]))
            rows = np.ascontiguousarray(sample.paths[:, block, 0])
            tasks.append(shared | {"values": part.sets[owner], "arms": arms, "rows": rows, "seed": seed})
    outcomes = part.map(branch_task, tasks, "Simulating")
    paths, totals = (np.concatenate([each[key] for each in outcomes], axis=3) for key in ("paths", "totals"))
    lasted, warnings = np.concatenate([each["lasted"] for each in outcomes]), list(sample.warnings)
    paths[:, :, :, ~lasted], totals[..., ~lasted], axis = np.nan, np.nan, TimeAxis.of(data[0])
    if not lasted.any():
        raise PompError(
            f"Every path met `reject` by {axis.text(shown[-1])}. Try other parameters or an earlier end."
        )
    if not lasted.all():
        warnings.append(
            f"{100 * (1 - lasted.mean()):.3g}% of the paths met `reject`. The results are of the rest."
        )
    if len(sample.scarce):
        warnings.append(
            sample.scarcity(f"The states at {axis.text(fork)} rest", int(sample.effective.argmin()))
        )
    return Branches(paths, totals, lasted, sample, warnings)

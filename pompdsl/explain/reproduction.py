"""The basic reproduction number: the spectral radius of the next-generation matrix."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy

from pompdsl.data.dataset import Dataset
from pompdsl.data.timetable import Planner
from pompdsl.explain.disease_free import (
    System,
    Unclear,
    all_susceptible,
    infer_infected,
    named_states,
    settle,
)
from pompdsl.explain.network import Transfer
from pompdsl.explain.reproduction_formula import formula
from pompdsl.language import functions as f
from pompdsl.language.model import Covariate, ResolvedModel
from pompdsl.language.values import Values

_MOST_COMPARTMENTS, _MOST_FLOWS, _MOST_TEXT = 500, 4000, 40_000
_TRACES = 7.3 ** -np.arange(-1, 17)  # the numbers of infected at which flows are measured


@dataclass(frozen=True)
class Reproduction:
    """With no `value`, `reason` says why there is none."""

    value: float | None = None
    formula: str | None = None
    infected: tuple[str, ...] = ()
    disease_free: dict[str, float] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
    reason: str | None = None

    def to_dict(self) -> dict[str, object]:
        return {key: list(value) if isinstance(value, tuple) else value for key, value in vars(self).items()}


def reproduction_number(
    model: ResolvedModel, dataset: Dataset, values: Mapping[str, float], infected: Sequence[str] | None = None
) -> Reproduction:
    """`infected` names compartments or families of them. Without it they are inferred."""
    named = named_states(model, infected or ())
    try:
        system = _system(model, dataset, values)
        with np.errstate(all="ignore"):
            rows = {row for state in named for row in system.network.stages[state.name]}
            return _next_generation(system, rows or infer_infected(system))
    except Unclear as unclear:
        return Reproduction(infected=tuple(state.name for state in named), reason=str(unclear))


def start_and_step(
    model: ResolvedModel, dataset: Dataset, values: Mapping[str, float]
) -> tuple[float | None, float | None]:
    """None for what only data could decide."""
    planner, has_data = Planner(model), bool(len(dataset.times))
    start, step = planner.start_and_step(
        Values(model, values), dataset.times if has_data else np.ones(1), dataset.opening
    )
    knows_step = has_data or model.process.step or planner.is_gridded
    return start if has_data or model.start else None, float(step) if knows_step else None


def _system(model: ResolvedModel, dataset: Dataset, values: Mapping[str, float]) -> System:
    if not (model.arrows or model.reactions or any(state.rule == "derivative" for state in model.states)):
        raise Unclear("The model has no flows between compartments.")
    too_large = Unclear("The model is too large for a next-generation matrix to be worked out quickly.")
    if (
        sum(state.stages for state in model.states) > _MOST_COMPARTMENTS
        or len(model.arrows) + len(model.reactions) > _MOST_FLOWS
    ):
        raise too_large
    start, step = start_and_step(model, dataset, values)
    given = {**values, f.TIME.name: start or 0.0, f.STEP.name: step or math.nan}

    def read(covariate: Covariate, time: float) -> float:
        table = dataset.covariates.get(covariate.name)
        return float(table.at(time, covariate.stepwise)) if table else math.nan

    given |= {covariate.name: read(covariate, start or 0.0) for covariate in model.covariates}
    formulas = [*model.process_formulas(), *(let.value for let in model.lets)]
    if sum(len(formula.expr.free_symbols) for formula in formulas) > _MOST_TEXT:
        raise too_large
    system = System(model, given, read)
    if len(system.transfers) > _MOST_FLOWS:
        raise too_large
    if any(term.args[0] in system.inputs for term in model.terms(f.Lag, f.Previous)):
        raise Unclear("The rates depend on the past, through `lag` or `previous`.")
    for name in (symbol.name for symbol in system.inputs | model.inputs_of(model.initial_formulas())):
        if math.isnan(given.get(name, 0.0)):
            raise Unclear(f"It depends on `{name}`, which has no value without data.")
    return system


def _next_generation(system: System, rows: set[sympy.Symbol]) -> Reproduction:
    infected, owner = [row for row in system.rows if row in rows], system.network.owner
    entering = [each for each in system.transfers if each.target in rows and each.source not in rows]
    infections = [each for each in entering if each.source] or entering
    if not infections:
        raise Unclear("Nothing flows into the infected compartments from the others.")
    start, point = all_susceptible(system, rows, infections), system.point()
    sizes = np.array([point.of(start[row]) for row in system.rows], dtype=float)
    susceptible = [system.place[each.source] for each in infections if each.source]
    zeroed = _stop_imports(system, sizes, rows, entering)
    matter = system.inputs | {each.source for each in system.transfers}
    moving = [
        row for row in system.rows if row not in rows and (row in matter or owner[row].symbol in matter)
    ]
    sizes, moving, population = _disease_free(system, sizes, moving, susceptible)

    places = [system.place[row] for row in infected]
    slopes = _slopes(system, sizes, places)
    is_new = np.array([each in infections for each in system.transfers])
    arising = system.changes[places][:, is_new] @ slopes[is_new]
    leaving = -system.changes[places][:, ~is_new] @ slopes[~is_new]
    if not arising.any():
        raise Unclear("At the disease-free state, these infected compartments cause no new infections.")
    rates = np.linalg.eigvals(leaving).real
    if rates.min() <= 1e-12 * np.abs(leaving).max():
        raise Unclear(
            "Some of the infected never stop being so, and there is no limit to the number they infect."
        )
    value = float(np.abs(np.linalg.eigvals(arising @ np.linalg.inv(leaving))).max())
    found = formula(system, infected, infections, start, moving, zeroed)
    text, value = found if found and math.isclose(found[1], value, rel_tol=1e-5) else (None, value)

    disease_free: dict[str, float] = {}
    for row, size in zip(system.rows, sizes, strict=True):
        if size > 1e-9 * sizes.max():
            disease_free[owner[row].name] = disease_free.get(owner[row].name, 0.0) + float(size)
    assumptions = [population, *_assumptions(system, zeroed, shedding=len(infections) < len(entering))]
    return Reproduction(value, text, tuple(system.names(infected)), disease_free, tuple(assumptions))


def _stop_imports(
    system: System, sizes: np.ndarray, infected: set[sympy.Symbol], entering: list[Transfer]
) -> list[sympy.Symbol]:
    """Infection from outside leaves no disease-free state. Sets to zero the parameters that do only that."""
    is_infected = np.array([row in infected for row in system.rows])
    free = np.where(is_infected, 0.0, np.maximum(sizes, 1e-3))
    trials, model = np.column_stack([free, free + 1e-3 * is_infected]), system.model
    zeroed, knobs = [], [each.symbol for each in (*model.parameters, *model.constants, *model.covariates)]
    for transfer in entering:
        without, among = system.flows(trials, [transfer])[0]
        if not without > 0:
            continue
        used = model.inputs(transfer.flow)
        for knob in [symbol for symbol in knobs if symbol in used][:20]:
            before = dict(system.given)
            system.given[knob.name] = 0.0
            flows = system.flows(trials, [transfer])[0]
            if flows[0] == 0 and (
                flows[1] > 0 or (among <= without and system.flows(trials, entering).any())
            ):
                zeroed.append(knob)
                break
            system.given = before
        else:
            raise Unclear(
                f"There is no disease-free state: {system.describe(transfer)} goes on with nobody infected. "
                "If it starts from an infected compartment, name them all with --infected."
            )
    return zeroed


def _disease_free(
    system: System, start: np.ndarray, moving: list[sympy.Symbol], susceptible: list[int]
) -> tuple[np.ndarray, list[sympy.Symbol], str]:
    """The compartments' sizes, those that were taken to equilibrium, and the same in words."""
    model, places = system.model, [system.place[row] for row in moving]
    initial = "the initial population, with the infected and the recovered made susceptible again"
    if not np.isfinite(start).all():
        raise Unclear("The disease-free state cannot be inferred: an initial value is not a number.")
    clocks = {f.TIME, *(covariate.symbol for covariate in model.covariates)}
    flows = system.flows(start)
    if any(
        flow > 0 and model.inputs(each.flow) & clocks
        for each, flow in zip(system.transfers, flows, strict=True)
    ):
        return start, [], f"The uninfected change with time, so the disease-free state is {initial}."
    settled = settle(system, start, places) if places else start
    if (
        settled is None
        or (settled[susceptible] < 1e-6 * start[susceptible]).any()
        or settled.min() < -1e-6 * start.max()
    ):
        reason = "The uninfected reach no equilibrium that keeps every susceptible compartment filled"
        return start, [], f"{reason}, so this holds at the start only: for {initial}."
    if np.allclose(settled, start, rtol=1e-9, atol=0):
        return start, moving, f"The disease-free state is {initial}."
    return (
        settled,
        moving,
        "The disease-free state is the equilibrium that the uninfected reach by themselves.",
    )


def _slopes(system: System, sizes: np.ndarray, infected: list[int]) -> np.ndarray:
    """Each flow that the infected take part in, per infected individual, as their number goes to zero."""
    trials = np.tile(sizes[:, None, None], (1, len(infected), len(_TRACES)))
    trials[infected, np.arange(len(infected))] = _TRACES
    ratios = system.flows(trials) / _TRACES
    ratios[~system.changes[infected].any(axis=0)] = 0.0
    # Many infected are not few, and too few are lost in rounding: take the last three ratios that agree best.
    drift = np.abs(np.diff(ratios)) / np.abs(ratios[..., 1:])
    drift = np.where(np.isfinite(drift), drift, np.inf)
    drift = np.maximum(np.maximum(drift[..., 1:], drift[..., :-1]), 1e-9)
    best = len(_TRACES) - 1 - drift[..., ::-1].argmin(axis=-1)[..., None]
    slopes = np.take_along_axis(ratios, best, axis=-1)[..., 0]
    vanishes = np.abs(ratios[..., -1]) <= 1e-9 * np.abs(ratios).max(axis=-1)
    # Rounding fades a ratio out, whereas a threshold switches it off.
    following = np.take_along_axis(ratios, np.minimum(best + 1, len(_TRACES) - 1), axis=-1)[..., 0]
    steady = (drift.min(axis=-1) < 1e-4) & (following != 0)
    for transfer in np.flatnonzero(~(steady | vanishes).all(axis=1)):
        raise Unclear(
            f"The flow {system.describe(system.transfers[transfer])} is not proportional to the number "
            "infected when they are few, as with a power other than 1, so there is no next-generation matrix."
        )
    return np.where(steady, slopes, 0.0)


def _assumptions(system: System, zeroed: list[sympy.Symbol], *, shedding: bool) -> list[str]:
    model, used, notes = system.model, system.inputs, []
    if used & {f.TIME, *(covariate.symbol for covariate in model.covariates)}:
        notes.append(
            f"Rates vary in time, and are held at their values at t = {system.given[f.TIME.name]:.8g}."
        )
    if any(noise.symbol in used for noise in model.noises):
        notes.append("Each noise is at its mean.")
    if zeroed:
        notes.append(
            f"Infection from outside is left out: {', '.join(f'{knob.name} = 0' for knob in zeroed)}."
        )
    if shedding:
        notes.append(
            "An inflow to an infected compartment, such as shedding, is not counted as new infection."
        )
    if held := [state.name for state in model.states if state.rule == "next" and state.symbol in used]:
        notes.append(f"Held at the initial value: {', '.join(held)}.")
    for firing in system.network.firings:
        flows = [system.describe(each) for each in system.transfers if each.span == firing.span]
        changes = [change for row, change in firing.changes.items() if row in system.place]
        if len(changes) > 2 and len(flows) <= len(changes):
            notes.append(f"`{firing.label}` is read as the flows {', '.join(flows)}.")
    if model.moves or model.assignments:
        notes.append("Timed events are left out.")
    if model.process.kind == "discrete":
        notes.append("Rates act in continuous time, as if the step were very short.")
    return notes

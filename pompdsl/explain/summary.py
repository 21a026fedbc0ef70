"""What a model is made of, as text and as plain data."""

from __future__ import annotations

import copy
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from pompdsl.checks.conservation import conserved_totals
from pompdsl.data.dataset import Dataset
from pompdsl.data.timetable import Planner
from pompdsl.data.units import UnitData
from pompdsl.explain.reproduction import Reproduction, reproduction_number, start_and_step
from pompdsl.language.diagnostics import printable
from pompdsl.language.model import (
    Count,
    Draw,
    Observation,
    Parameter,
    ResolvedModel,
    State,
    as_declared,
    reaction_label,
)
from pompdsl.language.panels.unit_values import UnitValues, among_equals
from pompdsl.language.panels.units import with_unit
from pompdsl.language.values import Values

_MOST_ROWS = 40
_RULES = {"arrows": "arrows", "next": "next", "derivative": "d/dt", "constant": "no rule"}


class Summary:
    """A model's parts. It prints as text, and `to_dict` has the same in full, ready for JSON."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self._facts = facts

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self._facts)

    def __str__(self) -> str:
        facts = self._facts
        sections = {
            "Units": _wrap(_units_line(facts["units"])) if "units" in facts else [],
            "Process": [_process_line(facts["process"])],
            "Data": facts["data"]["description"].split("\n") if facts["data"]["rows"] else ["none"],
            "States": _table(["name", "initial", "moved by"], map(_state_row, facts["states"])),
            "Counts": _table([], ([each["name"], each["definition"]] for each in facts["counts"])),
            "Observations": _table(
                [], map(list, dict.fromkeys(map(_observation_row, facts["observations"])))
            ),
            "Derived columns": _table([], ([each["definition"]] for each in facts["columns"])),
            "Probes": _table(
                [], ([text] for text in dict.fromkeys(p["definition"] for p in facts["probes"]))
            ),
            "Covariates": _wrap(", ".join(facts["covariates"])),
            "Parameters": _table(
                ["name", "value", "domain", "scale", "search", "prior"],
                map(_parameter_row, facts["parameters"]),
            ),
            "Initial-value parameters": _wrap(", ".join(facts["initial_value_parameters"])),
            "Constants": _table([], ([name, _number(value)] for name, value in facts["constants"].items())),
            "Derived": _table([], ([d["name"], _number(d["value"]), d["formula"]] for d in facts["derived"])),
            "Scenarios": _table([], ([text] for each in facts["scenarios"].values() for text in each)),
            "Conserved totals": _table([], ([_total(total)] for total in facts["conserved_totals"])),
            "R0 by the next-generation matrix": _reproduction_lines(facts["r0"]),
        }
        return "\n\n".join(
            "\n".join([title, *(f"  {printable(line)}".rstrip() for line in lines)])
            for title, lines in sections.items()
            if lines
        )

    __repr__ = __str__


def summarise(
    model: ResolvedModel, dataset: Dataset, values: Mapping[str, float], infected: Sequence[str] | None = None
) -> Summary:
    names = infected.split(",") if isinstance(infected, str) else infected
    return Summary(
        _facts(model, dataset, values) | {"r0": reproduction_number(model, dataset, values, names).to_dict()}
    )


def summarise_units(
    model: ResolvedModel, data: UnitData, by_unit: Mapping[str, Mapping[str, float]]
) -> Summary:
    """What differs between the units is named like `R0[town]`, and its value is a mapping by label."""
    units = model.units
    assert units
    first = units.labels[0]
    facts = _facts(among_equals(model), data.datasets[first], by_unit[first])
    numbers = UnitValues(
        model, {name: np.array([own[name] for own in by_unit.values()]) for name in by_unit[first]}
    )

    def entry(name: str) -> tuple[str, object]:
        symbol = sympy.Symbol(name)
        column = list(map(_finite, numbers.column(symbol)))
        if not any(each.name in units.own for each in model.inputs(symbol)):
            return name, column[0]
        return with_unit(name, units.index), dict(zip(units.labels, column, strict=True))

    derived = {let.name for let in model.derived}
    facts["derived"] = [each for each in facts["derived"] if each["name"] in derived]
    for each in (*facts["parameters"], *facts["derived"]):
        each["name"], each["value"] = entry(each["name"])
    facts["constants"] = dict(map(entry, facts["constants"]))
    times = np.concatenate([each.times for each in data.datasets.values()])
    if len(times):
        facts["data"] |= {"rows": len(times), "first": float(times.min()), "last": float(times.max())}
        facts["data"]["description"] = data.summary
    for each in facts["observations"]:
        each["censored"] = sum(
            int(np.isfinite(d.censored.get(each["name"], [])).sum()) for d in data.datasets.values()
        )
    if len({each.times[:2].tobytes() for each in data.datasets.values()}) > 1:
        facts["process"]["start"] = None
    reason = (
        "The units are coupled." if model.is_coupled else "Each unit has its own: choose one with --unit."
    )
    facts["r0"] = Reproduction(reason=reason).to_dict()
    return Summary(
        {"units": {"index": units.index, "labels": list(units.labels), "coupled": model.is_coupled}} | facts
    )


def _facts(model: ResolvedModel, dataset: Dataset, values: Mapping[str, float]) -> dict[str, Any]:
    numbers, quote = Values(model, values), model.source.quote
    start, step = start_and_step(model, dataset, values)
    has_steps = bool(model.states) and not Planner(model).is_continuous
    times = dataset.times
    return {
        "process": {
            "kind": model.process.kind,
            "step": step if has_steps else None,
            "start": start,
            "deterministic": model.is_deterministic,
        },
        "data": {
            "time": dataset.time_name,
            "rows": len(times),
            "first": float(times[0]) if len(times) else None,
            "last": float(times[-1]) if len(times) else None,
            "description": dataset.summary or f"{len(times)} rows",
        },
        "states": [_state(model, state) for state in as_declared(model.states)],
        "counts": [
            {
                "name": count.name,
                "definition": _counted(model, count),
            }
            for count in as_declared(model.counts)
        ],
        "observations": [_observation(model, each, dataset) for each in as_declared(model.observations)],
        "probes": [{"name": each.name, "definition": quote(each.span)} for each in model.probes],
        "columns": [{"name": each.name, "definition": quote(each.span)} for each in model.columns],
        "covariates": [each.name for each in as_declared(model.covariates)],
        "parameters": [_parameter(model, each, numbers) for each in as_declared(model.parameters)],
        "initial_value_parameters": [
            each.name for each in as_declared(model.parameters) if each.name in model.initial_value_parameters
        ],
        "constants": {
            each.name: _finite(numbers[each.symbol])
            for each in as_declared(model.constants)
            if not each.hidden
        },
        "derived": [
            {"name": let.name, "value": _finite(numbers[let.symbol]), "formula": quote(let.value.span)}
            for let in as_declared(model.derived)
        ],
        "scenarios": {
            name: [*map(quote, each.statements)]
            for name, each in (model.scenarios.by_name if model.scenarios else {}).items()
        },
        "conserved_totals": _in_declared_order(model, conserved_totals(model)),
    }


def _in_declared_order(model: ResolvedModel, totals: list[dict[str, int]]) -> list[dict[str, int]]:
    place = {state.name: k for k, state in enumerate(as_declared(model.states))}
    return [
        {name: int(total[name]) for name in sorted(total, key=lambda n: place.get(n, 0))} for total in totals
    ]


def _finite(value: float | np.ndarray) -> float | None:
    return float(value) if np.isfinite(value) else None


def _counted(model: ResolvedModel, count: Count) -> str:
    moves = [f"{source or 'none'} -> {target or 'none'}" for source, target in count.moves]
    window = f" over {model.source.quote(count.window.span)}" if count.window else ""
    since = f" since last {count.since_last}" if count.since_last else ""
    return ", ".join([*moves, *map(reaction_label, count.reactions)]) + window + since


def _observation(model: ResolvedModel, observation: Observation, dataset: Dataset) -> dict[str, object]:
    joint = model.joint_of(observation.name)
    return {
        "name": observation.name,
        "distribution": model.source.quote(observation.draw.span),
        "drawn_with": list(joint.members) if joint else [],
        "censored": int(np.isfinite(dataset.censored.get(observation.name, [])).sum()),
    }


def _observation_row(observation: Mapping[str, Any]) -> tuple[str, str]:
    names = f"({', '.join(observation['drawn_with'])})" if observation["drawn_with"] else observation["name"]
    censored = observation["censored"]
    return f"{names} ~ {observation['distribution']}", f"{censored} censored" if censored else ""


def _state(model: ResolvedModel, state: State) -> dict[str, object]:
    # The last of the states that are drawn together is what the others leave, which is no draw.
    first = next((each.members[0] for each in model.splits if state.name in each.members), state.name)
    origin = model.variables[sympy.Symbol(first)]
    initial = origin.initial if isinstance(origin, State) else state.initial
    return {
        "name": state.name,
        "initial": "~ " * isinstance(initial, Draw) + model.source.quote(initial.span),
        "rule": state.rule,
        "stages": state.stages,
        "resets": state.resets,
    }


def _parameter(model: ResolvedModel, parameter: Parameter, numbers: Values) -> dict[str, object]:
    ends = [_finite(numbers.of(end)) for end in (parameter.low, parameter.high)]
    return {
        "name": parameter.name,
        "value": _finite(numbers[parameter.symbol]),
        "domain": ends,
        "scale": "simplex" if parameter.simplex else ("logit", "log", "natural")[ends.count(None)],
        "search": [_finite(numbers.of(end.expr)) for end in parameter.search] if parameter.search else None,
        "prior": model.source.quote(parameter.prior.span) if parameter.prior else None,
    }


def _units_line(units: Mapping[str, Any]) -> str:
    kind = "coupled" if units["coupled"] else "independent"
    return f"{units['index']}: {len(units['labels']):,} {kind} units, {_some(units['labels'])}"


def _number(value: float | Mapping[str, float | None] | None, otherwise: str = "undefined") -> str:
    if isinstance(value, Mapping):
        known = sorted(each for each in value.values() if each is not None)
        return " to ".join(dict.fromkeys(map(_number, known[:1] + known[-1:]))) or otherwise
    return (
        otherwise
        if value is None
        else f"{value:.0f}"
        if value % 1 == 0 and abs(value) < 1e12
        else f"{value:.6g}"
    )


def _process_line(process: Mapping[str, Any]) -> str:
    parts = [process["kind"]]
    if step := process["step"]:
        is_reciprocal = step < 1 and math.isclose(1 / step, round(1 / step, 2), rel_tol=1e-12)
        parts.append(f"step 1/{1 / step:g}" if is_reciprocal else f"step {step:g}")
    if process["start"] is not None:
        parts.append(f"from t = {process['start']:.8g}")
    return ", ".join(parts) + (
        "; nothing in it is random, so the likelihood is exact" * process["deterministic"]
    )


def _state_row(state: Mapping[str, Any]) -> list[str]:
    notes = [f"in {state['stages']} stages"] * (state["stages"] > 1) + ["resets"] * state["resets"]
    return [state["name"], state["initial"], ", ".join([_RULES[state["rule"]], *notes])]


def _parameter_row(parameter: Mapping[str, Any]) -> list[str]:
    low, high = parameter["domain"]
    domain = f"({_number(low, '-inf')}, {_number(high, 'inf')})"
    return [
        parameter["name"],
        _number(parameter["value"]),
        {"(0, inf)": "positive", "(-inf, inf)": "real"}.get(domain, domain),
        parameter["scale"],
        " to ".join(map(_number, parameter["search"] or [])),
        parameter["prior"] or "",
    ]


def _total(weights: Mapping[str, int]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight)}*' if abs(weight) != 1 else ''}{name}"
        for name, weight in weights.items()
    ]
    return " ".join(terms[:_MOST_ROWS] + ["+ ..."] * (len(terms) > _MOST_ROWS)).removeprefix("+ ")


def _reproduction_lines(r0: Mapping[str, Any]) -> list[str]:
    if r0["value"] is None:
        return _wrap(f"Not given. {r0['reason']}")
    sizes = [f"{name} = {_number(size)}" for name, size in r0["disease_free"].items()]
    lines = [" = ".join(filter(None, ["R0", r0["formula"], f"{r0['value']:.6g}"]))]
    for text in (
        f"Infected: {_some(r0['infected'])}",
        f"Disease-free: {_some(sizes) or 'empty'}",
        *r0["assumptions"],
    ):
        lines += _wrap(text)
    return lines


def _some(items: Sequence[str]) -> str:
    return ", ".join(items[:12]) + (f" and {len(items) - 12} more" if len(items) > 12 else "")


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, 98, break_on_hyphens=False)


def _table(heading: list[str], rows: Iterable[list[str]]) -> list[str]:
    """Columns with nothing in them are left out."""
    body = [
        [textwrap.shorten(cell, 120, placeholder=" ...") if len(cell) > 200 else cell for cell in row]
        for row in rows
    ]
    filled = [k for k, column in enumerate(zip(*body, strict=True)) if any(column)]
    shown = [heading] * bool(heading and body) + body[:_MOST_ROWS]
    widths = {k: max(len(row[k]) for row in shown) for k in filled}
    lines = ["  ".join(row[k].ljust(width) for k, width in widths.items()) for row in shown]
    return lines + [f"and {len(body) - _MOST_ROWS} more"] * (len(body) > _MOST_ROWS)

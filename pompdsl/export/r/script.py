"""A model, its data and its parameters as one script for R pomp."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np

from pompdsl.data.dataset import CovariateTable, Dataset
from pompdsl.data.timetable import Planner
from pompdsl.errors import PompError, UsageError
from pompdsl.export.r.c_text import c_number, helpers_for
from pompdsl.export.r.snippets import Lines, Snippets, changes_of, indented
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Span, printable
from pompdsl.language.model import Draw, Parameter, ResolvedModel, as_declared
from pompdsl.language.values import Values

_FILTER = """\
  set.seed(1)
  logliks <- replicate(5, logLik(pfilter(model, Np = 2000)))
  estimate <- logmeanexp(logliks, se = TRUE)
  cat(sprintf("log likelihood %.4f (se %.4f; 5 filters, 2000 particles)\\n", estimate[1], estimate[2]))"""
_SOLVE = """\
  path <- trajectory(model, ode_control = list(rtol = 1e-10, atol = 1e-10), format = "array")
  cat(sprintf("log likelihood %.6f (exact)\\n", sum(dmeasure(model, x = path, log = TRUE))))"""


def r_script(model: ResolvedModel, dataset: Dataset, values: Mapping[str, float]) -> str:
    """The script leaves the pomp object in `model`. `values` overrides constants and parameters."""
    planner, numbers = Planner(model), Values(model, values)
    _refuse_what_r_cannot_do(model, planner)
    if not len(dataset.times):
        raise UsageError("An R pomp object needs data, and this model has none. Give it a table of data.")
    timetable = planner.plan(numbers, dataset)
    snippets = Snippets(model, timetable.start, timetable.step, dataset.time_name)
    names, parameters = snippets.names, _simplexes_together(model)
    arguments = {
        "data": "observations",
        "times": f'"{snippets.time_name}"',
        "t0": _number(timetable.start),
        "rinit": _snippet(snippets.rinit()),
        **_process(snippets, planner),
        "dmeasure": _snippet(snippets.dmeasure()),
        "rmeasure": _snippet(snippets.rmeasure()),
        "dprior": _snippet(lines) if (lines := snippets.dprior()) else "",
        "partrans": _transformations(snippets, parameters, numbers),
        "accumvars": _strings(snippets.accumulators),
        "statenames": _strings(snippets.state_names),
    }
    columns = {snippets.time_name: dataset.times}
    columns |= {
        names[each.symbol]: dataset.observations[each.name] for each in as_declared(model.observations)
    }
    parts = [_heading(snippets), "library(pomp)", _frame("observations", columns)]
    if settable := [*parameters, *as_declared(model.constants)]:
        settings = [f"{names[each.symbol]} = {_number(numbers[each.symbol])}" for each in settable]
        parts.append("parameters <- " + _call("c", settings))
        arguments |= {"paramnames": "names(parameters)", "params": "parameters"}
    tables = {names[each.symbol]: dataset.covariates[each.name] for each in as_declared(model.covariates)}
    if tables and not snippets.looks_up_covariates:
        stepwise = model.covariates[0].stepwise
        times, merged = _on_one_grid(tables, stepwise, timetable.start, float(dataset.times[-1]))
        parts.append(_frame("covariates", {snippets.time_name: times, **merged}))
        order = "constant" if stepwise else "linear"
        arguments["covar"] = f'covariate_table(covariates, times = "{snippets.time_name}", order = "{order}")'
        tables = {}
    definitions = helpers_for("".join(arguments.values()))
    for name, table in tables.items():
        for prefix, column in (("at", table.times), ("of", table.values)):
            definitions.append(f"static const double dsl_{prefix}_{name}[] = {{\n{_wrapped(column)}\n}};")
    arguments["globals"] = _snippet("\n".join(definitions).split("\n")) if definitions else ""
    parts.append("model <- " + _call("pomp", [f"{key} = {text}" for key, text in arguments.items() if text]))
    parts.append(
        "# Only when Rscript runs this file, and not under source().\n"
        f"if (sys.nframe() == 0L && !interactive()) {{\n{_SOLVE if planner.solves_ode else _FILTER}\n}}"
    )
    return "\n\n".join(parts) + "\n"


def _refuse_what_r_cannot_do(model: ResolvedModel, planner: Planner) -> None:
    found: list[tuple[Span, str]] = []
    formulas = [*model.process_formulas(), *model.observation_formulas(), *model.initial_formulas()]
    for formula in formulas + [let.value for let in model.lets]:
        if formula.expr.has(f.Previous):
            found.append((formula.span, "`previous`, because its process cannot see the observations"))
    if model.start and any(each.symbol in model.inputs(model.start.expr) for each in model.parameters):
        reason = "a `start` that depends on a parameter, because its t0 is fixed (a `const` would do)"
        found.append((model.start.span, reason))
    if model.process.kind in ("gillespie", "ode"):
        features = [(event.span, "a timed event") for event in (*model.moves, *model.assignments)]  # type: ignore[attr-defined]
        features += [(count.span, "a count with `over`") for count in model.counts if count.window]
        features += [(rejection.span, "`reject`") for rejection in model.rejections]
        if planner.solves_ode:
            drawn = [state for state in model.states if isinstance(state.initial, Draw)]
            features += [(state.span, "a random initial value") for state in drawn]
        where = f"under `process {model.process.kind}` (it can under `process euler`)"
        found += [(span, f"{feature} {where}") for span, feature in features]
    if not model.observations:
        found.append((model.process.span, "a model with no observation"))
    if found:
        raise PompError(
            "\n\n".join(
                f"{model.source.label}, line {span.line}: the R pomp script cannot express {feature}.\n"
                + model.source.excerpt(span)
                for span, feature in sorted(set(found))[:10]
            )
        )


def _heading(snippets: Snippets) -> str:
    model = snippets.model
    lines = ["An R pomp script, written by pompdsl from this model:", ""]
    lines += indented(model.source.text.strip("\n").split("\n"))
    renamed = [
        f"{each.name} is {snippets.names[each.symbol]}"
        for each in as_declared(model.variables.values())
        if snippets.names[each.symbol] != each.name
    ]
    if renamed:
        lines += ["", *textwrap.wrap("In this script " + "; ".join(renamed) + ".", 100)]
    return "\n".join(f"# {printable(line)}".rstrip() for line in lines)


def _process(snippets: Snippets, planner: Planner) -> dict[str, str]:
    model, step = snippets.model, _number(snippets.step)
    rules = {state.rule for state in model.states} - {"constant"}
    skeleton = ""
    if rules and not snippets.has_events and not snippets.lags:
        if rules == {"next"} and planner.is_gridded:
            skeleton = f"pomp::map({_snippet(snippets.skeleton())}, delta.t = {step})"
        elif "next" not in rules:
            skeleton = f"vectorfield({_snippet(snippets.skeleton())})"
    if planner.solves_ode:
        process = ""
    elif model.process.kind == "gillespie" and model.arrows:
        process = _gillespie(snippets)
    elif snippets.has_events:
        process = f"onestep({_snippet(snippets.whole_interval(gridded=planner.is_gridded))})"
    elif lines := snippets.one_step():
        process = f"{'discrete_time' if planner.is_gridded else 'euler'}({_snippet(lines)}, delta.t = {step})"
    else:
        process = f"onestep({_snippet(['// Nothing changes between observations.'])})"
    return {"rprocess": process, "skeleton": skeleton}


def _gillespie(snippets: Snippets) -> str:
    model, events = snippets.model, []
    for transfer in snippets.network.transfers:
        changes = dict.fromkeys(snippets.state_names, 0)
        changes |= {snippets.names[row]: change for row, change in changes_of(transfer).items()}
        listed = ", ".join(f"{name} = {change}" for name, change in changes.items())
        events.append(f'list("{" ".join(snippets.event_rate(transfer))}", c({listed}))')
    if model.inputs_of(model.process_formulas()) & {f.TIME, *(each.symbol for each in model.covariates)}:
        events.append(f"hmax = {_number(snippets.step)}")
    return _call("gillespie_hl", events)


def _simplexes_together(model: ResolvedModel) -> list[Parameter]:
    groups: dict[object, list[Parameter]] = {}
    for parameter in as_declared(model.parameters):
        groups.setdefault(parameter.simplex or parameter.name, []).append(parameter)
    return [parameter for group in groups.values() for parameter in group]


def _transformations(snippets: Snippets, parameters: list[Parameter], numbers: Values) -> str:
    named: dict[str, list[str]] = {"log": [], "logit": [], "barycentric": []}
    simplexes: dict[tuple[str, ...], list[str]] = {}
    there: Lines = []
    back: Lines = []
    for parameter in parameters:
        name = snippets.names[parameter.symbol]
        low, high = float(numbers.of(parameter.low)), float(numbers.of(parameter.high))
        if parameter.simplex:
            simplexes.setdefault(parameter.simplex, []).append(name)
        elif low == 0 and high in (1, math.inf):
            named["logit" if high == 1 else "log"].append(name)
        elif math.isfinite(low) and math.isfinite(high):
            there.append(f"T_{name} = dsl_logit(({name} - {c_number(low)})/{c_number(high - low)});")
            back.append(f"{name} = {c_number(low)} + {c_number(high - low)}*dsl_expit(T_{name});")
        elif math.isfinite(low):
            there.append(f"T_{name} = log({name} - {c_number(low)});")
            back.append(f"{name} = {c_number(low)} + exp(T_{name});")
        elif math.isfinite(high):
            there.append(f"T_{name} = log({c_number(high)} - {name});")
            back.append(f"{name} = {c_number(high)} - exp(T_{name});")
    named["barycentric"], *others = list(simplexes.values()) or [[]]
    for members in others:
        there += [f"T_{name} = log({name}/({' + '.join(members)}));" for name in members]
        total = " + ".join(f"exp(T_{name})" for name in members)
        back += [f"{name} = exp(T_{name})/({total});" for name in members]
    arguments = [f"toEst = {_snippet(there)}", f"fromEst = {_snippet(back)}"] if there else []
    arguments += [f"{scale} = {_strings(names)}" for scale, names in named.items() if names]
    return _call("parameter_trans", arguments) if arguments else ""


def _on_one_grid(
    tables: Mapping[str, CovariateTable], stepwise: bool, start: float, end: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Every table at all the tables' times. R pomp would extrapolate, so the end values are held for it."""
    times = np.unique(np.concatenate([table.times for table in tables.values()]))
    before, after = [start - 1] if times[0] > start else [], [end + 1] if times[-1] <= end else []
    times = np.concatenate([before, times, after])
    return times, {
        name: table.values[np.maximum(np.searchsorted(table.times, times, side="right") - 1, 0)]
        if stepwise
        else np.interp(times, table.times, table.values)
        for name, table in tables.items()
    }


def _number(value: float) -> str:
    text = repr(float(value)).removesuffix(".0")
    return {"nan": "NA_real_", "inf": "Inf", "-inf": "-Inf"}.get(text, text)


def _wrapped(column: np.ndarray) -> str:
    return "\n".join(indented(textwrap.wrap(", ".join(map(_number, column)), 100, break_on_hyphens=False)))


def _frame(name: str, columns: Mapping[str, np.ndarray]) -> str:
    return f"{name} <- " + _call("data.frame", [f"{n} = c(\n{_wrapped(c)}\n)" for n, c in columns.items()])


def _call(function: str, arguments: Iterable[str]) -> str:
    return f"{function}(\n" + textwrap.indent(",\n".join(arguments), "  ") + "\n)"


def _strings(names: list[str]) -> str:
    listed = ", ".join(f'"{name}"' for name in names)
    return "c(" + "\n  ".join(textwrap.wrap(listed, 90, break_long_words=False)) + ")" if names else ""


def _snippet(lines: Lines) -> str:
    return "\n".join(['Csnippet("', *indented(lines), '")'])

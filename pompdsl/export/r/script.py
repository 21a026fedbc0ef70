"""A model, its data and its parameters as one script for R pomp."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np

from pompdsl.data.dataset import CovariateTable, Dataset
from pompdsl.export.layout import Layout
from pompdsl.export.r.c_text import c_number, helpers_for
from pompdsl.export.r.names import r_identifiers
from pompdsl.export.r.process import Process
from pompdsl.export.r.snippets import Lines, Snippets, indented
from pompdsl.language.diagnostics import printable
from pompdsl.language.model import Parameter, ResolvedModel, as_declared
from pompdsl.language.values import Values

_FILTER = """\
  set.seed(1)
  logliks <- replicate(5, logLik(pfilter(model, Np = 2000)))
  estimate <- logmeanexp(logliks, se = TRUE)
  cat(sprintf("log likelihood %.4f (se %.4f; 5 filters, 2000 particles)\\n", estimate[1], estimate[2]))"""
_SOLVE = """\
  path <- trajectory(model, ode_control = list(rtol = 1e-10, atol = 1e-10{longest}), format = "array")
  cat(sprintf("log likelihood %.6f (exact)\\n", sum(dmeasure(model, x = path, log = TRUE))))"""
_ONE_PATH = '  cat(sprintf("log likelihood %.6f (exact)\\n", logLik(pfilter(model, Np = 1))))'


def r_script(model: ResolvedModel, dataset: Dataset, values: Mapping[str, float]) -> str:
    """The script leaves the pomp object in `model`. `values` overrides constants and parameters."""
    layout = Layout(model, dataset, values, r_identifiers())
    snippets, numbers = Snippets(layout), layout.numbers
    names, parameters = snippets.names, _simplexes_together(model)
    arguments = {
        "data": "observations",
        "times": f'"{snippets.time_name}"',
        "t0": _number(snippets.t0),
        "rinit": _snippet(snippets.rinit()),
        **_process(snippets),
        "dmeasure": _snippet(snippets.dmeasure()),
        "rmeasure": "" if layout.recalled else _snippet(snippets.rmeasure()),
        "dprior": _snippet(lines) if (lines := snippets.dprior()) else "",
        "partrans": _transformations(snippets, parameters, numbers),
        "accumvars": _strings(snippets.accumulators),
        "statenames": _strings(snippets.state_names),
    }
    columns = {snippets.time_name: dataset.times}
    columns |= {
        names[each.symbol]: dataset.observations[each.name] for each in as_declared(model.observations)
    }
    columns |= {snippets.upper_ends[name]: most for name, most in dataset.censored.items()}
    parts = [_heading(snippets), "library(pomp)", _frame("observations", columns)]
    if settable := [*parameters, *as_declared(model.constants)]:
        settings = [f"{names[each.symbol]} = {_number(numbers[each.symbol])}" for each in settable]
        parts.append("parameters <- " + _call("c", settings))
        arguments |= {"paramnames": "names(parameters)", "params": "parameters"}
    tables = {names[each.symbol]: dataset.covariates[each.name] for each in as_declared(model.covariates)}
    if tables and not snippets.looks_up_covariates:
        stepwise = model.covariates[0].stepwise
        times, merged = _on_one_grid(tables, stepwise, layout.start, float(dataset.times[-1]))
        parts.append(_frame("covariates", {snippets.time_name: times, **merged}))
        order = "constant" if stepwise else "linear"
        arguments["covar"] = f'covariate_table(covariates, times = "{snippets.time_name}", order = "{order}")'
    definitions = helpers_for("".join(arguments.values()))
    definitions += [
        f"static const double {name}[] = {{\n{_wrapped(column).replace('NA_real_', 'NAN')}\n}};"
        for name, column in snippets.arrays.items()
    ]
    arguments["globals"] = _snippet("\n".join(definitions).split("\n")) if definitions else ""
    parts.append("model <- " + _call("pomp", [f"{key} = {text}" for key, text in arguments.items() if text]))
    parts.append(
        "# Only when Rscript runs this file, and not under source().\n"
        f"if (sys.nframe() == 0L && !interactive()) {{\n{_program(snippets)}\n}}"
    )
    return "\n\n".join(parts) + "\n"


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
    if snippets.layout.recalled:
        lines += ["", "R pomp's process cannot see simulated observations, so `previous` reads the data."]
        lines += ["The likelihood is right, but a simulation would not be, so there is no rmeasure."]
    return "\n".join(f"# {printable(line)}".rstrip() for line in lines)


def _process(snippets: Snippets) -> dict[str, str]:
    layout, process = snippets.layout, Process(snippets)
    planner, step = layout.planner, _number(layout.step)
    if snippets.keeps_own_clock:
        return {"rprocess": f"onestep({_snippet(process.whole_interval())})"}
    rules = {state.rule for state in layout.model.states} - {"constant"}
    found = {}
    if layout.jumps_singly:
        found["rprocess"] = _gillespie(process)
    elif not planner.solves_ode:
        lines, stepper = process.one_step(), "discrete_time" if planner.is_gridded else "euler"
        still = f"onestep({_snippet(['// Nothing changes between observations.'])})"
        found["rprocess"] = f"{stepper}({_snippet(lines)}, delta.t = {step})" if lines else still
    if rules == {"next"} and planner.is_gridded and not layout.state_lags:
        found["skeleton"] = f"pomp::map({_snippet(process.skeleton())}, delta.t = {step})"
    elif rules and "next" not in rules and not layout.state_lags:
        found["skeleton"] = f"vectorfield({_snippet(process.skeleton())})"
    return found


def _gillespie(process: Process) -> str:
    snippets, events = process.snippets, []
    for way in process.layout.network.ways:
        changes = dict.fromkeys(snippets.state_names, 0)
        changes |= {snippets.names[row]: change for row, change in way.changes.items()}
        listed = ", ".join(f"{name} = {change}" for name, change in changes.items())
        events.append(f'list("{" ".join(process.event_rate(way))}", c({listed}))')
    return _call("gillespie_hl", events)


def _program(snippets: Snippets) -> str:
    """What prints the log likelihood."""
    layout = snippets.layout
    if layout.planner.solves_ode and not snippets.keeps_own_clock:
        longest = f", hmax = {_number(layout.step)}" * (
            layout.planner.time_dependence.pulses or bool(len(layout.breaks))
        )
        return _SOLVE.format(longest=longest)
    return _ONE_PATH if layout.model.is_deterministic else _FILTER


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
    return "\n".join(['Csnippet("', *indented(line.replace('"', '\\"') for line in lines), '")'])

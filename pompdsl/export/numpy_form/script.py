"""The whole script: the values, the four functions, a particle filter and the data."""

from __future__ import annotations

import builtins
import keyword
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import sympy

from pompdsl.data.dataset import Dataset
from pompdsl.export.identifiers import Identifiers
from pompdsl.export.infix import helpers_called
from pompdsl.export.layout import Layout
from pompdsl.export.numpy_form.function import WIDTH, Function, Lines, Shared, bracketed, literal, updated
from pompdsl.export.numpy_form.process import Process
from pompdsl.export.numpy_form.python_text import python_float
from pompdsl.language import functions as f
from pompdsl.language.model import Count, Joint, Observation, ResolvedModel, State, as_declared

_HELPERS = Path(__file__).with_name("helpers.py.jinja")
_OWN_NAMES = (
    "np|sparse|special|stats|integrate|rng|start|step|times|data|covariates|knots|breaks|rinit|rprocess|dmeasure|rmeasure|"
    "remember|flows|events|rejected|states|particles|observed|begin|end|t|dt|density|simulated|possible|lost|ones"
)
_PARTICLES = 2000


def numpy_script(model: ResolvedModel, dataset: Dataset, values: Mapping[str, float]) -> str:
    """`values` overrides constants and parameters."""
    template = _HELPERS.read_text(encoding="utf-8")
    layout = Layout(model, dataset, values, _identifiers(template))
    shared = Shared(layout)
    process, remember = Process(shared), _remember(shared)
    functions = [_rinit(shared), *process.functions(), _dmeasure(shared), _rmeasure(shared), remember]
    own = ["\n".join(lines) for lines in functions if lines]
    ending = [*_tables(layout), *(f"{name} = {code}" for code, name in shared.delays.items())]
    ending += ["", 'if __name__ == "__main__":', '    print(f"log likelihood {pfilter():.4f}")']
    top = _values(shared)
    helpers = _helpers(template, process, bool(remember), "\n".join([*top, *own, *ending]))
    body = "\n\n".join(["\n".join(top), *own, *helpers, "\n".join(ending)])
    used = [name for name in ("integrate", "sparse", "special", "stats") if f"{name}." in body]
    heading = [
        '"""A model in plain NumPy and SciPy, written by pompdsl. Each state has a value for each particle."""',
        "import numpy as np",
        f"from scipy import {', '.join(used)}",
        "",
        "rng = np.random.default_rng(1)",
    ]
    return "\n".join([*heading, body]) + "\n"


def _identifiers(template: str) -> Identifiers:
    helpers = re.findall(r"^def (\w+)", template, re.MULTILINE)
    built_in = sorted({*re.findall(r"\w+", template), "print", "float"} & set(dir(builtins)))
    reserved = "|".join([_OWN_NAMES, *keyword.kwlist, *helpers, *built_in])
    return Identifiers(reserved, lambda character: character if f"_{character}".isidentifier() else "_")


def _values(shared: Shared) -> Lines:
    layout, model, top = shared.layout, shared.layout.model, Function(shared, is_top=True)
    for variable in (*model.constants, *model.parameters, *model.derived):
        top.code(variable.symbol)
    start = top.code(model.start.expr) if model.start else top.code.number(layout.start)
    given = model.process.step
    step = top.code(given.expr) if given else top.code.number(layout.step)
    # Python's own numbers raise an error at 1/0, even in the branch that is not chosen.
    bases = {symbol for power in model.terms(sympy.Pow) for symbol in model.inputs(power.base)}
    branches = bool(model.terms(f.Choose, f.Or, f.And))

    def as_float(symbol: sympy.Expr, code: str) -> str:
        value = layout.numbers[symbol]
        is_risky = symbol in bases and (value <= 0 or (branches and value % 1 == 0))
        return f"np.float64({code})" if is_risky else code

    entries = top.definitions(as_float)
    quiet = ['np.seterr(all="ignore")  # as for 0/0 in an empty compartment, or in a branch not chosen']
    return [*quiet, *shared.quoted(entries, set()), f"start, step = {start}, {step}"]


def _rinit(shared: Shared) -> Lines:
    layout, rinit = shared.layout, Function(shared, is_start=True)
    names, code = layout.names, rinit.code

    def spread(value: sympy.Expr) -> str:
        return f"{code.factor(value)}*ones"

    rows = {} if layout.rows else {shared.first_row: "0*ones"}
    for state in layout.network.states.values():
        rows |= {names[row]: spread(size) for row, size in layout.initial_stages(state).items()}
    rows |= {names[count.symbol]: "0*ones" for count in layout.counts}
    for symbol, depth in layout.state_lags.items():
        state = layout.network.states[symbol.name]
        past = [each.expr for each in state.history[:depth]]
        values = code.listed([code(each) for each in past]) if past else f"np.c_[{code(symbol)}]"
        rinit.at(state.history[0].span if past else None)
        rinit.write(f"{shared.pasts[symbol]} = np.full((particles, {depth}), {values}, float)")
        rows[shared.pasts[symbol]] = shared.pasts[symbol]
    rows |= {shared.pasts[each]: f"np.zeros((particles, {n}))" for each, n in layout.model.count_lags.items()}
    rows |= dict.fromkeys(shared.latest.values(), "np.nan*ones")
    rinit.at(None).write(bracketed("return dict(", (f"{row}={value}" for row, value in rows.items()), ")"))

    def rounded(symbol: sympy.Expr, text: str) -> str:
        state = layout.model.variables[symbol]
        return f"np.rint({text})" if isinstance(state, State) and layout.needs_rounding(state) else text

    lines = rinit.lines(before=rinit.definitions(rounded))
    timed = f.TIME in (used := layout.model.inputs_of(layout.model.initial_formulas())) or any(
        each.symbol in used for each in layout.model.covariates
    )
    opening = "ones, t = np.ones(particles), np.float64(start)" if timed else "ones = np.ones(particles)"
    return ["def rinit(particles):", f"    {opening}", *lines]


def _upper_end(observation: Observation) -> str:
    """The key of the largest count that a censored cell allows."""
    return f"{observation.name} (at most)"


def _shares(function: Function, joint: Joint) -> str:
    code = function.code
    size = code(joint.size.expr) if joint.size else "np.inf"
    return f"{code(joint.n.expr)}, {code.listed([code(share.expr) for share in joint.shares])}, {size}"


def _dmeasure(shared: Shared) -> Lines:
    layout, dmeasure = shared.layout, Function(shared)
    dmeasure.write(f'density = np.zeros(len(states["{shared.first_row}"]))')
    for part in layout.measured():
        code, steps = dmeasure.at(part.span).code, []
        if isinstance(part, Joint):
            counts = code.listed([f"observed[{literal(name)}]" for name in part.members])
            missing, term = f"np.isnan({counts}).all()", f"dmultinom({counts}, {_shares(dmeasure, part)})"
        else:
            y = f"observed[{literal(part.name)}]"
            missing, term = f"np.isnan({y})", ""
            if part.name in layout.dataset.censored:
                most = f"np.fmax({y}, observed[{literal(_upper_end(part))}])"
                steps.append(f"possible = np.arange({y}, {most} + 1)[:, None]  # several, if it is censored")
                term = f"special.logsumexp({code.log_density(part.draw, 'possible')}, axis=0)"
            term = term or code.log_density(part.draw, y)
        if part.tolerance:
            term = f"np.logaddexp({term}, np.log({code(part.tolerance.expr)}))"
        dmeasure.write("\n    ".join([f"if not {missing}:", *steps, f"density += {term}"]))
    return ["def dmeasure(states, observed, t):  # on the log scale", *dmeasure.lines(), "    return density"]


def _rmeasure(shared: Shared) -> Lines:
    rmeasure, items = Function(shared), []
    for part in shared.layout.measured():
        code = rmeasure.at(part.span).code
        if isinstance(part, Joint):
            names = code.listed([literal(name) for name in part.members])
            items.append(f"**dict(zip({names}, rmultinom({_shares(rmeasure, part)}, particles)))")
        else:
            items.append(f"{literal(part.name)}: {code.draw(part.draw)}")
    rmeasure.write(bracketed("return {", items, "}"))
    return ["def rmeasure(states, t):", *rmeasure.lines(quotes=False)]


def _restarts(column: str) -> str:
    return f"{column}: count restarts"


def _remember(shared: Shared) -> Lines:
    layout, remember = shared.layout, Function(shared)
    for each in layout.restarting:
        name, rows = layout.names[each.symbol], {}
        column = each.since_last if isinstance(each, Count) else None
        if each.symbol in layout.model.count_lags:
            past = shared.pasts[each.symbol]
            rows[past] = f"shifted({remember.read(past)}, {remember.read(name)})"
        if column:
            change = updated("states = ", rows | {name: f"np.zeros_like({remember.read(name)})"})
            test = f"if not np.isnan(observed[{literal(column)}]):"
            if column in layout.dataset.uncounted:
                test = f"if observed[{literal(_restarts(column))}]:"
            remember.at(each.span).write("\n    ".join([test, *change.split("\n")]))
        elif rows:
            remember.at(None).write(updated("states = ", rows))
    for observation in layout.recalled:
        y, latest = f"observed[{literal(observation.name)}]", remember.read(shared.latest[observation.symbol])
        remember.at(None).write(updated("states = ", {latest: f"np.where(np.isnan({y}), {latest}, {y})"}))
    about = '    """What the model keeps from one observation for the later ones."""'
    lines = remember.lines()
    return ["def remember(states, observed):", about, *lines, "    return states"] if lines else []


def _helpers(template: str, process: Process, remembers: bool, code: str) -> list[str]:
    """Those that the code calls, directly or not."""
    import jinja2  # slow to import, and every command imports this file

    layout, planner, shared = process.layout, process.layout.planner, process.shared
    ruled = [row for row, state in layout.network.owner.items() if state.rule == "arrows"]
    text = jinja2.Template(template, trim_blocks=True).render(
        particles=1 if layout.model.is_deterministic else _PARTICLES,
        remembers=remembers,
        cuts=bool(process.cuts),
        clock="grid" if planner.is_gridded else "equal" if layout.takes_equal_steps else "whole",
        digits=max(10 - math.floor(math.log10(layout.step)), 10),
        rejects=bool(layout.model.rejections),
        pulses=planner.time_dependence.pulses,
        row=literal(shared.first_row),
        moving=f"[{', '.join(literal(layout.names[row]) for row in layout.rows)}]",
        compartments=f"[{', '.join(literal(layout.names[row]) for row in ruled)}]",
    )
    helpers = {block[4:].partition("(")[0]: block for block in text.strip().split("\n\n")}
    return helpers_called(helpers, re.sub(r"# line .*", "", code))


def _numbers(opening: str, values: np.ndarray, closing: str = "") -> str:
    items = (python_float(value).removesuffix(".0") for value in values)
    return bracketed(f"{opening}np.float64([", items, f"]){closing}", WIDTH - 4)


def _tables(layout: Layout) -> Iterator[str]:
    model, dataset = layout.model, layout.dataset
    yield _numbers("times = ", dataset.times)
    columns = {}
    for each in as_declared(model.observations):
        columns[each.name] = dataset.observations[each.name]
        columns |= {_upper_end(each): dataset.censored[each.name]} if each.name in dataset.censored else {}
    for name in dataset.uncounted:
        columns[_restarts(name)] = 1.0 * np.isin(dataset.times, dataset.restart_times(name))
    yield bracketed(
        "data = {", (_numbers(f"{literal(name)}: ", x) for name, x in columns.items()), "}", WIDTH
    )
    if model.covariates:
        yield "covariates = {}  # the times and the values of each"
    knots = np.empty(0)
    for covariate in as_declared(model.covariates):
        table = dataset.covariates[covariate.name]
        if not np.array_equal(table.times, knots):
            knots = table.times
            yield "knots = times" if np.array_equal(knots, dataset.times) else _numbers("knots = ", knots)
        yield _numbers(f"covariates[{literal(covariate.name)}] = knots, ", table.values)
    if len(layout.breaks):
        yield "# Where a rate jumps or bends, with the values above."
        yield _numbers("breaks = ", layout.breaks)

"""Paths of the hidden states given all the data, from one filter, with every `let` along them.

A task serves a single series or coupled units. Their "paths" have the first unit's quantities, then the second's.
"""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np
import sympy

from pompdsl.codegen.storage import previous_symbol
from pompdsl.data.dataset import Dataset
from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.coupled import CoupledRun
from pompdsl.engine.faults import values_at
from pompdsl.engine.forking import AnyRun, runs_in
from pompdsl.engine.lineage import Lines, draw_lines
from pompdsl.engine.run import Run
from pompdsl.engine.swarm import Swarm
from pompdsl.inference.core.likelihood import first_line
from pompdsl.language.functions import STEP, evaluate
from pompdsl.language.model import Formula, as_declared
from pompdsl.language.panels.units import Across, Other, Pair
from pompdsl.language.values import Values
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task
from pompdsl.runs.seeds import generator


def hidden_names(system: System | Panel) -> tuple[str, ...]:
    """The states, the counts and the `let`s, in the order to show them in."""
    return (*system.state_names, *(let.name for let in as_declared(system.resolved.lets)))


def path_names(system: System | Panel) -> list[str]:
    """The order of a task's "paths", which the order of the statements must not change."""
    model = system.resolved
    return [each.name for each in (*model.states, *model.counts, *model.lets, *model.observations)]


def run_at(
    subject: System | Panel,
    values: dict[str, float],
    control: Control,
    times: np.ndarray,
    needs: Collection[str] = ("dmeasure",),
) -> AnyRun:
    """At times that begin with the data's, or with some of them. At the later ones nothing is observed."""

    def observed(data: Dataset) -> np.ndarray:
        table = np.full((len(times), len(subject.resolved.observations)), np.nan)
        known = np.isin(data.times, times)
        for column, each in enumerate(subject.resolved.observations if "dmeasure" in needs else ()):
            table[np.isin(times, data.times), column] = data.observations[each.name][known]
        return table

    if isinstance(subject, Panel):
        tables = {label: observed(data) for label, data in subject.datasets.items()}
        return CoupledRun(subject, values, needs=needs, times=times, observed=tables, stop=control.stop)
    table = observed(subject.dataset)
    return Run(subject.compiled, values, needs=needs, times=times, observed=table, stop=control.stop)


def lines_of(run: AnyRun, task: Task, control: Control, kept: range, intervals: int) -> Lines:
    """`task["paths"]` lines from the filter that `run_filter` runs with the same seed, particles and shares."""
    particles = task["particles"] or 1
    sizes = [math.ceil(share * particles) for share in task.get("shares", ())] or [particles] * intervals
    options = {"threads": control.threads, "drops_faults": task["drops_faults"], "keep_ancestors": True}
    open_swarm: Callable[[], Swarm | BlockSwarm] = (
        partial(BlockSwarm, run, particles, task["seed"], task["block_size"], **options)
        if isinstance(run, CoupledRun)
        else partial(Swarm, run, sizes[0], task["seed"], **options)
    )
    random = generator(task["seed"], "lines", task.get("turn", 0))
    return draw_lines(open_swarm, sizes, kept, task["paths"], random, control.advance)


def as_outcome(lines: Lines, paths: np.ndarray) -> Outcome:
    """`paths` is units by quantities by lines by times."""
    swarm, run = lines.swarm, runs_in(lines.swarm.run)[0]
    times = run.timetable.times
    in_data = np.isin(times, run.compiled.dataset.times) & (np.arange(len(times)) < swarm.done)
    return {
        "conditional": swarm.log_likelihood[..., in_data],
        "ess": swarm.ess[..., in_data],
        "paths": np.concatenate(paths),
        "ancestors": np.concatenate(lines.ancestors, axis=1),
        "loglik": float(swarm.log_likelihood.sum()),
        "dropped": swarm.faults,
        "fault": first_line(swarm.first_fault()),
    }


def _values_along(run: Run, rows: np.ndarray) -> Values:
    storage = run.storage
    known: dict[str, object] = {s.name: rows[storage.slots[s].place] for s in storage.symbols_in("states")}
    for observation in storage.remembered:
        name = previous_symbol(observation.symbol).name
        known[name] = np.append(np.nan, rows[run.place(name), :1, :-1])
    return values_at(run, run.timetable.times, known | {STEP.name: run.timetable.step})  # type: ignore[arg-type]


def _add_up(
    panel: Panel, units: Sequence[Values], shape: tuple[int, ...], wanted: Sequence[sympy.Expr]
) -> None:
    """Give each unit's values every sum over units that these expressions need, the inner ones first."""
    model, done = panel.resolved, set()

    def of_each(expression: sympy.Expr) -> np.ndarray:
        return np.array([np.broadcast_to(values.of(expression), shape) for values in units])

    def marked(node: sympy.Expr, marks: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
        if isinstance(node, Other | Pair):
            marks[mark := sympy.Dummy()] = node
            return mark
        if isinstance(node, Across) or not node.has(Other, Pair):
            return node
        return node.func(*(marked(part, marks) for part in node.args), evaluate=False)

    def settle(expressions: Sequence[sympy.Expr]) -> None:
        formulas = [Formula(expression, model.process.span) for expression in expressions]
        for across in model.terms_reaching(formulas, Across):
            if across in done:
                continue
            settle(across.args)
            marks: dict[sympy.Symbol, sympy.Expr] = {}
            weight, terms = marked(across.weight, marks), of_each(across.term)
            theirs = {mark: of_each(node.args[0]) for mark, node in marks.items() if isinstance(node, Other)}
            for place, values in enumerate(units):
                for mark, node in marks.items():
                    if isinstance(node, Pair):
                        table = panel.units.tables[node.name]
                        theirs[mark] = (table.T if node.flipped else table)[place, :, None, None]
                weights = evaluate(weight, ChainMap(theirs, values))
                with np.errstate(all="ignore"):
                    values[across] = np.where(weights == 0, 0.0, weights * terms).sum(axis=0)
            done.add(across)

    settle(wanted)


def paths_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    """ "paths" has each of `path_names` as an observation would see it, by paths by times.

    An observation's own name stands for its mean. A filter that fails gives no paths.
    """
    model, count = subject.resolved, len(subject.compiled.dataset.times)
    run: AnyRun = (
        CoupledRun(subject, task["values"], stop=control.stop)
        if isinstance(subject, Panel)
        else Run(subject.compiled, task["values"], stop=control.stop)
    )
    lines = lines_of(run, task, control, range(count), count)
    wanted = [each.symbol for each in (*model.states, *model.counts, *model.lets)]
    wanted += [observation.draw.mean for observation in model.observations]
    shape = lines.rows.shape[2:]
    if not shape[0]:
        return as_outcome(lines, np.empty((len(lines.rows), len(wanted), *shape)))
    units = [_values_along(own, rows) for own, rows in zip(runs_in(run), lines.rows, strict=True)]
    if isinstance(subject, Panel):
        _add_up(subject, units, shape, wanted)
    return as_outcome(lines, np.array([[np.broadcast_to(own.of(x), shape) for x in wanted] for own in units]))

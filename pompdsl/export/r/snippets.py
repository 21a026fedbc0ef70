"""A model's start, observations and priors as R pomp's C snippets. None of the modeller's text goes into them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy

from pompdsl.explain.network import mean_of
from pompdsl.export.infix import Local
from pompdsl.export.layout import Layout
from pompdsl.export.r.c_text import CPrinter, c_number
from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.model import (
    Count,
    Covariate,
    Draw,
    Formula,
    Joint,
    Let,
    Noise,
    Observation,
    State,
    as_declared,
)

Lines = list[str]


def indented(lines: Iterable[str]) -> Lines:
    return [f"  {line}" for line in lines]


def block(opening: str, lines: Iterable[str]) -> Lines:
    return [f"{opening} {{".lstrip(), *indented(lines), "}"]


class Scope:
    """Lines of C in which each `let` and noise is defined just before its first use."""

    def __init__(
        self,
        snippets: Snippets,
        *,
        means: bool = False,
        time: str = "t",
        dt: str = "",
        observing: bool = False,
    ) -> None:
        self.snippets, self.layout, self._means, self._observing = snippets, snippets.layout, means, observing
        self.lines: Lines = []
        self.c = CPrinter(self._name)
        self.starting: set[sympy.Symbol] = set()  # the states whose initial values are still to be written
        self.known: dict[sympy.Expr, str] = {f.TIME: time, f.STEP: dt or c_number(self.layout.step)}

    def _name(self, node: sympy.Expr) -> str:
        if node in self.known:
            return self.known[node]
        if isinstance(node, f.CovariateLag):
            return self._look_up(node.args[0], self.c(f.TIME - node.args[1]))
        if isinstance(node, f.Previous):
            dataset, name = self.layout.dataset, node.args[0].name
            table = self.snippets.table(
                self.snippets.names[node.args[0]], dataset.times, dataset.observations[name]
            )
            return (
                f"dsl_previous({self.c(f.TIME)}, {table}, {int(not self._observing)}, {self.c(node.args[1])})"
            )
        if isinstance(node, Delayed):
            return self.known.setdefault(node, self._delayed(node))
        name, variable = self.snippets.names[node], self.layout.model.variables.get(node)
        self.known[node] = name
        if node in self.starting and isinstance(variable, State):
            self._start(variable)
        elif isinstance(variable, Let):
            self.define(name, self.c(variable.value.expr))
        elif isinstance(variable, Noise):
            self.define(name, self.value(variable.draw))
        elif node in self.layout.network.sums:
            self.define(name, self.c(self.layout.network.sums[node]))
        elif isinstance(variable, Covariate) and self.snippets.looks_up_covariates:
            self.define(name, self._look_up(node, self.known[f.TIME]))
        return name

    def _start(self, state: State) -> None:
        names, value = self.snippets.names, self.value(state.initial)
        value = f"nearbyint({value})" if self.layout.needs_rounding(state) else value
        if state.stages == 1:
            self.lines.append(f"{names[state.symbol]} = {value};")
            return
        self.define(names[state.symbol], value)
        self.lines += [
            f"{names[row]} = {self.c(size)};" for row, size in self.layout.initial_stages(state).items()
        ]

    def _look_up(self, symbol: sympy.Expr, time: str) -> str:
        covariate, known = self.layout.model.variables[symbol], self.layout.dataset.covariates[symbol.name]
        assert isinstance(covariate, Covariate)
        table = self.snippets.table(self.snippets.names[symbol], known.times, known.values)
        return f"dsl_lookup({time}, {table}, {int(covariate.stepwise)})"

    def _delayed(self, node: Delayed) -> str:
        area = self.c(node.integrated(Local("dsl_x")))
        counts = self.c.listed([self.c(f.count_ago(node.count, k)) for k in range(node.last + 1)])
        areas, size = f"dsl_areas{len(self.lines)}", node.last + 3
        filling = [
            f"const double dsl_x = (dsl_k - 1)*{c_number(self.layout.interval_of(node.count))};",
            f"{areas}[dsl_k] = {'dsl_x <= 0 ? 0 : ' * node.never_negative}{area};",
        ]
        self.lines += [
            f"double {areas}[{size}];",
            *block(f"for (int dsl_k = 0; dsl_k < {size}; dsl_k++)", filling),
        ]
        return self.define(f"dsl_reports{len(self.lines)}", f"dsl_delayed({areas}, {counts})")

    def define(self, name: str, text: str) -> str:
        self.lines.append(f"const double {name} = {text};")
        return name

    def value(self, value: Formula | Draw) -> str:
        return self.c.draw(value) if isinstance(value, Draw) and not self._means else self.c(mean_of(value))


class Snippets:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.model, self.names = layout, layout.model, layout.names
        model, planner, claim = self.model, layout.planner, layout.claim
        self.time_name = claim(layout.dataset.time_name)
        self.arrays: dict[str, np.ndarray] = {}  # that the snippets read
        self.upper_ends = {name: claim(f"{name} at most") for name in layout.dataset.censored}
        self.pasts: dict[sympy.Expr, list[str]] = {}  # by the first lag
        for kind, depths in ((f.Lag, layout.state_lags), (f.CountLag, model.count_lags)):
            for symbol, depth in depths.items():
                terms = {kind(symbol, k): claim(f"{symbol.name}_lag{k}") for k in range(1, depth + 1)}
                self.names |= terms
                self.pasts[kind(symbol, 1)] = list(terms.values())
        self.rejected = claim("rejected") if model.rejections else None
        extras = [self.rejected] if self.rejected else [] if layout.rows else [claim("no_state")]
        self._extras = [name for past in self.pasts.values() for name in past] + extras
        self.state_names = [self.names[row] for row in layout.rows] + self._extras
        # R pomp would zero these before they were remembered, or when they should carry on.
        self.restarted_by_us = [
            each
            for each in layout.restarting
            if each.symbol in model.count_lags or (isinstance(each, Count) and each.since_last)
        ]
        self.accumulators = [self.names[x.symbol] for x in layout.restarting if x not in self.restarted_by_us]
        parameters = {each.name for each in model.parameters}
        self.start_moves = bool(parameters.intersection(planner.start_inputs))
        # The first interval then runs from the start, wherever that is, and t0 only marks it as the first.
        self.t0 = (
            min(layout.start, layout.dataset.times[0] - layout.step) if self.start_moves else layout.start
        )
        is_timed = layout.jumps_singly and model.inputs_of(model.process_formulas()) & {
            f.TIME,
            *(covariate.symbol for covariate in model.covariates),
        }
        self.keeps_own_clock = bool(
            planner.triggers
            or self.restarted_by_us
            or self.start_moves
            or is_timed
            or (planner.is_continuous and model.rejections)
            or (planner.solves_ode and not model.is_deterministic)
        )
        # R pomp has one table, with one kind of interpolation, which it reads only where its own steps begin.
        self.looks_up_covariates = (
            self.keeps_own_clock
            or bool(model.covariate_lags)
            or len({covariate.stepwise for covariate in model.covariates}) > 1
            or any(covariate.symbol in model.inputs_of(model.rejections) for covariate in model.covariates)
        )

    def table(self, name: str, times: np.ndarray, values: np.ndarray) -> str:
        """The arguments by which C reads a table, which goes among the script's globals."""
        self.arrays |= {f"dsl_at_{name}": times, f"dsl_of_{name}": values}
        return f"{len(times)}, dsl_at_{name}, dsl_of_{name}"

    def start_in(self, scope: Scope) -> str:
        moves = self.start_moves and self.model.start
        return scope.c.factor(moves.expr) if moves else f"({c_number(self.layout.start)})"

    def rinit(self) -> Lines:
        scope = Scope(self)
        if self.start_moves:
            scope.known[f.TIME] = self.start_in(scope)
        scope.starting = {state.symbol for state in self.model.states}
        values = dict.fromkeys(
            [*(self.names[count.symbol] for count in self.layout.counts), *self._extras], "0"
        )
        for state in self.layout.network.states.values():
            value = scope.c(state.symbol)
            for back, name in enumerate(self.pasts.get(f.Lag(state.symbol, 1), [])):
                values[name] = scope.c(state.history[back].expr) if back < len(state.history) else value
        values |= {self.names[each.symbol]: "0" for each in self.restarted_by_us}
        return scope.lines + [f"{name} = {value};" for name, value in values.items()]

    def _shares(self, scope: Scope, joint: Joint) -> str:
        size = scope.c(joint.size.expr) if joint.size else "R_PosInf"
        return f"{scope.c(joint.n.expr)}, {scope.c.listed([scope.c(x.expr) for x in joint.shares])}, {size}"

    def _columns(self, part: Observation | Joint) -> list[str]:
        members = part.members if isinstance(part, Joint) else [part.name]
        return [self.names[sympy.Symbol(name)] for name in members]

    def dmeasure(self) -> Lines:
        scope, terms = Scope(self, observing=True), []
        for part in self.layout.measured():
            columns, steps = self._columns(part), []
            if isinstance(part, Joint):
                density = (
                    f"dsl_dmultinom({self._shares(scope, part)}, (const double[]) {{{', '.join(columns)}}})"
                )
            elif most := self.upper_ends.get(part.name):
                density, last = "dsl_sum", f"(ISNAN({most}) ? {columns[0]} : {most})"
                steps = [
                    "double dsl_sum = R_NegInf;",
                    f"for (double dsl_y = {columns[0]}; dsl_y <= {last}; dsl_y++)",
                    f"  dsl_sum = dsl_log_sum(dsl_sum, {scope.c.log_density(part.draw, 'dsl_y')});",
                ]
            else:
                density = scope.c.log_density(part.draw, columns[0])
            if part.tolerance:
                density = f"log(exp({density}) + {scope.c(part.tolerance.expr)})"
            test = f"if ({' || '.join(f'!ISNAN({name})' for name in columns)})"
            terms += block(test, [*steps, f"lik += {density};"]) if steps else [f"{test} lik += {density};"]
        verdict = [f"if ({self.rejected}) lik = R_NegInf;"] if self.rejected else []
        return [*scope.lines, "lik = 0;", *terms, *verdict, "if (!give_log) lik = exp(lik);"]

    def rmeasure(self) -> Lines:
        scope, missing = Scope(self), f"{self.rejected} ? NA_REAL : " if self.rejected else ""
        draws = []
        for place, part in enumerate(self.layout.measured()):
            columns = self._columns(part)
            if isinstance(part, Joint):
                drawn = f"dsl_drawn{place}"
                draws += [
                    f"double {drawn}[{len(columns)}];",
                    f"dsl_rmultinom({self._shares(scope, part)}, {drawn});",
                ]
                draws += [f"{name} = {missing}{drawn}[{k}];" for k, name in enumerate(columns)]
            else:
                draws.append(f"{columns[0]} = {missing}{scope.c.draw(part.draw)};")
        return scope.lines + draws + [f"{name} = NA_REAL;" for name in self.upper_ends.values()]

    def dprior(self) -> Lines:
        scope = Scope(self)
        terms = [
            f"lik += {scope.c.log_density(each.prior, self.names[each.symbol])};"
            for each in as_declared(self.model.parameters)
            if each.prior
        ]
        return [*scope.lines, "lik = 0;", *terms, "if (!give_log) lik = exp(lik);"] if terms else []

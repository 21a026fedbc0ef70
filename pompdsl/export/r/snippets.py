"""A model's components as R pomp's C snippets. None of the modeller's text goes into them."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping

import sympy

from pompdsl.explain.network import Network, Transfer, mean_of
from pompdsl.export.r.c_text import CPrinter, c_number
from pompdsl.export.r.names import Identifiers
from pompdsl.language import functions as f
from pompdsl.language.model import (
    Covariate,
    Draw,
    Formula,
    Let,
    Move,
    Noise,
    ResolvedModel,
    State,
    Timing,
    as_declared,
)

Lines = list[str]


def indented(lines: Iterable[str]) -> Lines:
    return [f"  {line}" for line in lines]


def block(opening: str, lines: Iterable[str]) -> Lines:
    return [f"{opening} {{".lstrip(), *indented(lines), "}"]


class _Scope:
    """Lines of C in which each `let` and noise is defined just before its first use."""

    def __init__(self, snippets: Snippets, *, means: bool = False, time: str = "t", dt: str = "") -> None:
        self.snippets, self.means = snippets, means
        self.lines: Lines = []
        self.c = CPrinter(self._name)
        self.starting: set[sympy.Symbol] = set()  # the states whose initial values are still to be written
        self._known: dict[sympy.Expr, str] = {f.TIME: time, f.STEP: dt or c_number(snippets.step)}

    def _name(self, symbol: sympy.Expr) -> str:
        if symbol in self._known:
            return self._known[symbol]
        snippets = self.snippets
        name, variable = snippets.names[symbol], snippets.model.variables.get(symbol)
        if symbol in self.starting and isinstance(variable, State):
            self.starting.remove(symbol)
            self.lines += snippets.start_state(variable, self)
        elif isinstance(variable, Let):
            self.define(name, self.c(variable.value.expr))
        elif isinstance(variable, Noise):
            self.define(name, self.value(variable.draw))
        elif symbol in snippets.network.sums:
            self.define(name, self.c(snippets.network.sums[symbol]))
        elif isinstance(variable, Covariate) and snippets.looks_up_covariates:
            table = f"sizeof dsl_at_{name}/sizeof(double), dsl_at_{name}, dsl_of_{name}"
            self.define(name, f"dsl_lookup({self._known[f.TIME]}, {table}, {int(variable.stepwise)})")
        self._known[symbol] = name
        return name

    def define(self, name: str, text: str) -> str:
        self.lines.append(f"const double {name} = {text};")
        return name

    def value(self, value: Formula | Draw) -> str:
        return self.c.draw(value) if isinstance(value, Draw) and not self.means else self.c(mean_of(value))


class Snippets:
    def __init__(self, model: ResolvedModel, start: float, step: float, time_name: str) -> None:
        self.model, self.start, self.step = model, start, step
        self.network = network = Network(model)
        self._identifiers = identifiers = Identifiers()
        self._local = functools.cache(identifiers.claim)
        variables = sorted(model.variables.values(), key=lambda each: not each.name.isidentifier())
        self.names: dict[sympy.Expr, str] = {each.symbol: identifiers.claim(each.name) for each in variables}
        self.time_name = identifiers.claim(time_name)
        for stage, state in network.owner.items():
            if state.stages > 1:
                self.names[stage] = identifiers.claim(stage.name)
        self.lags: dict[sympy.Symbol, list[sympy.Expr]] = {}
        for term in sorted(model.memory_terms, key=lambda term: (term.args[0].name, term.args[1])):
            self.lags[term.args[0]] = [f.Lag(term.args[0], k + 1) for k in range(int(term.args[1]))]
        past = [term for terms in self.lags.values() for term in terms]
        self.names |= {term: identifiers.claim(f"{term.args[0].name}_lag{term.args[1]}") for term in past}
        self.rejected = identifiers.claim("rejected") if model.rejections else None
        rows = [*network.owner, *(count.symbol for count in as_declared(model.counts)), *past]
        self._extras = [self.rejected] if self.rejected else [] if rows else [identifiers.claim("no_state")]
        self.state_names = [self.names[row] for row in rows] + self._extras
        self.accumulators = [self.names[count.symbol] for count in model.counts] + [
            self.names[stage] for stage, state in network.owner.items() if state.resets
        ]
        self.has_events = bool(model.moves or model.assignments or any(c.window for c in model.counts))
        # R pomp has one table, with one kind of interpolation, which it reads only where its own steps begin.
        self.looks_up_covariates = (
            self.has_events
            or len({covariate.stepwise for covariate in model.covariates}) > 1
            or any(covariate.symbol in model.inputs_of(model.rejections) for covariate in model.covariates)
        )
        self._is_skeleton = model.process.kind == "ode"

    def rinit(self) -> Lines:
        scope = _Scope(self)
        scope.starting = {state.symbol for state in self.model.states}
        for state in self.network.states.values():
            value = scope.c(state.symbol)
            for back, term in enumerate(self.lags.get(state.symbol, [])):
                past = scope.c(state.history[back].expr) if back < len(state.history) else value
                scope.lines.append(f"{self.names[term]} = {past};")
        zeros = [self.names[count.symbol] for count in self.model.counts] + self._extras
        return scope.lines + [f"{name} = 0;" for name in zeros]

    def start_state(self, state: State, scope: _Scope) -> Lines:
        name, value, n = self.names[state.symbol], scope.value(state.initial), state.stages
        whole = state.rule == "arrows" and not self._is_skeleton
        if whole and not (isinstance(state.initial, Formula) and _is_plainly_whole(state.initial.expr)):
            value = f"nearbyint({value})"
        if n == 1:
            return [f"{name} = {value};"]
        return [f"const double {name} = {value};"] + [
            f"{self.names[stage]} = " + (f"floor(({name} + {n - 1 - k})/{n});" if whole else f"{name}/{n};")
            for k, stage in enumerate(self.network.stages[state.name])
        ]

    def one_step(self) -> Lines:
        scope = _Scope(self, means=self._is_skeleton, dt="dt")
        competing: dict[sympy.Symbol | None, list[Transfer]] = {}
        for transfer in self.network.transfers:
            competing.setdefault(transfer.source, []).append(transfer)
        moved = [
            (self._draw_inflow(scope, k, transfer), transfer)
            for k, transfer in enumerate(competing.pop(None, []))
        ]
        for source, transfers in competing.items():
            moved += zip(self._draw_exits(scope, self.names[source], transfers), transfers, strict=True)
        stores = []
        for state in self.network.states.values():
            if state.update:
                name, is_slope = self.names[state.symbol], state.rule == "derivative"
                new = self._local(f"{'slope' if is_slope else 'next'} {name}")
                scope.define(new, scope.value(state.update))
                stores.append(f"{name} += {new}*dt;" if is_slope else f"{name} = {new};")
        ageing = []
        for symbol, terms in self.lags.items():
            chain = [scope.c(symbol), *(self.names[term] for term in terms)]
            ageing += [f"{chain[k]} = {chain[k - 1]};" for k in range(len(terms), 0, -1)]
        lines = scope.lines + ageing + stores + self._updates(moved)
        if not self.rejected:
            return lines
        after = _Scope(self, time="(t + dt)", dt="dt")
        tests = " || ".join(after.c.test(rejection.expr) for rejection in self.model.rejections)
        verdict = [f"{self.rejected} = {tests};"]
        lines += block("", after.lines + verdict) if after.lines else verdict
        return block(f"if (!{self.rejected})", lines)

    def _draw_inflow(self, scope: _Scope, place: int, transfer: Transfer) -> str:
        return scope.define(self._local(f"arriving {place + 1}"), f"rpois({scope.c(transfer.rate * f.STEP)})")

    def _draw_exits(self, scope: _Scope, source: str, transfers: list[Transfer]) -> list[str]:
        leaving, n = self._local(f"leaving {source}"), len(transfers)
        if n == 1:
            chance = scope.c(-f.Expm1(-transfers[0].rate * f.STEP))
            return [scope.define(leaving, f"{source} > 0 ? rbinom({source}, {chance}) : 0")]
        rates, listed = self._local(f"rates {source}"), ", ".join(scope.c(each.rate) for each in transfers)
        scope.lines += [
            f"double {rates}[{n}] = {{{listed}}}, {leaving}[{n}] = {{0}};",
            f"if ({source} > 0) reulermultinom({n}, {source}, {rates}, dt, {leaving});",
        ]
        return [f"{leaving}[{k}]" for k in range(n)]

    def _net(self, moved: Iterable[tuple[str, Transfer]]) -> dict[str, str]:
        terms: dict[str, str] = {}
        for amount, transfer in moved:
            for row, sign in changes_of(transfer).items():
                name = self.names[row]
                terms[name] = f"{terms.get(name, '')} {'+' if sign > 0 else '-'} {amount}"
        return {name: text[3:] if text[1] == "+" else f"-{text[3:]}" for name, text in terms.items()}

    def _updates(self, moved: Iterable[tuple[str, Transfer]]) -> Lines:
        return [f"{name} += {change};" for name, change in self._net(moved).items()]

    def whole_interval(self, *, gridded: bool) -> Lines:
        """From one observation to the next, in stretches of equal steps that end where an event is due."""
        model, clock, step = self.model, _Scope(self), c_number(self.step)
        moments: dict[str, str] = {}

        def due(first: str, period: str = "0") -> str:
            return moments.setdefault(f"{first}, {period}", f"dsl_due{len(moments) + 1}")

        def timed(timing: Timing) -> str:
            period = clock.c(timing.period.expr) if timing.period else "0"
            return due(clock.c(timing.first.expr) if timing.first else f"{self.start!r} + {period}", period)

        scope = _Scope(self)
        moved: list[tuple[str, Transfer]] = []
        stores = [
            f"if ({due(f'dsl_end - ({clock.c(count.window.expr)})')}) {self.names[count.symbol]} = 0;"
            for count in model.counts
            if count.window
        ]
        for k, assignment in enumerate(model.assignments):
            now, state = timed(assignment.timing), self.network.states[assignment.state]
            value = scope.c(assignment.value.expr)
            scope.define(f"dsl_new{k}", f"nearbyint({value})" if state.rule == "arrows" else value)
            stores.append(f"if ({now}) {self.names[state.symbol]} = dsl_new{k};")
        competing: dict[str, list[tuple[Move, str]]] = {}
        for k, move in enumerate(model.moves):
            chance = f"{timed(move.timing)} ? {scope.c(move.probability.expr)} : 0"
            competing.setdefault(move.source, []).append((move, scope.define(f"dsl_chance{k}", chance)))
        for source, moves in competing.items():
            for stage in self.network.stages[source]:
                left, rest = self.names[stage], "1"
                for move, chance in moves:
                    share = chance if rest == "1" else f"fmin({chance}/fmax({rest}, {chance}), 1)"
                    drawn = f"{chance} > 0 ? rbinom({left}, {share}) : 0"
                    amount = scope.define(f"dsl_moved{len(moved)}", drawn)
                    counts, target = (
                        self.network.counts(source, move.target),
                        self.network.entrance(move.target),
                    )
                    moved.append((amount, Transfer(stage, target, sympy.S.One, stage, move.span, counts)))
                    left, rest = f"{left} - {amount}", f"{rest} - {chance}"
        events = scope.lines + stores + self._updates(moved)
        count = (
            f"nearbyint((dsl_stop - t)/{step})" if gridded else f"ceil((dsl_stop - t)/{step}/(1 + 1.49e-8))"
        )
        stretch = ["double t = dsl_now, dsl_stop = dsl_end;"]
        for timing, name in moments.items():
            stretch += [
                f"const int {name} = dsl_next_time(t - dsl_slack, {timing}) <= t + dsl_slack;",
                f"dsl_stop = fmin(dsl_stop, dsl_next_time(t + dsl_slack, {timing}));",
            ]
        anything = f"({' || '.join(moments.values())})"
        stretch += [
            *block(f"if (!{self.rejected} && {anything})" if self.rejected else f"if {anything}", events),
            f"const double dsl_steps = fmax({count}, 1), dt = (dsl_stop - t)/dsl_steps;",
            *block("for (int dsl_k = 0; dsl_k < dsl_steps; dsl_k++, t += dt)", self.one_step()),
            "dsl_now = dsl_stop;",
        ]
        return [
            f"const double dsl_end = t + dt, dsl_slack = fmax(1e-9*{step}, 1e-14*fabs(dsl_end));",
            *clock.lines,
            *block("for (double dsl_now = t; dsl_now < dsl_end - dsl_slack;)", stretch),
        ]

    def event_rate(self, transfer: Transfer) -> Lines:
        scope = _Scope(self)
        flow = scope.c(transfer.flow)
        guarded = f"{self.names[transfer.source]} > 0 ? {flow} : 0" if transfer.source else flow
        return [*scope.lines, f"rate = {guarded};"]

    def skeleton(self) -> Lines:
        """The vector field or, for a model of `next` rules, the map."""
        scope = _Scope(self, means=True)
        results = self._net(
            (scope.define(self._local(f"flow {k + 1}"), scope.c(transfer.flow)), transfer)
            for k, transfer in enumerate(self.network.transfers)
        )
        results |= {self.names[s.symbol]: scope.value(s.update) for s in self.model.states if s.update}
        is_map = any(state.rule == "next" for state in self.model.states)
        return scope.lines + [f"D{n} = {results.get(n, n if is_map else 0)};" for n in self.state_names]

    def dmeasure(self) -> Lines:
        scope, terms = _Scope(self), []
        for observation in as_declared(self.model.observations):
            name = self.names[observation.symbol]
            density = scope.c.log_density(observation.draw, name)
            if observation.tolerance:
                density = f"log(exp({density}) + {scope.c(observation.tolerance.expr)})"
            terms.append(f"if (!ISNAN({name})) lik += {density};")
        verdict = [f"if ({self.rejected}) lik = R_NegInf;"] if self.rejected else []
        return [*scope.lines, "lik = 0;", *terms, *verdict, "if (!give_log) lik = exp(lik);"]

    def rmeasure(self) -> Lines:
        scope, missing = _Scope(self), f"{self.rejected} ? NA_REAL : " if self.rejected else ""
        draws = [
            f"{self.names[each.symbol]} = {missing}{scope.c.draw(each.draw)};"
            for each in as_declared(self.model.observations)
        ]
        return scope.lines + draws

    def dprior(self) -> Lines:
        scope = _Scope(self)
        terms = [
            f"lik += {scope.c.log_density(each.prior, self.names[each.symbol])};"
            for each in as_declared(self.model.parameters)
            if each.prior
        ]
        return [*scope.lines, "lik = 0;", *terms, "if (!give_log) lik = exp(lik);"] if terms else []


def changes_of(transfer: Transfer) -> Mapping[sympy.Symbol, int]:
    """What one individual's move adds to each compartment and count."""
    changes = dict.fromkeys(transfer.counts, 1)
    if transfer.source != transfer.target:
        changes |= {row: sign for row, sign in ((transfer.source, -1), (transfer.target, 1)) if row}
    return changes


def _is_plainly_whole(expression: sympy.Expr) -> bool:
    return bool(expression.is_Integer) or isinstance(expression, f.Round | f.Floor | f.Ceil)

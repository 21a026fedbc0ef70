"""A model's process as C snippets: for R pomp's own steppers, or with a clock of its own."""

from __future__ import annotations

import functools

import numpy as np
import sympy

from pompdsl.explain.network import Firing, Transfer
from pompdsl.export.infix import Local
from pompdsl.export.layout import Moved, by_source, most_firings, net_changes
from pompdsl.export.r.c_text import c_number
from pompdsl.export.r.snippets import Lines, Scope, Snippets, block
from pompdsl.language import functions as f
from pompdsl.language.model import Count, Timing


class Process:
    def __init__(self, snippets: Snippets) -> None:
        self.snippets, self.layout, self.model = snippets, snippets.layout, snippets.model
        self.network, self.names = self.layout.network, snippets.names
        self._local = functools.cache(self.layout.claim)
        self._clock = Scope(snippets)
        self._moments: dict[str, str] = {}  # a first time and a period, and the name of the test for them

    def one_step(self) -> Lines:
        scope, moved = Scope(self.snippets, means=self.layout.is_skeleton, dt="dt"), Moved()
        for source, transfers in by_source(self.network.transfers).items():
            amounts = (
                self._draw_exits(scope, source, transfers) if source else self._draw_inflows(scope, transfers)
            )
            moved += zip(map(Local, amounts), transfers, strict=True)
        for k, firing in enumerate(self.network.firings):
            drawn, most = (
                f"rpois({scope.c(firing.if_possible(firing.flow * f.STEP))})",
                most_firings(firing, moved),
            )
            limited = drawn if most is None else f"fmin({drawn}, {scope.c(most)})"
            moved.append((Local(scope.define(self._local(f"firing {k + 1}"), limited)), firing))
        stores = []
        for state in self.network.states.values():
            if state.update:
                name, is_slope = self.names[state.symbol], state.rule == "derivative"
                new = self._local(f"{'slope' if is_slope else 'next'} {name}")
                scope.define(new, scope.value(state.update))
                stores.append(f"{name} += {new}*dt;" if is_slope else f"{name} = {new};")
        ageing = [line for symbol in self.layout.state_lags for line in self._ageing(scope, f.Lag(symbol, 1))]
        lines = scope.lines + ageing + stores + self._updates(scope, moved)
        return self._while_living(lines + self._verdict("(t + dt)", "dt"))

    def _ageing(self, scope: Scope, first_lag: sympy.Expr) -> Lines:
        chain = [scope.c(first_lag.args[0]), *self.snippets.pasts.get(first_lag, [])]
        return [f"{chain[k]} = {chain[k - 1]};" for k in range(len(chain) - 1, 0, -1)]

    def _while_living(self, lines: Lines) -> Lines:
        return block(f"if (!{self.snippets.rejected})", lines) if self.snippets.rejected else lines

    def _verdict(self, time: str, dt: str = "") -> Lines:
        if not self.snippets.rejected:
            return []
        scope = Scope(self.snippets, time=time, dt=dt)
        tests = " || ".join(scope.c.test(rejection.expr) for rejection in self.model.rejections)
        verdict = [f"{self.snippets.rejected} = {tests};"]
        return block("", scope.lines + verdict) if scope.lines else verdict

    def _draw_inflows(self, scope: Scope, transfers: list[Transfer]) -> list[str]:
        return [
            scope.define(self._local(f"arriving {k + 1}"), f"rpois({scope.c(transfer.rate * f.STEP)})")
            for k, transfer in enumerate(transfers)
        ]

    def _draw_exits(self, scope: Scope, row: sympy.Symbol, transfers: list[Transfer]) -> list[str]:
        source = self.names[row]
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

    def _updates(self, scope: Scope, moved: Moved) -> Lines:
        return [f"{self.names[row]} += {scope.c(change)};" for row, change in net_changes(moved).items()]

    def event_rate(self, way: Transfer | Firing) -> Lines:
        scope = Scope(self.snippets)
        rate = scope.c(self.layout.flow_of(way))
        return [*scope.lines, f"rate = {rate};"]

    def _slopes(self, scope: Scope) -> dict[str, str]:
        """Or for a model of `next` rules, the map."""
        moved: Moved = [
            (Local(scope.define(self._local(f"flow {k + 1}"), scope.c(self.layout.flow_of(way)))), way)
            for k, way in enumerate(self.network.ways)
        ]
        slopes = {self.names[row]: scope.c(change) for row, change in net_changes(moved).items()}
        return slopes | {self.names[s.symbol]: scope.value(s.update) for s in self.model.states if s.update}

    def skeleton(self) -> Lines:
        scope = Scope(self.snippets, means=True)
        results, is_map = self._slopes(scope), any(state.rule == "next" for state in self.model.states)
        return scope.lines + [
            f"D{n} = {results.get(n, n if is_map else 0)};" for n in self.snippets.state_names
        ]

    def whole_interval(self) -> Lines:
        """From one observation to the next, in stretches that end where an event is due or a rate jumps."""
        snippets, layout, step = self.snippets, self.layout, c_number(self.layout.step)
        count = "1"
        if layout.planner.is_gridded:
            count = f"fmax(nearbyint((dsl_stop - t)/{step}), 1)"
        elif layout.takes_equal_steps:
            count = f"ceil((dsl_stop - t)/{step}/(1 + 1.49e-8))"
        events, stretch = self._events(), ["double t = dsl_now, dsl_stop = dsl_end;"]
        for timing, name in self._moments.items():
            stretch += [
                f"const int {name} = dsl_next_time(t - dsl_slack, {timing}) <= t + dsl_slack;",
                f"dsl_stop = fmin(dsl_stop, dsl_next_time(t + dsl_slack, {timing}));",
            ]
        if len(layout.breaks):
            snippets.arrays["dsl_breaks"] = layout.breaks
            stretch.append(
                f"dsl_stop = fmin(dsl_stop, dsl_next_break(t + dsl_slack, {len(layout.breaks)}, dsl_breaks));"
            )
        stretch.append(f"const double dsl_steps = {count}, dt = (dsl_stop - t)/dsl_steps;")
        if events:
            stretch += self._while_living(block(f"if ({' || '.join(self._moments.values())})", events))
        advance = (
            self._solve if layout.planner.solves_ode else self._jump if layout.jumps_singly else self.one_step
        )
        stretch += block("for (int dsl_k = 0; dsl_k < dsl_steps; dsl_k++, t += dt)", advance())
        begin = (
            f"t <= {c_number(snippets.t0)} ? {snippets.start_in(self._clock)} : t"
            if snippets.start_moves
            else "t"
        )
        return [
            f"const double dsl_end = t + dt, dsl_slack = fmax(1e-9*{step}, 1e-14*fabs(dsl_end));",
            *self._restarts(),
            *self._clock.lines,
            *block(
                f"for (double dsl_now = {begin}; dsl_now < dsl_end - dsl_slack;)",
                [*stretch, "dsl_now = dsl_stop;"],
            ),
        ]

    def _restarts(self) -> Lines:
        lines, times = [], self.layout.dataset.times
        for each in self.snippets.restarted_by_us:
            name = self.names[each.symbol]
            restart = [*self._ageing(self._clock, f.CountLag(each.symbol, 1)), f"{name} = 0;"]
            if isinstance(each, Count) and each.since_last:
                # After the data, as in a forecast, everything is observed.
                marks = np.append(self.layout.restarts_at(each.symbol), 1.0)
                table = self.snippets.table(name, np.append(times, times[-1] + self.layout.step), marks)
                restart = block(f"if (dsl_lookup(t, {table}, 1))", restart)
            lines += restart
        return lines

    def _due(self, first: str, period: str = "0") -> str:
        return self._moments.setdefault(f"{first}, {period}", f"dsl_due{len(self._moments) + 1}")

    def _timed(self, timing: Timing) -> str:
        c = self._clock.c
        period = c(timing.period.expr) if timing.period else "0"
        first = c(timing.first.expr) if timing.first else f"{self.snippets.start_in(self._clock)} + {period}"
        return self._due(first, period)

    def _events(self) -> Lines:
        layout, moved = self.layout, Moved()
        scope = Scope(self.snippets, dt="" if layout.planner.solves_ode else "dt")
        scope.lines += [
            f"if ({self._due(self._clock.c(Local('dsl_end') - x.window.expr))}) {self.names[x.symbol]} = 0;"
            for x in layout.counts
            if x.window
        ]
        stores, transfers = [], []
        for k, assignment in enumerate(self.model.assignments):
            state, value = self.network.states[assignment.state], assignment.value.expr
            scope.define(f"dsl_new{k}", scope.c(f.Round(value) if layout.is_whole(state) else value))
            stores.append(f"if ({self._timed(assignment.timing)}) {self.names[state.symbol]} = dsl_new{k};")
        for k, move in enumerate(self.model.moves):
            chance = f"{self._timed(move.timing)} ? {scope.c(move.probability.expr)} : 0"
            transfers += self.network.transfers_by(move, Local(scope.define(f"dsl_chance{k}", chance)))
        for source, rivals in by_source(transfers).items():
            left, rest = scope.c(source), "1"
            for transfer in rivals:
                chance = scope.c(transfer.rate)
                share = chance if rest == "1" else f"fmin({chance}/fmax({rest}, {chance}), 1)"
                drawn = (
                    scope.c(transfer.flow)
                    if layout.is_skeleton
                    else f"{chance} > 0 ? rbinom({left}, {share}) : 0"
                )
                amount = scope.define(f"dsl_moved{len(moved)}", drawn)
                moved.append((Local(amount), transfer))
                left, rest = f"{left} - {amount}", f"{rest} - {chance}"
        return scope.lines + stores + self._updates(scope, moved)

    def _jump(self) -> Lines:
        """Each move of one step, with the time in the rates held at the step's middle."""
        scope, ways = Scope(self.snippets, time="(t + dt/2)", dt="dt"), self.network.ways
        rates = scope.c.listed([scope.c(self.layout.flow_of(way)) for way in ways])
        lines = [
            *scope.lines,
            f"const int dsl_move = dsl_jump(&dsl_left, {rates});",
            "if (dsl_move < 0) break;",
        ]
        for k, way in enumerate(ways):
            lines.append(f"if (dsl_move == {k}) {{ {' '.join(self._updates(scope, [(sympy.S.One, way)]))} }}")
        living = f"!{self.snippets.rejected}" if self.snippets.rejected else ""
        loop = block(f"for (double dsl_left = dt; {living};)", lines + self._verdict("(t + dt/2)"))
        return loop + self._last_verdict()

    def _last_verdict(self) -> Lines:
        return self._while_living(self._verdict("(t + dt)"))

    def _solve(self) -> Lines:
        scope, rejected = Scope(self.snippets, means=True, time="dsl_solver.dsl_time"), self.snippets.rejected
        slopes = self._slopes(scope)
        longest = c_number(self.layout.step) if self.layout.planner.time_dependence.pulses else "dt"
        check = [*self._verdict("dsl_solver.dsl_time"), f"if ({rejected}) break;"]
        body = block("if (dsl_solver.dsl_stage == 0)", check) if rejected else []
        body += scope.lines + [
            f"dsl_solver.dsl_slopes[{k}] = {slope};" for k, slope in enumerate(slopes.values())
        ]
        addresses = ", ".join(f"&{name}" for name in slopes)
        solving = [
            f"double *const dsl_states[] = {{{addresses}}}, dsl_work[{8 * len(slopes)}];",
            f"dsl_Solver dsl_solver = {{{len(slopes)}, dsl_states, dsl_work, t, t + dt, {longest}}};",
            *block("while (dsl_solving(&dsl_solver))", body),
        ]
        return self._while_living(solving) + self._last_verdict()

"""The script's `rprocess`, and the functions for the parts of the model that it calls."""

from __future__ import annotations

import sympy

from pompdsl.explain.network import Transfer, mean_of
from pompdsl.export.infix import Local
from pompdsl.export.layout import Moved, by_source, most_firings, net_changes
from pompdsl.export.numpy_form.function import Function, Lines, Shared, bracketed, updated
from pompdsl.language import functions as f
from pompdsl.language.model import Assignment, Count, Move, State, Timing


class Process:
    def __init__(self, shared: Shared) -> None:
        self.shared, self.layout, self.model = shared, shared.layout, shared.layout.model
        self.network, self.names = self.layout.network, self.layout.names
        self.is_continuous = self.layout.jumps_singly or self.layout.planner.solves_ode
        self._clock = Function(shared).code
        events: list[Move | Assignment] = [*self.model.moves, *self.model.assignments]
        self._events = sorted(events, key=lambda event: event.span)
        self._timings = list(dict.fromkeys(self._moments(event.timing) for event in self._events))
        self._windows = [
            (count, self._clock(Local("end") - count.window.expr))
            for count in self.layout.counts
            if count.window
        ]
        openings = dict.fromkeys(opening for _, opening in self._windows)
        self.cuts = [*self._timings, *openings, *["breaks"] * bool(len(self.layout.breaks))]

    def functions(self) -> list[Lines]:
        found = [self._rprocess()]
        found += [self._flows()] if self.is_continuous else []
        found += [self._timed_events()] if self._events else []
        return found + ([self._rejected()] if self.model.rejections else [])

    def _moments(self, timing: Timing) -> str:
        if not timing.period:
            assert timing.first
            return self._clock(timing.first.expr)
        first = timing.first.expr if timing.first else Local("start") + timing.period.expr
        return f"every({self._clock(timing.period.expr)}, {self._clock(first)})"

    def _zero(self, symbol: sympy.Expr) -> dict[str, str]:
        return {self.names[symbol]: f'np.zeros_like(states["{self.names[symbol]}"])'}

    def _rprocess(self) -> Lines:
        layout, opening, step = self.layout, Function(self.shared), Function(self.shared)
        for each in layout.restarting:
            if not (isinstance(each, Count) and each.since_last):
                opening.at(each.span).write(updated("states = ", self._zero(each.symbol)))
        loop: Lines = []
        for count, moment in self._windows:
            loop += [f"if due(t, {moment}):", "    " + updated("states = ", self._zero(count.symbol))]
        dt = "step" if layout.planner.solves_ode else "dt"
        if self._events:
            loop += [f"if due(t, {', '.join(self._timings)}):", f"    states = events(states, t, {dt})"]
        if self.is_continuous:
            step.write(f"states = {'gillespie' if layout.jumps_singly else 'solve'}(states, t, dt)")
        else:
            self._step(step)
        if self.model.rejections:
            dt = "step" if layout.planner.is_continuous else "dt"
            step.at(None).write(f"states = take(states, ~rejected(states, t + dt, {dt}))")
        loop = [" " * 8 + line for line in loop] + step.lines(indent=8)
        steps = [f"    for t, dt in steps({', '.join(['begin', 'end', *self.cuts])}):", *loop] if loop else []
        return ["def rprocess(states, begin, end):", *opening.lines(), *steps, "    return states"]

    def _label(self, way: Transfer) -> str:
        return "_to_".join(self.names[end] if end else "none" for end in (way.source, way.target))

    def _step(self, step: Function) -> None:
        """Every draw sees the states as they were at the start of the step."""
        moved: Moved = []
        competing, rates = by_source(self.network.transfers), {}
        for transfer in self.network.transfers:
            code, source, label = step.at(transfer.span).code, transfer.source, self._label(transfer)
            if source is None:
                drawn = f"rng.poisson({code(transfer.rate * f.STEP)}, particles)"
            elif len(rivals := competing[source]) == 1:
                drawn = f"leave({code(source)}, {code(transfer.rate)}, dt)"
            else:
                rates[transfer] = step.define(f"rate_{label}", code(transfer.rate))
                if transfer is rivals[-1]:
                    amounts = [self.layout.claim(self._label(each)) for each in rivals]
                    listed = code.listed([rates[each] for each in rivals])
                    step.write(f"{', '.join(amounts)} = compete({code(source)}, {listed}, dt)")
                    moved += zip(map(Local, amounts), rivals, strict=True)
                continue
            moved.append((Local(step.define(label, drawn)), transfer))
        for firing in self.network.firings:
            code, most = step.at(firing.span).code, most_firings(firing, moved)
            drawn = f"rng.poisson({code(firing.if_possible(firing.flow * f.STEP))}, particles)"
            limited = drawn if most is None else f"np.minimum({drawn}, {code(most)})"
            moved.append((Local(step.define(firing.label.replace("->", "to"), limited)), firing))
        rows = {}
        for state in sorted(self.network.states.values(), key=lambda each: each.update_span or each.span):
            if state.update:
                name, value = self.names[state.symbol], step.at(state.update_span).value(state.update)
                if state.rule == "derivative":
                    rows[name] = f"{step.read(name)} + {step.define(f'{name}_slope', value)}*dt"
                    continue
                if "particles)" not in value and self._is_alike(mean_of(state.update)):
                    value = f"np.full(particles, {value}, float)"
                rows[name] = step.define(f"next_{name}", value)
        code = step.at(None).code
        rows |= {self.names[row]: code(row + change) for row, change in self._in_order(moved).items()}
        for symbol in self.layout.state_lags:
            past = self.shared.pasts[symbol]
            rows[past] = f"shifted({step.read(past)}, {code(symbol)})"
        if rows:
            step.write(updated("states = ", rows))

    def _is_alike(self, expression: sympy.Expr) -> bool:
        """True if it may be one number for all the particles."""
        return not any(isinstance(self.model.variables.get(x), State) for x in self.model.inputs(expression))

    def _in_order(self, moved: Moved) -> dict[sympy.Symbol, sympy.Expr]:
        changes = net_changes(moved)
        return {row: changes[row] for row in self.layout.rows if row in changes}

    def _flows(self) -> Lines:
        flows = Function(self.shared)
        for way in self.network.ways:
            rate = flows.at(way.span).code(self.layout.flow_of(way))
            changes = [f"{self.names[row]}={change:+}" for row, change in way.changes.items()]
            flows.write(bracketed(f"yield {rate}, dict(", changes, ")"))
        for state in self.network.states.values():
            if state.update:
                slope = flows.at(state.update_span).value(state.update)
                flows.write(f"yield {slope}, dict({self.names[state.symbol]}=+1)")
        about = '    """The total rate of each move, and what the move changes."""'
        return ["def flows(states, t, dt):", about, *flows.lines()]

    def _timed_events(self) -> Lines:
        events, layout = Function(self.shared), self.layout
        assigned: dict[sympy.Symbol, sympy.Expr] = {}
        transfers: list[Transfer] = []
        for event in self._events:
            code, due = events.at(event.span).code, f"due(t, {self._moments(event.timing)})"
            if isinstance(event, Move):
                wanted = f"chance_{event.source}_to_{event.target or 'none'}"
                chance = events.define(wanted, f"{code(event.probability.expr)} if {due} else 0")
                transfers += self.network.transfers_by(event, Local(chance))
            else:
                state = self.network.states[event.state]
                value = f.Round(event.value.expr) if layout.is_whole(state) else event.value.expr
                old = code(assigned.get(state.symbol, state.symbol))
                new = events.define(
                    f"new_{state.name}", f"np.full(particles, {code(value)}, float) if {due} else {old}"
                )
                assigned[state.symbol] = Local(new)
        code, moved = events.at(None).code, Moved()
        for source, rivals in by_source(transfers).items():
            if layout.is_skeleton:
                moved += [(Local(events.define(self._label(x), code(x.flow))), x) for x in rivals]
                continue
            amounts = [layout.claim(self._label(each)) for each in rivals]
            chances = code.listed([code(each.rate) for each in rivals])
            events.write(f"[{', '.join(amounts)}] = share({code(source)}, {chances})")
            moved += zip(map(Local, amounts), rivals, strict=True)
        changes = dict.fromkeys(assigned, sympy.S.Zero) | self._in_order(moved)
        rows = {self.names[row]: code(assigned.get(row, row) + change) for row, change in changes.items()}
        events.write(updated("return ", rows))
        about = '    """Events at one time act together, on the states before them."""'
        return ["def events(states, t, dt):", about, *events.lines()]

    def _rejected(self) -> Lines:
        rejected = Function(self.shared)
        rejected.write("lost = np.zeros(particles, bool)")
        for rejection in sorted(self.model.rejections, key=lambda each: each.span):
            rejected.write(f"lost |= {rejected.at(rejection.span).code.test(rejection.expr)}")
        about = '    """These particles are dropped, which gives them weight zero."""'
        return ["def rejected(states, t, dt):", about, *rejected.lines(), "    return lost"]

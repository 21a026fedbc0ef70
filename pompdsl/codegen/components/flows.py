"""Arrows and events' moves between rows, with Erlang stages spelt out and rates per individual."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import sympy

from pompdsl.codegen.builder import Builder
from pompdsl.codegen.faults import Check
from pompdsl.codegen.pieces import Heading, Piece
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.storage import stage_symbols
from pompdsl.language import functions as f
from pompdsl.language.distributions import NON_NEGATIVE
from pompdsl.language.model import Arrow, Move, Reaction, ResolvedModel, State

Changes = dict[sympy.Symbol, int]
DRAWS = Heading("Draw who moves, in an order that does not depend on that of the lines.")
_MOVES = Heading("Everyone moves at once.")
_NAMED_AFTER_A_FLOW = ("{}", "{} done", "expected {}", "rate {}", "rate {} part", "rate {} sum")


@dataclass(frozen=True, eq=False)
class Flow:
    """One way for an individual to move, or a reaction. `rate` is per individual, unless there is no source."""

    arrow: Arrow | Reaction
    place: int  # among the model's arrows and then its reactions
    name: str
    source: sympy.Symbol | None
    rate: sympy.Expr
    changes: Changes
    possible: sympy.Expr = sympy.S.One  # the test that a reaction has what it takes
    title: str = ""  # what a reaction is called in the end. Its `name` has a say in the order of the draws

    @property
    def check(self) -> Check:
        way = self.arrow
        label = (
            way.label if isinstance(way, Reaction) else f"{way.source or 'none'} -> {way.target or 'none'}"
        )
        return Check(
            f"rate {self.title or self.name}",
            f"the rate of {label}",
            self.arrow.rate,
            NON_NEGATIVE.words,
            is_rate=True,
        )


class Compartments:
    def __init__(self, model: ResolvedModel) -> None:
        self._model = model
        self.states: dict[str | None, State] = {state.name: state for state in model.states}
        self._rows = {name: row for row, name in enumerate(self.states)}
        self._counts: dict[tuple[str | None, str | None], list[sympy.Symbol]] = {}
        for count in model.counts:
            for move in dict.fromkeys(count.moves):
                self._counts.setdefault(move, []).append(count.symbol)

    def rank(self, way: Arrow | Move) -> tuple[int, int]:
        """In the order of the rows, so that loops over strata have plain strides."""
        return self._rows.get(way.source, -1), self._rows.get(way.target, -1)

    def label(self, source: str | None, target: str | None) -> str:
        return " to ".join(self.states[end].family if end else "none" for end in (source, target))

    def changes(self, source: str | None, stage: sympy.Symbol | None, target: str | None) -> Changes:
        """What one individual's move from a stage of `source` to `target` does to each row."""
        changes = dict.fromkeys(self._counts.get((source, target), []), 1)
        if source:
            changes |= {self.states[source].symbol: -1, stage: -1}
        if target:
            changes |= {self.states[target].symbol: 1, stage_symbols(self.states[target])[0]: 1}
        return changes

    def flows(self) -> list[Flow]:
        arrows = sorted(enumerate(self._model.arrows), key=lambda entry: self.rank(entry[1]))
        flows = [flow for place, arrow in arrows for flow in self._flows_of(arrow, place)]
        flows += [self._reaction(r, place) for place, r in enumerate(self._model.reactions, len(arrows))]
        titles: dict[str, set[str]] = {}
        for flow in flows:
            titles.setdefault(flow.name, set()).add(flow.title)
        return [replace(flow, title="") if len(titles[flow.name]) > 1 else flow for flow in flows]

    def _title(self, reaction: Reaction) -> str:
        """By what it changes: `S + I -> 2 I` is "S to I", and `I -> I + 5 P` is "I makes 5 P"."""

        def listed(side: Iterable[tuple[str, int]]) -> str:
            words = (f"{n} " * (n > 1) + self.states[name].family for name, n in side if n > 0)
            return " and ".join(words)

        changes, takes = reaction.changes.items(), listed(reaction.takes)
        lost, gained = listed((name, -n) for name, n in changes), listed(changes)
        return f"{takes} makes {gained}" if takes and not lost else f"{lost or 'none'} to {gained or 'none'}"

    def _reaction(self, reaction: Reaction, place: int) -> Flow:
        changes = {count.symbol: 1 for count in self._model.counts if reaction.ends in count.reactions}
        for name, change in reaction.changes.items():
            changes |= dict.fromkeys([self.states[name].symbol, stage_symbols(self.states[name])[0]], change)
        takes = [(self.states[name].symbol, number) for name, number in reaction.takes]
        smooth = self._model.process.kind == "ode"
        tests = [f.Less(0, state) if smooth else f.LessEqual(number, state) for state, number in takes]
        sides = (" ".join(self.states[name].family for name, _ in side) or "none" for side in reaction.ends)
        possible = functools.reduce(f.And, tests) if tests else sympy.S.One
        name, title = " to ".join(sides), self._title(reaction)
        return Flow(reaction, place, name, None, reaction.rate.expr, changes, possible, title)

    def _flows_of(self, arrow: Arrow, place: int) -> Iterable[Flow]:
        name, rate = self.label(arrow.source, arrow.target), arrow.rate.expr
        if arrow.source is None:
            yield Flow(arrow, place, name, None, rate, self.changes(None, None, arrow.target))
            return
        state = self.states[arrow.source]
        if arrow.total:
            cancels = state.symbol in sympy.Mul.make_args(rate)
            rate = (
                rate / state.symbol if cancels else f.Choose(f.Less(0, state.symbol), rate / state.symbol, 0)
            )
        stages = stage_symbols(state)
        if arrow.staged and len(stages) > 1:
            rate = sympy.Mul(len(stages), rate, evaluate=not rate.is_Add)
            for stage, following in itertools.pairwise(stages):
                yield Flow(arrow, place, f"{state.family} onward", stage, rate, {stage: -1, following: 1})
            stages = stages[-1:]
        for stage in stages:
            yield Flow(arrow, place, name, stage, rate, self.changes(arrow.source, stage, arrow.target))


def named_rate(builder: Builder, flow: Flow) -> sympy.Symbol:
    builder.about(flow.arrow.span)
    if flow.title:
        for form in _NAMED_AFTER_A_FLOW:
            builder.function.titles[form.format(flow.name)] = form.format(flow.title)
    rate = builder.define(f"rate {flow.name}", flow.rate, quoted=True)
    slot = builder.module.rates[flow.place] = builder.slot_of(rate)
    slot.pool.inspected = True
    return rate


def checked_rate(builder: Builder, flow: Flow) -> sympy.Symbol:
    rate = named_rate(builder, flow)
    if builder.may_fail(flow.rate, NON_NEGATIVE):
        nobody = f"{builder.lanes(flow.source)} == 0.0" if flow.source else ""
        if flow.possible != 1:
            nobody = f"~{builder.test(flow.possible, Varies.FREELY)}"
        builder.require(builder.holds(builder.lanes(rate), NON_NEGATIVE), flow.check, unless=nobody)
    return rate


def whole_flow(flow: Flow, rate: sympy.Expr) -> sympy.Expr:
    if flow.source:
        return f.Choose(f.Less(0, flow.source), flow.source * rate, 0)
    return rate if flow.possible == 1 else f.Choose(flow.possible, rate, 0)


def net_changes(moved: Iterable[tuple[sympy.Symbol, Changes]]) -> dict[sympy.Symbol, sympy.Expr]:
    """For each row, what comes in less what goes out."""
    terms: dict[sympy.Symbol, list[sympy.Expr]] = {}
    for amount, changes in moved:
        for symbol, sign in changes.items():
            terms.setdefault(symbol, []).append(sign * amount)
    return {symbol: sympy.Add(*parts) for symbol, parts in terms.items()}


def apply_changes(builder: Builder, moved: Iterable[tuple[sympy.Symbol, Changes]]) -> list[Piece]:
    """The pieces that update the rows. They must come after every piece that reads the old values."""
    slots, net = builder.module.storage.slots, net_changes(moved)
    builder.heading, updates = _MOVES, {}
    for symbol in sorted(net, key=lambda symbol: slots[symbol].place):
        falls = net[symbol].is_Mul and net[symbol].could_extract_minus_sign()
        change = f"-= {builder.lanes(-net[symbol])}" if falls else f"+= {builder.lanes(net[symbol])}"
        updates[symbol] = builder.function.plain(f"{slots[symbol].value} {change}", "lanes", _MOVES)
    return builder.module.as_declared(updates)

"""A model as flows between compartments, with Erlang stages written out."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy

from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Span
from pompdsl.language.model import Arrow, Draw, Formula, Move, Reaction, ResolvedModel, as_declared

_MOST_TERMS = 64  # into which one equation is multiplied out


@dataclass(frozen=True, eq=False)
class Transfer:
    """`rate` is per individual, unless there is no source. `flow` is the whole flow."""

    source: sympy.Symbol | None
    target: sympy.Symbol | None
    rate: sympy.Expr
    flow: sympy.Expr
    span: Span
    counts: tuple[sympy.Symbol, ...] = ()

    @property
    def changes(self) -> dict[sympy.Symbol, int]:
        """What one individual's move adds to each compartment and count."""
        ends = ((self.source, -1), (self.target, 1)) if self.source != self.target else ()
        return {row: sign for row, sign in ends if row} | dict.fromkeys(self.counts, 1)


@dataclass(frozen=True, eq=False)
class Firing:
    """A reaction. `flow` is its total rate, and `changes` what one firing adds to each compartment and count."""

    label: str
    takes: dict[sympy.Symbol, int]
    changes: dict[sympy.Symbol, int]
    flow: sympy.Expr
    span: Span

    def if_possible(self, value: sympy.Expr, *, whole: bool = True) -> sympy.Expr:
        """The value, or 0 where those that it takes are not there. Unless they are `whole`, any amount will do."""
        tests = [f.LessEqual(number, row) if whole else f.Less(0, row) for row, number in self.takes.items()]
        return f.Choose(functools.reduce(f.And, tests), value, 0) if tests else value


def mean_of(value: Formula | Draw) -> sympy.Expr:
    return sympy.S.One * value.mean if isinstance(value, Draw) else value.expr


class Network:
    """`stages` maps each state's name to its stages: the state's own symbol, if it has only one."""

    def __init__(self, model: ResolvedModel) -> None:
        self.model = model
        self.states = {state.name: state for state in as_declared(model.states)}
        self.stages = {
            name: [sympy.Dummy(f"{name}_{k + 1}") for k in range(state.stages)]
            if state.stages > 1
            else [state.symbol]
            for name, state in self.states.items()
        }
        self.owner = {stage: self.states[name] for name, stages in self.stages.items() for stage in stages}
        self.sums = {
            state.symbol: sympy.Add(*self.stages[name])
            for name, state in self.states.items()
            if state.stages > 1
        }
        self._counts: dict[tuple[str | None, str | None], list[sympy.Symbol]] = {}
        for count in model.counts:
            for move in dict.fromkeys(count.moves):
                self._counts.setdefault(move, []).append(count.symbol)
        places = {name: place for place, name in enumerate([None, *self.states])}
        arrows = sorted(
            model.arrows, key=lambda arrow: (arrow.span, places[arrow.source], places[arrow.target])
        )
        self.transfers = [transfer for arrow in arrows for transfer in self._transfers_of(arrow)]
        self.firings = [
            self._firing_of(reaction) for reaction in model.reactions
        ]  # in the order that they take
        self.ways: list[Transfer | Firing] = sorted(
            [*self.transfers, *self.firings], key=lambda way: way.span
        )

    def counts(self, source: str | None, target: str | None) -> tuple[sympy.Symbol, ...]:
        return tuple(self._counts.get((source, target), ()))

    def entrance(self, name: str | None) -> sympy.Symbol | None:
        return self.stages[name][0] if name else None

    def transfers_by(self, move: Move, chance: sympy.Expr) -> list[Transfer]:
        """An event's move out of each stage, with its probability in the place of a rate."""
        target, counts = self.entrance(move.target), self.counts(move.source, move.target)
        return [
            Transfer(row, target, chance, chance * row, move.span, counts) for row in self.stages[move.source]
        ]

    def _firing_of(self, reaction: Reaction) -> Firing:
        takes = {self.stages[name][0]: number for name, number in reaction.takes}
        changes = {self.stages[name][0]: change for name, change in reaction.changes.items()}
        changes |= {count.symbol: 1 for count in self.model.counts if reaction.ends in count.reactions}
        return Firing(reaction.label, takes, changes, reaction.rate.expr, reaction.span)

    def _transfers_of(self, arrow: Arrow) -> Iterator[Transfer]:
        rate, target = arrow.rate.expr, self.entrance(arrow.target)
        counts = self.counts(arrow.source, arrow.target)
        if arrow.source is None:
            yield Transfer(None, target, rate, rate, arrow.span, counts)
            return
        whole, stages = self.states[arrow.source].symbol, self.stages[arrow.source]
        if arrow.total:
            each = _per_individual(rate, whole)
            if len(stages) == 1:
                yield Transfer(whole, target, each, rate, arrow.span, counts)
                return
            rate = each
        if arrow.staged:
            rate = len(stages) * rate
            for stage, following in itertools.pairwise(stages):
                yield Transfer(stage, following, rate, rate * stage, arrow.span)
            stages = stages[-1:]
        for stage in stages:
            yield Transfer(stage, target, rate, rate * stage, arrow.span, counts)


def _per_individual(flow: sympy.Expr, source: sympy.Symbol) -> sympy.Expr:
    if source in sympy.Mul.make_args(flow):
        return flow / source
    return f.Choose(f.Less(0, source), flow / source, 0)


def transfers_in(
    firing: Firing, sources: Sequence[sympy.Symbol], targets: Sequence[sympy.Symbol]
) -> Iterator[Transfer]:
    """A reaction as flows: those that it removes become those that it adds, each in the order given."""
    lost, gained = (
        [row for row in rows for _ in range(sign * firing.changes.get(row, 0))]
        for sign, rows in ((-1, sources), (1, targets))
    )
    for (source, target), number in Counter(itertools.zip_longest(lost, gained)).items():
        flow = number * firing.flow
        yield Transfer(source, target, _per_individual(flow, source) if source else flow, flow, firing.span)


def _terms(expression: sympy.Expr) -> list[sympy.Expr]:
    """Multiplied out, as far as that stays small."""
    if expression.is_Add:
        return [term for part in expression.args for term in _terms(part)]
    if not expression.is_Mul:
        return [expression]
    products = [sympy.S.One]
    for factor in expression.args:
        products = [product * term for product in products for term in _terms(factor)]
        if len(products) > _MOST_TERMS:
            return [expression]
    return products


def implied_transfers(model: ResolvedModel) -> list[Transfer]:
    """The flows in `d/dt` equations: a term that one state loses and another gains passes between them."""
    gains: dict[sympy.Expr, list[tuple[sympy.Symbol, Span]]] = {}
    losses = []
    # A tally such as `d/dt C = infections` takes a flow only if no compartment does.
    used = model.inputs_of(model.process_formulas())
    for state in sorted(
        as_declared(model.states), key=lambda state: (state.resets, state.symbol not in used)
    ):
        if state.rule == "derivative" and isinstance(state.update, Formula):
            span = state.update_span or state.span
            for term in _terms(state.update.expr):
                if term.as_coeff_Mul()[0].is_negative:
                    losses.append((state.symbol, -term, span))
                elif term != 0:
                    gains.setdefault(term, []).append((state.symbol, span))
    transfers = []
    for source, flow, span in losses:
        target = gains[flow].pop(0)[0] if gains.get(flow) else None
        transfers.append(Transfer(source, target, _per_individual(flow, source), flow, span))
    for flow, targets in gains.items():
        transfers += [Transfer(None, target, flow, flow, span) for target, span in targets]
    return transfers

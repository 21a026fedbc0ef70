"""The parts of a model that can affect the likelihood."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

import sympy

from pompdsl.checks.analysis.subject import Subject
from pompdsl.language.model import Arrow, Formula, Timing, formulas_in


@dataclass
class Influence:
    """A quantity is a list of formulas that act only through their sum, as two rates on one route do."""

    names: set[str] = field(default_factory=set)
    quantities: list[list[sympy.Expr]] = field(default_factory=list)


def influence_on_observations(subject: Subject) -> Influence:
    model = subject.model
    quantities, uses = _graph(subject)
    roots = [*model.observation_formulas(), *model.rejections, *formulas_in(model.start)]
    found = Influence(quantities=[[formula.expr] for formula in roots])
    pending: list[Hashable] = [symbol.name for formula in roots for symbol in formula.expr.free_symbols]
    seen: set[Hashable] = set()
    while pending:
        if (key := pending.pop()) in seen:
            continue
        seen.add(key)
        pending += uses.get(key, ())
        for terms in quantities.get(key, ()):
            found.quantities.append(terms)
            pending += [symbol.name for term in terms for symbol in term.free_symbols]
    found.names = {key for key in seen if isinstance(key, str)}
    return found


def _graph(subject: Subject) -> tuple[dict[Hashable, list[list[sympy.Expr]]], dict[Hashable, list[Hashable]]]:
    """For each name, route and simplex: the quantities that define it, and what else it depends on."""
    model = subject.model
    quantities: dict[Hashable, list[list[sympy.Expr]]] = defaultdict(list)
    uses: dict[Hashable, list[Hashable]] = defaultdict(list)

    def define(key: Hashable, *formulas: Formula) -> None:
        quantities[key] += [[formula.expr] for formula in formulas]

    def times(timing: Timing) -> list[Formula]:
        return formulas_in(timing.first) + formulas_in(timing.period)

    for let in model.lets:
        uses[let.name] += [symbol.name for symbol in let.value.expr.free_symbols]
    for parameter in model.parameters:
        # A hyperparameter is learnt through the parameters whose priors use it.
        uses[parameter.name] += [
            s.name for each in formulas_in(parameter.prior) for s in each.expr.free_symbols
        ]
        if parameter.simplex:
            uses[parameter.name].append(parameter.simplex[0])
            uses[parameter.simplex[0]].append(parameter.name)
    for noise in model.noises:
        define(noise.name, *formulas_in(noise.draw))
    for state in model.states:
        define(state.name, *formulas_in(state.initial), *formulas_in(state.update), *state.history)
    for count in model.counts:
        define(count.name, *formulas_in(count.window))
        uses[count.name] += [*count.moves, *count.reactions]
    for event in model.assignments:
        define(event.state, event.value, *times(event.timing))
    for reaction in model.reactions:
        define(reaction.ends, reaction.rate)
        uses[reaction.ends] += [name for name, _ in reaction.takes]
        for name in reaction.changes:
            uses[name].append(reaction.ends)
    rates: dict[Hashable, list[sympy.Expr]] = {}
    for flow in subject.flows:
        ends = (flow.source, flow.target)
        for end in filter(None, ends):
            uses[end].append(ends)
        uses[ends] += [flow.source] if flow.source else []
        if not isinstance(flow, Arrow):
            define(ends, flow.probability, *times(flow.timing))
        elif (kind := (ends, flow.total, flow.staged)) in rates:
            rates[kind].append(flow.rate.expr)
        else:
            rates[kind] = [flow.rate.expr]
            quantities[ends].append(rates[kind])
    return quantities, uses

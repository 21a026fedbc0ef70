"""Weighted sums of states that never change."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from fractions import Fraction

import sympy

from pompdsl.checks.analysis.budget import Budget, Exhausted
from pompdsl.checks.analysis.groups import joined_groups
from pompdsl.data.timetable import trigger_of
from pompdsl.language.model import Arrow, Draw, Formula, Let, Move, ResolvedModel, as_declared

Monomial = frozenset[tuple[sympy.Expr, int]]
Polynomial = dict[Monomial, Fraction]
Row = dict[str, Fraction]  # a coefficient for each group of states
_MOST_BITS = 4096


def conserved_totals(model: ResolvedModel) -> list[dict[str, int]]:
    """A basis of the totals that arrows, reactions, events, `next` and `d/dt` leave unchanged, as state to weight.

    Each one is proved. A model that is too large to multiply out gives only those of its arrows.
    A state that nothing changes is not listed.
    """
    groups = joined_groups(model)
    assigned = {assignment.state for assignment in model.assignments}
    flows: tuple[Arrow | Move, ...] = (*model.arrows, *model.moves)
    leaking = {
        groups[flow.source or flow.target or ""] for flow in flows if not (flow.source and flow.target)
    }
    for state in model.states:
        is_idle = state.rule == "constant" and state.name not in assigned
        if state.resets or isinstance(state.update, Draw) or is_idle:
            leaking.add(groups[state.name])
    states = [state for state in as_declared(model.states) if groups[state.name] not in leaking]
    members: dict[str, list[str]] = defaultdict(list)
    for state in states:
        members[groups[state.name]].append(state.name)
    budget = Budget()
    try:
        rows = _balances(model, {state.name: groups[state.name] for state in states}, budget)
        basis = list(_null_space(rows, list(members), budget))
    except (Exhausted, RecursionError):
        doubtful = {groups[state.name] for state in states if state.update or state.name in assigned}
        doubtful |= {groups[name] for reaction in model.reactions for name in reaction.changes}
        basis = [{group: Fraction(1)} for group in members if group not in doubtful]
    place = {state.name: position for position, state in enumerate(states)}
    totals = []
    for weights in basis:
        names = sorted((name for group in weights for name in members[group]), key=place.__getitem__)
        scale = math.lcm(*(weight.denominator for weight in weights.values()))
        scale *= 1 if weights[groups[names[0]]] > 0 else -1
        totals.append({name: int(scale * weights[groups[name]]) for name in names})
    return sorted(totals, key=lambda total: [place[name] for name in total])


def _balances(model: ResolvedModel, groups: dict[str, str], budget: Budget) -> list[Row]:
    """Each term of each kind of change must cancel between the states."""
    expander = _Expander(model, budget)
    rows: dict[Hashable, Row] = defaultdict(lambda: defaultdict(Fraction))

    def record(occasion: Hashable, state: str, formula: Formula, *, replaces: bool) -> None:
        for monomial, coefficient in expander.expand(formula.expr).items():
            rows[occasion, monomial][groups[state]] += coefficient
        if replaces:
            rows[occasion, frozenset({(sympy.Symbol(state), 1)})][groups[state]] -= 1

    for state in model.states:
        if state.name in groups and isinstance(state.update, Formula):
            record(state.rule, state.name, state.update, replaces=state.rule == "next")
    for reaction in model.reactions:
        for name, change in reaction.changes.items():
            if name in groups:
                rows[reaction][groups[name]] += change
    for event in model.assignments:
        if event.state in groups:
            record(trigger_of(event.timing), event.state, event.value, replaces=True)
    return [{group: value for group, value in row.items() if value} for row in rows.values()]


def _null_space(rows: list[Row], groups: list[str], budget: Budget) -> Iterator[Row]:
    pivots: dict[str, Row] = {}

    def eliminate(row: Row, group: str, pivot: Row) -> None:
        factor = row[group]
        budget.spend(len(pivot))
        for other, value in pivot.items():
            row[other] = _small(row.get(other, 0) - factor * value)
            if not row[other]:
                del row[other]

    for row in rows:
        for group in [group for group in row if group in pivots]:
            eliminate(row, group, pivots[group])
        if row:
            group = min(row)
            pivot = {other: value / row[group] for other, value in row.items()}
            budget.spend(len(pivots) // 16)
            for earlier in pivots.values():
                if group in earlier:
                    eliminate(earlier, group, pivot)
            pivots[group] = pivot
    for free in groups:
        if free not in pivots:
            budget.spend(len(pivots) // 16)
            yield {free: Fraction(1)} | {group: -row[free] for group, row in pivots.items() if free in row}


def _small(value: Fraction) -> Fraction:
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > _MOST_BITS:
        raise Exhausted
    return value


class _Expander:
    """Multiplies out sums and products. Any other operation stands for itself."""

    def __init__(self, model: ResolvedModel, budget: Budget) -> None:
        self._model, self._budget = model, budget
        self._lets: dict[sympy.Expr, Polynomial] = {}

    def expand(self, node: sympy.Expr) -> Polynomial:
        self._budget.spend()
        if node.is_Number and math.isfinite(node):
            # Decimals are taken as written, so that 0.3 + 0.7 is 1.
            return {frozenset(): Fraction(node.p, node.q) if node.is_Rational else Fraction(str(float(node)))}
        if node.is_Symbol and isinstance(let := self._model.variables.get(node), Let):
            if node not in self._lets:
                self._lets[node] = self.expand(let.value.expr)
            return self._lets[node]
        if node.is_Add:
            total: Polynomial = defaultdict(Fraction)
            for term in node.args:
                terms = self.expand(term)
                self._budget.spend(len(terms))
                for monomial, coefficient in terms.items():
                    total[monomial] += coefficient
            return total
        if node.is_Mul:
            product: Polynomial = {frozenset(): Fraction(1)}
            for factor in node.args:
                product = self._times(product, self.expand(factor))
            return product
        base, power = (node.base, int(node.exp)) if node.is_Pow and node.exp.is_Integer else (node, 1)
        return {frozenset({(base, power)}): Fraction(1)}

    def _times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        product: Polynomial = defaultdict(Fraction)
        for first, first_coefficient in left.items():
            for second, second_coefficient in right.items():
                self._budget.spend(1 + (len(first) + len(second)) // 4)
                powers = dict(first)
                for base, power in second:
                    powers[base] = powers.get(base, 0) + power
                monomial = frozenset(item for item in powers.items() if item[1])
                product[monomial] += _small(first_coefficient * second_coefficient)
        return product

"""All the units of a model written out as one ordinary model, as if they were strata."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy

from pompdsl.language import model as m
from pompdsl.language.functions import Choose, number
from pompdsl.language.panels.unit_values import with_numbers
from pompdsl.language.panels.units import Across, Other, Pair, with_unit
from pompdsl.language.probes import Probe
from pompdsl.language.resolving import arithmetic

_VARIABLES = ("constants", "parameters", "covariates", "lets", "noises", "states", "counts", "observations")
_RULES = ("arrows", "moves", "assignments", "rejections", "reactions", "joints", "splits")


def joined(model: m.ResolvedModel, numbers: Sequence[Mapping[str, float]]) -> m.ResolvedModel:
    """`numbers` has each unit's `numbers_of`. The names are like `I[London]`, and the timing is the first unit's."""
    assert model.units
    writer = _Writer(model, numbers)
    copies = [writer.copy(place) for place in range(len(numbers))]
    parts = {kind: tuple(each for copy in copies for each in getattr(copy, kind)) for kind in _RULES}
    for kind in _VARIABLES:
        named = {each.name: each for copy in copies for each in getattr(copy, kind)}
        parts[kind] = tuple(sorted(named.values(), key=lambda each: (each.family, each.position)))
    indexes = model.indexes | {model.units.index: model.units.labels}
    return replace(copies[0], indexes=indexes, columns=(), probes=writer.probes(), units=None, **parts)  # type: ignore[arg-type]


class _Writer:
    def __init__(self, model: m.ResolvedModel, numbers: Sequence[Mapping[str, float]]) -> None:
        assert model.units
        self._model, self._units, self._numbers = model, model.units, numbers
        self._shared = {each.name for each in (*model.constants, *model.parameters)} - self._units.own
        self._hidden = {each.name for each in model.constants if each.hidden}

    def _name(self, name: str, place: int) -> str:
        return name if name in self._shared else with_unit(name, self._units.labels[place])

    def _written(self, node: sympy.Expr, place: int, other: int | None = None) -> sympy.Expr:
        if node.is_Symbol:
            if node.name in self._hidden:
                return number(self._numbers[place][node.name])
            return sympy.Symbol(self._name(node.name, place)) if node in self._model.variables else node
        if isinstance(node, Across):
            return arithmetic.add(self._link(node, place, v) for v in range(len(self._numbers)))
        if other is not None and isinstance(node, Other):
            return self._written(node.args[0], other)
        if other is not None and isinstance(node, Pair):
            return number(self._units.tables[node.name][(other, place) if node.flipped else (place, other)])
        if isinstance(node, Choose) and (test := self._written(node.args[0], place, other)).is_Number:
            return self._written(node.args[2 if test == 0 else 1], place, other)
        if not node.args:
            return node
        try:
            return arithmetic.rebuilt(node, [self._written(part, place, other) for part in node.args])
        except arithmetic.Undefined:
            return sympy.nan

    def _link(self, across: Across, place: int, other: int) -> sympy.Expr:
        if (weight := self._written(across.weight, place, other)) == 0:
            return weight
        product = sympy.Mul(weight, self._written(across.term, other), evaluate=False)
        return product if weight.is_finite else Choose(weight, product, arithmetic.ZERO)

    def probes(self) -> tuple[Probe, ...]:
        return tuple(
            Probe(with_unit(each.name, label), self._written(each.value, place), each.span)
            for place, label in enumerate(self._units.labels)
            for each in self._model.probes
        )

    def copy(self, place: int) -> m.ResolvedModel:
        model = with_numbers(self._model, self._numbers[place])
        model = m.with_expressions(model, lambda each: replace(each, expr=self._written(each.expr, place)))

        def name(plain: str) -> str:
            return self._name(plain, place)

        def end(state: str | None) -> str | None:
            return state and name(state)

        def side(terms: m.Side) -> m.Side:
            return tuple((name(state), count) for state, count in terms)

        def variable(each: m.Variable) -> m.Variable:
            if each.name in self._shared:
                return each
            if isinstance(each, m.Parameter):
                each = replace(each, simplex=tuple(sorted(map(name, each.simplex))))
            if isinstance(each, m.Count):
                moves = tuple((end(source), end(target)) for source, target in each.moves)
                reactions = tuple((side(takes), side(gives)) for takes, gives in each.reactions)
                each = replace(each, moves=moves, reactions=reactions, since_last=end(each.since_last))
            labels = (self._units.labels[place], *each.labels)
            return replace(each, labels=labels, position=(place, *each.position))

        variables = {
            kind: tuple(variable(each) for each in getattr(model, kind) if each.name not in self._hidden)
            for kind in _VARIABLES
        }
        return replace(
            model,
            arrows=tuple(replace(a, source=end(a.source), target=end(a.target)) for a in model.arrows),
            moves=tuple(replace(a, source=name(a.source), target=end(a.target)) for a in model.moves),
            assignments=tuple(replace(a, state=name(a.state)) for a in model.assignments),
            reactions=tuple(replace(r, takes=side(r.takes), gives=side(r.gives)) for r in model.reactions),
            joints=tuple(replace(j, members=tuple(map(name, j.members))) for j in model.joints),
            splits=tuple(replace(j, members=tuple(map(name, j.members))) for j in model.splits),
            **variables,  # type: ignore[arg-type]
        )

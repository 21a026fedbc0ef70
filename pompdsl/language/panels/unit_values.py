"""Numbers for the constants and parameters of all the units at once, and one unit's model on its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from pompdsl.language.functions import Choose, evaluate, number
from pompdsl.language.model import Constant, Formula, Parameter, ResolvedModel, with_expressions
from pompdsl.language.panels.units import Across, Other, Pair
from pompdsl.language.scenarios import with_scenarios
from pompdsl.language.values import Values

Columns = Mapping[str, np.ndarray | float]  # one number for all the units, or one for each
_IN_SCENARIOS = "`"  # marks the numbers of the model with its scenarios, which has hidden names of its own


class UnitValues(Values):
    """Each value is a number, or an array with one for each unit. In `chosen`, NaN leaves a unit's default."""

    def __init__(self, model: ResolvedModel, chosen: Columns | None = None) -> None:
        super().__init__(model)
        assert model.units
        self._units, self.chosen = model.units, chosen or {}

    def __missing__(self, symbol: sympy.Expr) -> np.ndarray | float:
        name, units = getattr(symbol, "name", ""), self._units
        value: np.ndarray | float
        if name in units.totals:
            value = self._total(units.totals[name])
            value = value if name in units.own else value[0]
        elif name in units.columns and isinstance(self._model.variables[symbol], Constant):
            value = units.columns[name]
        else:
            value = super().__missing__(symbol)
        if name in self.chosen:
            value = np.where(np.isnan(self.chosen[name]), value, self.chosen[name])[()]
        self[symbol] = value
        return value

    def _default(self, name: str) -> np.ndarray | float:
        return self._units.columns[name] if name in self._units.columns else super()._default(name)

    @cached_property
    def with_scenarios(self) -> UnitValues:
        return UnitValues(with_scenarios(self._model), self.chosen)

    def column(self, expression: sympy.Expr) -> np.ndarray:
        return np.broadcast_to(self.of(expression), len(self._units.labels))

    def pairs(self, expression: sympy.Expr) -> np.ndarray:
        """A weight of constants and parameters: a row for this unit and a column for the other."""
        stand_ins = {leaf: sympy.Dummy() for leaf in expression.atoms(Other, Pair)}
        plain = expression.xreplace(stand_ins)
        known = {s: self.column(s)[:, None] for s in plain.free_symbols - set(stand_ins.values())}
        for leaf, symbol in stand_ins.items():
            if isinstance(leaf, Other):
                known[symbol] = self.column(leaf.args[0])[None]
            else:
                table = self._units.tables[leaf.name]
                known[symbol] = table.T if leaf.flipped else table
        return np.broadcast_to(evaluate(plain, known), (len(self._units.labels),) * 2)

    def _total(self, total: Across) -> np.ndarray:
        weights = self.pairs(total.weight)
        with np.errstate(all="ignore"):
            return np.asarray(np.where(weights == 0, 0, weights * self.column(total.term)).sum(axis=1))


def with_numbers(model: ResolvedModel, numbers: Mapping[str, float]) -> ResolvedModel:
    """With these as the values of its constants and the defaults of its parameters."""

    def constant(each: Constant) -> Constant:
        return replace(each, value=Formula(number(numbers[each.name]), each.value.span))

    def parameter(each: Parameter) -> Parameter:
        return replace(each, default=Formula(number(numbers[each.name]), each.default.span))

    return replace(
        model,
        constants=tuple(constant(each) if each.name in numbers else each for each in model.constants),
        parameters=tuple(parameter(each) if each.name in numbers else each for each in model.parameters),
    )


def numbers_of(model: ResolvedModel, values: UnitValues, place: int) -> dict[str, float]:
    """What tells the unit at this place from the others, short of values that a user chose."""
    assert model.units
    numbers = {name: float(column[place]) for name, column in model.units.columns.items()}
    if model.scenarios:
        own = numbers_of(model.scenarios.model, values.with_scenarios, place)
        numbers |= {_IN_SCENARIOS + name: number for name, number in own.items()}
    return numbers | {name: float(values.column(sympy.Symbol(name))[place]) for name in model.units.totals}


def single_unit(model: ResolvedModel, numbers: Mapping[str, float]) -> ResolvedModel:
    """The ordinary model of the unit with these `numbers_of`."""
    if scenarios := model.scenarios:
        own = {n.removeprefix(_IN_SCENARIOS): x for n, x in numbers.items() if n.startswith(_IN_SCENARIOS)}
        model = replace(
            model, scenarios=replace(scenarios, model=single_unit(scenarios.model, {**numbers, **own}))
        )
    return replace(with_numbers(model, numbers), units=None)


def constants_of(model: ResolvedModel, values: UnitValues, place: int) -> dict[str, float]:
    """The values that were chosen for this unit's constants."""
    chosen = (each for each in model.constants if each.name in values.chosen)
    return {each.name: float(values.column(each.symbol)[place]) for each in chosen}


def among_equals(model: ResolvedModel) -> ResolvedModel:
    """The first unit, if all the others were always as it is. For checks and explanations, not for running."""
    values = UnitValues(model)

    def alone(expression: sympy.Expr) -> sympy.Expr:
        if not expression.has(Across):
            return expression
        parts = [alone(part) for part in expression.args]
        if not isinstance(expression, Across):
            return expression.func(*parts, evaluate=False)
        try:
            total = number(values.pairs(expression.weight)[0].sum())
        except (KeyError, AttributeError):  # the weight changes in time
            total = sympy.S.One
        term = sympy.Mul(total, parts[1], evaluate=False)
        # Whatever the weight depends on must still be seen to matter.
        return Choose(sympy.Add(*used), term, term) if (used := parts[0].free_symbols) else term

    return with_expressions(model, lambda formula: Formula(alone(formula.expr), formula.span))

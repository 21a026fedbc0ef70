"""Sums over units, split into this unit's factor, a weight for the pair, and the other unit's term.

Each unit's term is then worked out once a step, and a sum is a product with a matrix.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy

from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Span
from pompdsl.language.model import Constant, Formula, Let, Parameter, ResolvedModel, with_expressions
from pompdsl.language.panels.unit_values import UnitValues, numbers_of, with_numbers
from pompdsl.language.panels.units import Across, Other, Pair, Units
from pompdsl.language.problems import Problems
from pompdsl.language.resolving import arithmetic
from pompdsl.language.resolving.arithmetic import ONE, ZERO
from pompdsl.language.resolving.coupling.scope import UnitScope
from pompdsl.language.resolving.coupling.translating import SumOverUnits
from pompdsl.language.resolving.expressions import Site

_MOST_PRODUCTS = 32  # beyond this, a product of sums stays as it is


class _Product(NamedTuple):
    mine: sympy.Expr = ONE
    weight: sympy.Expr = ONE
    theirs: sympy.Expr = ONE


def with_units(
    problems: Problems, scope: UnitScope, model: ResolvedModel, sites: Sequence[Site]
) -> ResolvedModel:
    """The model with its `units`, and with the first unit's numbers."""
    separator = _Separator(scope, _with_hidden(model, scope))
    model = _with_hidden(with_expressions(model, separator.formula), scope)
    units = Units(
        scope.index,
        scope.labels,
        scope.statement.span,
        scope.is_complete,
        frozenset(separator.own),
        scope.columns,
        {symbol.name: total for total, symbol in separator.totals.items()},
        scope.tables,
    )
    model = replace(model, units=units, statements=(*model.statements, *scope.pair_statements))
    _check_places(problems, model, [replace(site, formula=separator.formula(site.formula)) for site in sites])
    _check_shared(problems, model, units)
    problems.raise_if_any()
    return with_numbers(model, numbers_of(model, UnitValues(model), 0))


def _with_hidden(model: ResolvedModel, scope: UnitScope) -> ResolvedModel:
    constants = sorted([*model.constants, *scope.hidden.values()], key=lambda c: (c.family, c.position))
    return replace(model, constants=tuple(constants))


class _Separator:
    def __init__(self, scope: UnitScope, model: ResolvedModel) -> None:
        self._scope, self._model = scope, model
        settable = (*model.constants, *model.parameters)
        self.own = {each.name for each in settable if each.span in scope.own_targets} | scope.columns.keys()
        self.totals: dict[Across, sympy.Symbol] = {}
        self._lets: dict[sympy.Symbol, frozenset[str]] = {}
        self._span = scope.statement.span

    def formula(self, formula: Formula) -> Formula:
        if not formula.expr.has(SumOverUnits):
            return formula
        self._span = formula.span
        return Formula(self._separated(formula.expr), formula.span)

    def _separated(self, expression: sympy.Expr) -> sympy.Expr:
        if not expression.has(SumOverUnits):
            return expression
        parts = [self._separated(part) for part in expression.args]
        if not isinstance(expression, SumOverUnits):
            return arithmetic.rebuilt(expression, parts)
        terms: dict[tuple[sympy.Expr, sympy.Expr], list[sympy.Expr]] = {}
        for mine, weight, theirs in self._products(parts[0]):
            terms.setdefault((mine, weight), []).append(theirs)
        return arithmetic.add(
            arithmetic.multiply([mine, self._across(weight, arithmetic.add(theirs))])
            for (mine, weight), theirs in terms.items()
        )

    def _across(self, weight: sympy.Expr, term: sympy.Expr) -> sympy.Expr:
        if term == 0:
            return ZERO
        across, of_weight = Across(weight, term), self._traits(weight)
        if (of_weight | self._traits(term)) & {"estimated", "moving"}:
            return across
        if across not in self.totals:
            self.totals[across] = self._scope.hide(f"total{len(self.totals) + 1}", Formula(ONE, self._span))
            if of_weight & {"mine", "pair"}:
                self.own.add(self.totals[across].name)
        return self.totals[across]

    def _traits(self, expression: sympy.Expr) -> frozenset[str]:
        """Which of "mine", "theirs", "pair", "estimated" and "moving" it is."""
        if isinstance(expression, Pair):
            return frozenset({"pair"})
        if expression.is_Symbol:
            return self._traits_of_name(expression)
        inner = frozenset().union(*map(self._traits, expression.args))
        if isinstance(expression, Other):
            return inner - {"mine"} | {"theirs"} if "mine" in inner else inner
        if isinstance(expression, Across):
            return inner - {"theirs", "pair"} | {"mine", "moving"}
        return inner

    def _traits_of_name(self, symbol: sympy.Symbol) -> frozenset[str]:
        variable = self._model.variables.get(symbol)
        if isinstance(variable, Let):
            if symbol not in self._lets:
                span = self._span
                self._lets[symbol], self._span = self._traits(self.formula(variable.value).expr), span
            return self._lets[symbol]
        if symbol in (f.TIME, f.STEP):
            return frozenset({"moving"})
        if not (isinstance(variable, Constant | Parameter) or symbol.name in self._scope.hidden):
            return frozenset({"mine", "moving"})
        return frozenset(
            ["mine"] * (symbol.name in self.own) + ["estimated"] * isinstance(variable, Parameter)
        )

    def _products(self, expression: sympy.Expr) -> list[_Product]:
        traits = self._traits(expression)
        if not traits & {"theirs", "pair"}:
            return [_Product(mine=_unwrapped(expression))]
        if not traits & {"mine", "pair"}:
            return [_Product(theirs=_unwrapped(expression))]
        if expression.is_Mul:
            return self._multiplied(expression.args) or [_Product(weight=expression)]
        if "moving" in traits:
            if expression.is_Add:
                return [each for part in expression.args for each in self._products(part)]
            if isinstance(expression, f.Choose):
                test, yes, no = expression.args
                return [*self._provided(test, yes), *self._provided(f.Not(test), no)]
        elif isinstance(expression, f.Choose) and expression.args[2] == 0:
            return self._provided(*expression.args[:2])
        return [_Product(weight=expression)]

    def _multiplied(self, factors: Iterable[sympy.Expr]) -> list[_Product]:
        products = [_Product()]
        for factor in factors:
            parts = self._products(factor)
            if len(products) * len(parts) > _MOST_PRODUCTS:
                return []
            products = [
                _Product(*map(arithmetic.multiply, zip(one, other, strict=True)))
                for one in products
                for other in parts
            ]
        return products

    def _provided(self, test: sympy.Expr, value: sympy.Expr) -> list[_Product]:
        """A test may be there to keep out what is undefined, so 0 must not be multiplied by any of that."""
        if value == 0:
            return []
        traits, products = self._traits(test), self._products(value)

        def guarded(part: sympy.Expr, by: sympy.Expr = test) -> sympy.Expr:
            return f.Choose(by, part, ZERO)

        if "moving" not in traits:
            if not traits & {"theirs", "pair"}:
                products = [each._replace(mine=guarded(each.mine, _unwrapped(test))) for each in products]
            return [each._replace(weight=guarded(each.weight)) for each in products]
        if not traits & {"mine", "pair"} and all(
            p.weight == 1 or isinstance(p.weight, Pair) for p in products
        ):
            return [each._replace(theirs=guarded(each.theirs, _unwrapped(test))) for each in products]
        return [_Product(weight=guarded(value))]


def _unwrapped(expression: sympy.Expr) -> sympy.Expr:
    if isinstance(expression, Other):
        return expression.args[0]
    if isinstance(expression, Across) or not expression.has(Other):
        return expression
    return arithmetic.rebuilt(expression, map(_unwrapped, expression.args))


def _check_places(problems: Problems, model: ResolvedModel, sites: Iterable[Site]) -> None:
    for site in sites:
        if "state" not in site.place.allowed and model.terms_reaching([site.formula], Across):
            message = f"{site.place.words} cannot depend on the parameters of other units"
            hint = "Use this unit's own, shared ones, or other units' constants."
            problems.add("not-allowed-here", site.formula.span, message, hint)


def _check_shared(problems: Problems, model: ResolvedModel, units: Units) -> None:
    def require_shared(what: str, span: Span, expressions: Iterable[sympy.Expr], name: str) -> None:
        used = {symbol for each in expressions for symbol in model.inputs(each) if symbol.name in units.own}
        for first in sorted(used, key=str)[:1]:
            is_hidden = getattr(model.variables[first], "hidden", False)
            cause = (
                f"which {units.index} it is" if is_hidden else f"`{first.name}`, which each has for itself"
            )
            message = f"`{name}` is shared by every {units.index}, so {what} cannot depend on {cause}"
            hint = f"Declare it with the subscript `[{units.index}]`, or make it a `let`."
            problems.add("bad-unit", span, message, hint)

    for constant in model.constants:
        if constant.name not in units.own:
            require_shared("its value", constant.value.span, [constant.value.expr], constant.name)
    for each in model.parameters:
        if each.name not in units.own:
            used = [each.default.expr, each.low, each.high, *(end.expr for end in each.search or ())]
            used += each.prior.exprs.values() if each.prior else ()
            require_shared("its default, range and prior", each.span, used, each.name)
        if len({name in units.own for name in each.simplex}) > 1:
            message = f"a simplex is either shared, or one {units.index}'s own"
            hint = f"Give the subscript `[{units.index}]` to all its members, or to none."
            problems.add("bad-unit", each.span, message, hint)

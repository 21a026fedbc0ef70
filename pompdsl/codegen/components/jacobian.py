"""The code of `jacobian`, which only the stiff solver needs: each slope's derivative by each state."""

from __future__ import annotations

from collections.abc import Callable

import sympy

from pompdsl.codegen.builder import Builder, Module
from pompdsl.codegen.components.flows import Compartments
from pompdsl.codegen.components.ode import solver_builder
from pompdsl.codegen.function import Function
from pompdsl.codegen.lowering import SplineWeight, lowered
from pompdsl.codegen.storage import Slot
from pompdsl.language import functions as f
from pompdsl.language.model import Formula, Let, Noise

Gradient = dict[sympy.Symbol, sympy.Expr]

_NUDGE = 1e-6
# The derivative by each argument.
_RULES: dict[type[sympy.Expr], Callable[..., tuple[sympy.Expr | float, ...]]] = {
    sympy.Pow: lambda x, power: (power * x ** (power - 1), x**power * f.Log(x)),
    f.Exp: lambda x: (f.Exp(x),),
    f.Expm1: lambda x: (f.Exp(x),),
    f.Log: lambda x: (1 / x,),
    f.Log1p: lambda x: (1 / (1 + x),),
    f.Sqrt: lambda x: (1 / (2 * f.Sqrt(x)),),
    f.Abs: lambda x: (f.Choose(f.Less(x, 0), -1, 1),),
    f.Sin: lambda x: (f.Cos(x),),
    f.Cos: lambda x: (-f.Sin(x),),
    f.Tanh: lambda x: (1 - f.Tanh(x) ** 2,),
    f.Logit: lambda p: (1 / (p * (1 - p)),),
    f.Expit: lambda x: (f.Expit(x) * f.Expit(-x),),
    f.Min: lambda a, b: (f.Less(a, b), f.LessEqual(b, a)),
    f.Max: lambda a, b: (f.LessEqual(b, a), f.Less(a, b)),
    f.Mod: lambda a, b: (1, -f.Floor(a / b)),
    SplineWeight: lambda x, *rest: (
        (SplineWeight(x + _NUDGE, *rest) - SplineWeight(x - _NUDGE, *rest)) / (2 * _NUDGE),
    ),
}


class _Differentiator:
    """A `let`'s derivatives get names too, so that nothing is written out twice."""

    def __init__(self, builder: Builder) -> None:
        self._builder, storage = builder, builder.module.storage
        moving = storage.symbols_in("states")[: storage.integrated_rows]
        self.rows = {symbol: row for row, symbol in enumerate(moving)}
        self._known: dict[sympy.Expr, Gradient] = {symbol: {symbol: sympy.S.One} for symbol in moving}

    def named(self, name: str, node: sympy.Expr) -> Gradient:
        slots, gradient = self._builder.module.storage.slots, self.of(node)
        return {
            by: self._builder.define(f"d {name} by {slots[by].pool.name}", gradient[by])
            for by in sorted(gradient, key=self.rows.__getitem__)
        }

    def of(self, node: sympy.Expr) -> Gradient:
        if node not in self._known:
            self._known[node] = self._differentiate(node)
        return self._known[node]

    def _differentiate(self, node: sympy.Expr) -> Gradient:
        variable = self._builder.model.variables.get(node)
        if isinstance(variable, Let | Noise):
            return self.named(
                variable.family, variable.value.expr if isinstance(variable, Let) else variable.draw.mean
            )
        if isinstance(node, f.CovariateLag) or not any(map(self.of, node.args)):
            return {}
        node = lowered(node.written_out() if isinstance(node, f.Pick) else node)
        if isinstance(node, f.Choose):
            yes, no = map(self.of, node.args[1:])
            return {by: f.Choose(node.args[0], yes.get(by, 0), no.get(by, 0)) for by in yes | no}
        terms: dict[sympy.Symbol, list[sympy.Expr]] = {}
        for k, argument in enumerate(node.args):
            if inner := self.of(argument):
                outer = _partial(node, k)
                for by, slope in inner.items() if outer != 0 else ():
                    terms.setdefault(by, []).append(outer * slope)
        return {by: sympy.Add(*parts) for by, parts in terms.items()}


def _partial(node: sympy.Expr, k: int) -> sympy.Expr | float:
    if node.is_Add:
        return 1
    if node.is_Mul:
        return sympy.Mul(*node.args[:k], *node.args[k + 1 :])
    return _RULES[node.func](*node.args)[k] if node.func in _RULES else 0


def jacobian(module: Module, function: Function) -> str:
    builder = solver_builder(module, function)
    calculus = _Differentiator(builder)
    # An empty compartment stops its flows, but the derivative that matters is the one just above zero.
    parts = [
        (flow.name, flow.rate * (flow.source or 1), flow.changes)
        for flow in Compartments(module.model).flows()
    ]
    parts += [
        (state.family, state.update.expr, {state.symbol: 1})
        for state in module.model.states
        if isinstance(state.update, Formula)
    ]
    entries: dict[int, list[sympy.Expr]] = {}
    size = len(calculus.rows)
    for name, expression, changes in parts:
        for by, slope in calculus.named(name, expression).items():
            for symbol, change in changes.items():
                entries.setdefault(calculus.rows[symbol] * size + calculus.rows[by], []).append(
                    change * slope
                )
    matrix = function.pool("matrix", "slopes")
    matrix.size = size * size
    for entry, terms in sorted(entries.items()):
        builder.emit(f"{Slot(matrix, entry).value} = {builder.lanes(sympy.Add(*terms))}", "lanes")
    return function.render(builder.pieces())

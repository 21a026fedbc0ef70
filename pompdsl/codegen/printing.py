"""sympy expressions as code, with each part moved to where it is computed least often."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from enum import IntFlag

import sympy

from pompdsl.codegen.lowering import OrElse, SplineWeight, lowered
from pompdsl.codegen.rolling import FEWEST_ROLLED, hole, holes_of, shape_of
from pompdsl.codegen.storage import Slot
from pompdsl.language import functions as f


class Varies(IntFlag):
    NEVER = 0
    BY_PARTICLE = 1
    BY_STEP = 2
    FREELY = 3


_FUNCTIONS = {
    f.Exp: "exp",
    f.Log: "log",
    f.Log1p: "log1p",
    f.Expm1: "expm1",
    f.Sqrt: "sqrt",
    f.Abs: "abs",
    f.Sin: "sin",
    f.Cos: "cos",
    f.Tanh: "tanh",
    f.Logit: "logit",
    f.Expit: "expit",
    f.Min: "minimum",
    f.Max: "maximum",
    f.Floor: "floor",
    f.Ceil: "ceil",
    f.Round: "rint",
    f.Mod: "modulo",
    SplineWeight: "spline_weight",
    OrElse: "or_else",
}
_COMPARISONS = {f.Less: "<", f.LessEqual: "<=", f.Equal: "=="}
_ONE_SLOT = re.compile(r"\w+\[[^][]*\]")
_LONGEST_EXPRESSION = 600  # characters; longer ones are cut up, since Python's compiler recurses on them


class Printer(ABC):
    def __init__(self) -> None:
        self._variation: dict[sympy.Expr, Varies] = {}
        self._hoisted: dict[sympy.Expr, Slot] = {}
        self._simplest: dict[sympy.Expr, sympy.Expr] = {}

    @abstractmethod
    def reference(self, symbol: sympy.Symbol) -> tuple[str, Varies]:
        """The code for a symbol's value, which is defined first if need be."""

    @abstractmethod
    def keep_part(self, text: str, varies: Varies, role: str = "part") -> Slot:
        """Compute part of an expression in a piece of its own."""

    @abstractmethod
    def keep_sum(self, terms: list[str], varies: Varies) -> Slot:
        """Add like terms in a loop."""

    def expand(self, node: sympy.Expr) -> sympy.Expr:
        """The node in terms that can be printed."""
        return lowered(node)

    def simplest(self, node: sympy.Expr) -> sympy.Expr:
        if not node.is_Function:
            return node
        if node not in self._simplest:
            simpler = self.expand(node)
            self._simplest[node] = node if simpler == node else self.simplest(simpler)
        return self._simplest[node]

    def varies(self, node: sympy.Expr) -> Varies:
        if node not in self._variation:
            simpler = self.simplest(node)
            found = self.reference(simpler)[1] if simpler.is_Symbol else Varies.NEVER
            for argument in simpler.args:
                found |= self.varies(argument)
            self._variation[node] = found
        return self._variation[node]

    def code(self, node: sympy.Expr, within: Varies) -> str:
        """For use in a piece that varies as `within` does."""
        node = self.simplest(node)
        if node.is_Number:
            return hole(float(node))
        if node.is_Symbol:
            return self.reference(node)[0]
        varies = self.varies(node)
        if node not in self._hoisted:
            text = self._spell(node, varies)
            if varies == within and len(text) < _LONGEST_EXPRESSION:
                return text
            role = {Varies.NEVER: "fixed", Varies.BY_STEP: "timed"}.get(varies, "part")
            self._hoisted[node] = self.keep_part(text, varies, role)
        return self._hoisted[node].value

    def test(self, node: sympy.Expr, within: Varies) -> str:
        """The node as true or false, in brackets."""
        node = self.simplest(node)
        if isinstance(node, f.TESTS) and self.varies(node) == within:
            if isinstance(node, f.Not):
                return f"(~{self.test(node.args[0], within)})"
            if isinstance(node, f.And | f.Or):
                left, right = (self.test(argument, within) for argument in node.args)
                if len(left + right) > _LONGEST_EXPRESSION:
                    left = f"({self.keep_part(f'where({left}, 1.0, 0.0)', within).value} != 0.0)"
                return f"({left} {'&' if isinstance(node, f.And) else '|'} {right})"
            left, right = (self.code(argument, within) for argument in node.args)
            return f"({left} {_COMPARISONS[node.func]} {right})"
        return f"({self.code(node, within)} != 0.0)"

    def _spell(self, node: sympy.Expr, varies: Varies) -> str:
        if node.is_Add:
            return self._sum(node, varies)
        if node.is_Mul or (node.is_Pow and node.exp.is_Number and node.exp.is_negative):
            return self._product(node, varies)
        if isinstance(node, f.TESTS):
            return f"where({self.test(node, varies)}, 1.0, 0.0)"
        if isinstance(node, f.Choose):
            yes, no = (self.code(argument, varies) for argument in node.args[1:])
            return f"where({self.test(node.args[0], varies)}, {yes}, {no})"
        arguments = [self.code(argument, varies) for argument in node.args]
        if not node.is_Pow:
            return f"{_FUNCTIONS[node.func]}({', '.join(arguments)})"
        if node.exp.is_Integer and 1 <= node.exp <= 8:
            return f"whole_power({arguments[0]}, {int(node.exp)})"
        if node.exp.is_Number and float(node.exp) == 0.5:
            return f"sqrt({arguments[0]})"
        return f"power({', '.join(arguments)})"

    def _gathered(self, parts: list[sympy.Expr], join: type[sympy.Expr], varies: Varies) -> list[sympy.Expr]:
        """The parts, with those that vary less than the whole joined up, so that they are hoisted together."""
        groups: dict[Varies, list[sympy.Expr]] = {}
        for part in parts:
            groups.setdefault(self.varies(part), []).append(part)
        own = groups.pop(varies, [])
        if Varies.NEVER in groups and len(groups) > 1:
            fixed = groups.pop(Varies.NEVER)
            groups[max(groups)] = fixed + groups[max(groups)]
        return [
            group[0] if len(group) == 1 else join(*group, evaluate=False) for group in groups.values()
        ] + own

    def _sum(self, node: sympy.Expr, varies: Varies) -> str:
        alike: dict[tuple[bool, str], list[str]] = {}
        for term in self._gathered(list(node.args), sympy.Add, varies):
            negative = bool(term.as_coeff_Mul()[0].is_negative)
            size = -term if negative else term
            text = self._factor(size, varies) if self.simplest(size).is_Add else self.code(size, varies)
            alike.setdefault((negative, shape_of(text)), []).append(text)
        total = ""
        for (negative, _), texts in sorted(alike.items(), key=lambda item: item[0][0]):
            texts.sort(key=holes_of)
            for text in [self.keep_sum(texts, varies).value] if len(texts) >= FEWEST_ROLLED else texts:
                if len(total) > _LONGEST_EXPRESSION:
                    total = self.keep_part(total, varies).value
                total += ((" - " if negative else " + ") if total else "-" * negative) + text
        return total

    def _product(self, node: sympy.Expr, varies: Varies) -> str:
        """Division comes last and is never turned into multiplication, so that N/N is exactly 1."""
        above, below = f.split_fraction(node)
        sign = "-" if above[:1] == [-1] and len(above) > 1 else ""
        top, bottom = (
            [self._factor(part, varies) for part in self._gathered(parts, sympy.Mul, varies)]
            for parts in (above[len(sign) :], below)
        )
        text = sign + ("*".join(top) or "1.0")
        if bottom:
            text += f"/{bottom[0]}" if len(bottom) == 1 else f"/({'*'.join(bottom)})"
        return text

    def _factor(self, node: sympy.Expr, within: Varies) -> str:
        node = self.simplest(node)
        text = self.code(node, within)
        return f"({text})" if (node.is_Add or node.is_Mul) and not _ONE_SLOT.fullmatch(text) else text

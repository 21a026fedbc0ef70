"""Syntax to sympy, for one pass through a statement's `for`s."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import sympy

from pompdsl.language import functions as f
from pompdsl.language import limits
from pompdsl.language.diagnostics import Span
from pompdsl.language.model import Formula
from pompdsl.language.parsing import syntax as s
from pompdsl.language.parsing.building import refuse_nesting
from pompdsl.language.problems import Abandoned
from pompdsl.language.resolving import arithmetic
from pompdsl.language.resolving.arithmetic import ONE, ZERO
from pompdsl.language.resolving.names import DESCRIPTIONS, Bindings, Cell, Label, Member, Names
from pompdsl.language.resolving.places import Place
from pompdsl.language.resolving.strata import Strata

_NUMBERS = {"pi": sympy.Float(math.pi), "inf": sympy.oo}
_PICKED = ("const", "param", "let")  # the kinds of family that take a computed subscript
_DATE = re.compile(r"[12]\d{3}-[01]\d-[0-3]\d")
_CLOCK = {"t": f.TIME, "dt": f.STEP}
_COMPARISONS: dict[str, Callable[[sympy.Expr, sympy.Expr], sympy.Expr]] = {
    "<": f.Less,
    "<=": f.LessEqual,
    ">": lambda a, b: f.Less(b, a),
    ">=": lambda a, b: f.LessEqual(b, a),
    "==": f.Equal,
    "!=": lambda a, b: f.Not(f.Equal(a, b)),
}

Uses = dict[Member | str, Span]  # a string is "t", "dt", "lag", "delay" or "previous"


@dataclass(frozen=True)
class Site:
    """A formula, the kind of place where it stands, what it uses, and the variable that it defines."""

    formula: Formula
    place: Place
    uses: Uses
    owner: Member | None


class Translator(ABC):
    def __init__(self, names: Names) -> None:
        self.names = names
        self.problems = names.problems
        self.strata = Strata(names, self.fixed)
        self.sites: list[Site] = []
        self.lags: list[tuple[Member, int, Span]] = []
        self.delayed: list[tuple[Member, Span]] = []
        self.breaks: list[tuple[Formula, ...]] = []
        self._uses: Uses = {}
        self._depth = 0
        self.fixing: str | None = None

    def formula(
        self, node: s.Expression, bindings: Bindings, place: Place, owner: Member | None = None
    ) -> Formula:
        return self._placed(lambda: [self.value(node, bindings)], node.span, place, owner)[0]

    def formulas(
        self, node: s.Expression, bindings: Bindings, place: Place, owner: Member | None = None
    ) -> list[Formula]:
        """Those of a list or a family; none for anything else."""
        return self._placed(lambda: self.several(node, bindings) or [], node.span, place, owner)

    def _placed(
        self, translate: Callable[[], list[sympy.Expr]], span: Span, place: Place, owner: Member | None
    ) -> list[Formula]:
        outer, self._uses = self._uses, {}
        try:
            formulas = [Formula(value, span) for value in translate()]
        finally:
            # A formula within another, such as a delay, is used by that one too.
            uses, self._uses = self._uses, (self._uses | outer if self._depth else {})
        if any(arithmetic.depth(formula.expr) > limits.EXPRESSION_DEPTH for formula in formulas):
            message = f"written out, this expression is more than {limits.EXPRESSION_DEPTH} levels deep"
            self.problems.add("too-deep", span, message, "Give some of its parts names with `let`.")
        if uses and formulas:
            self.sites.append(Site(formulas[0], place, uses, owner))
        return formulas

    def optional(self, node: s.Expression | None, bindings: Bindings, place: Place) -> Formula | None:
        return self.formula(node, bindings, place) if node else None

    def fixed(self, node: s.Expression, bindings: Bindings, what: str) -> sympy.Expr:
        """The number that an expression of numbers and index variables comes to."""
        outer, self.fixing = self.fixing, what
        try:
            value = self.value(node, bindings)
        finally:
            self.fixing = outer
        if not value.is_Number:
            raise Abandoned
        return value

    def use(self, used: Member | str, span: Span) -> None:
        if self.fixing:
            if isinstance(used, Member):
                what = f"`{used.family}` is {DESCRIPTIONS[used.kind]}, whose value is only settled in a run"
            else:
                what = f"`{used}` changes during a run"
            hint = "Write the number itself."
            if used == "t":
                hint = "A state's name alone is its present value, and `lag(X, 1)` is the one a step before."
            message = f"{self.fixing} must be known when the model is read, but {what}"
            self.problems.abandon("not-fixed", span, message, hint)
        self._uses.setdefault(used, span)

    def symbol(self, member: Member, span: Span) -> sympy.Expr:
        if member.kind == "observation":
            if member.family in self.names.doubtful:
                raise Abandoned
            self.problems.abandon(
                "wrong-kind",
                span,
                f"`{member.name}` is an observation, so the model cannot use its present value",
                f"For the latest observed value, write `previous({member.name}, 0)`.",
            )
        self.use(member, span)
        return member.symbol

    def value(self, node: s.Expression, bindings: Bindings) -> sympy.Expr:
        self.strata.spend(1, node.span)
        self._depth += 1
        try:
            if self._depth > limits.NESTING + limits.NESTING // 2:  # functions are written out within it
                refuse_nesting(self.problems, node.span)
            return self._value(node, bindings)
        except arithmetic.Undefined as reason:
            when = ", ".join(f"{variable} = {label}" for variable, label in bindings.items())
            message = f"this is undefined{f' when {when}' if when else ''}: {reason}"
            self.problems.add("undefined-value", node.span, message, "Check the numbers in it.")
        except Abandoned:
            pass
        finally:
            self._depth -= 1
        return sympy.Dummy()  # stands in, so that the rest of the expression can still be checked

    def _value(self, node: s.Expression, bindings: Bindings) -> sympy.Expr:
        match node:
            case s.Reference():
                return self.reference(node, bindings)
            case s.Number():
                if math.isinf(value := float(node.text)):
                    raise arithmetic.Undefined("it is too large for a number")
                return f.number(value)
            case s.Chain():
                return self._chain(node, bindings)
            case s.Group():
                return self.value(node.inner, bindings)
            case s.Power():
                return arithmetic.power(self.value(node.base, bindings), self.value(node.exponent, bindings))
            case s.Unary():
                operand = self.value(node.operand, bindings)
                if node.operator == "not":
                    return f.Not(operand)
                return arithmetic.negate(operand) if node.operator == "-" else operand
            case s.Conditional():
                test = self.value(node.test, bindings)
                if test.is_Number:
                    return self.value(node.no if test == 0 else node.yes, bindings)
                return f.Choose(test, self.value(node.yes, bindings), self.value(node.no, bindings))
            case s.Call():
                return self.call(node, bindings)
            case s.Text():
                hint = "Leave out the quotes. A name with spaces or signs in it goes in backticks."
                if _DATE.fullmatch(node.value):
                    hint = f'For that date on the time axis, write `date("{node.value}")`.'
                self.problems.abandon("wrong-kind", node.span, "this is text, but a number is needed", hint)
        self.problems.abandon(
            "wrong-shape",
            node.span,
            "a single value is needed here, but this stands for several",
            "A list gives the values of a name with an index, like `const N[age] = [2000, 8000]`.",
        )

    @abstractmethod
    def call(self, node: s.Call, bindings: Bindings) -> sympy.Expr: ...

    def several(
        self, node: s.Expression, bindings: Bindings, most_axes: int = limits.SUBSCRIPTS
    ) -> list[sympy.Expr] | None:
        """The values of a `for`, a list or a whole family; None for anything else."""
        if isinstance(node, s.Generator):
            return [self.value(node.body, each) for each in self.strata.expand(node.loops, bindings, node)]
        if isinstance(node, s.List):
            return [self.value(item, bindings) for item in node.items]
        if not isinstance(node, s.Reference) or self.is_built_in(node, bindings):
            return None
        if node.subscripts:
            cells = self.strata.cells(node, bindings) if self._spans_an_index(node, bindings) else []
            if not cells or len(cells[0].shape) > most_axes:
                return None
            family = self.strata.family(node, "value")
            return [self.symbol(self.strata.find(family, node, c.labels, bindings), node.span) for c in cells]
        family = self.strata.family(node, "value")
        if node.name in self.names.doubtful:
            raise Abandoned
        if not 1 <= len(family.first.subscripts) <= most_axes:
            return None
        if not family.members:
            self.value(node, bindings)  # says why a family cannot be used this early
            raise Abandoned
        self.strata.spend(len(family.members), node.span)
        return [self.symbol(member, node.span) for member in family.members.values()]

    def _spans_an_index(self, node: s.Reference, bindings: Bindings) -> bool:
        return any(self.strata.axis(part, bindings) is not None for part in node.subscripts)

    def is_built_in(self, node: s.Reference, bindings: Bindings) -> bool:
        return node.name in (*bindings, *_CLOCK) or (node.name in _NUMBERS and not node.quoted)

    def reference(self, node: s.Reference, bindings: Bindings) -> sympy.Expr:
        name = node.name
        if not node.subscripts:
            if isinstance(label := bindings.get(name), int):
                self._warn_if_hiding(node)
                return sympy.Integer(label)
            if label is not None:
                self.problems.abandon(
                    "wrong-kind",
                    node.span,
                    f"`{name}` stands for a label, such as `{label}`, which is not a number",
                    "Use it as a subscript, or compare it with `==` or `!=`.",
                )
            if name in _CLOCK:
                self.use(name, node.span)
                return _CLOCK[name]
            if name in _NUMBERS and not node.quoted:
                return _NUMBERS[name]
        if self.fixing and (family := self.names.families.get(name)):
            self.use(Member(name, family.kind, Cell((), (), ()), node, bindings), node.span)
        return self._subscripted(node, bindings, [])

    def _subscripted(self, node: s.Reference, bindings: Bindings, labels: list[Label]) -> sympy.Expr:
        """The member that the subscripts choose, of which the first are settled as `labels`."""
        family = self.strata.family(node, "value")
        if len(labels) == len(node.subscripts):
            return self.symbol(self.strata.find(family, node, labels, bindings), node.span)
        part = node.subscripts[len(labels)]
        fits = len(node.subscripts) == len(family.first.subscripts) and family.kind in _PICKED
        if not (fits and self._is_computed(part, bindings)):
            return self._subscripted(node, bindings, [*labels, self.strata.label(part, bindings)])
        numbers = self.strata.numbering(family, node, labels)
        subscript = self.value(part, bindings)
        if isinstance(subscript, f.Weekday) and not (numbers[0] <= 1 and numbers[-1] >= 7):
            message = f"`weekday` runs from 1 to 7, but `{node.name}` from {numbers[0]} to {numbers[-1]}"
            hint = f"Declare it as `{node.name}[1 to 7]`, with Monday first."
            self.problems.abandon("bad-subscript", node.span, message, hint, [family.first.span])
        if subscript.is_Number:
            label = int(subscript) if subscript.is_Integer else str(subscript)
            return self._subscripted(node, bindings, [*labels, label])
        self.strata.spend(len(numbers), node.span)
        values = [self._subscripted(node, bindings, [*labels, number]) for number in numbers]
        return f.Pick(subscript, sympy.Integer(numbers[0]), *values)

    def _is_computed(self, subscript: s.Expression, bindings: Bindings) -> bool:
        if isinstance(subscript, s.Range) or (
            isinstance(subscript, s.Reference) and subscript.name in self.names.labels
        ):
            return False
        return any(
            isinstance(node, s.Call)
            or (isinstance(node, s.Reference) and node.name not in bindings and self.is_variable(node))
            for node in s.walk(subscript)
        )

    def is_variable(self, node: s.Reference) -> bool:
        return node.name == "t" or node.name in self.names.families

    def _warn_if_hiding(self, node: s.Reference) -> None:
        family = self.names.families.get(node.name)
        if family and not family.first.subscripts and not self.fixing:
            self.problems.warn(
                "hidden-name",
                node.span,
                f"`{node.name}` is the variable of the `for` here, but is also {DESCRIPTIONS[family.kind]}",
                "Give the variable of the `for` another name.",
                [family.first.span],
            )

    def _chain(self, node: s.Chain, bindings: Bindings) -> sympy.Expr:
        if node.kind == "comparison":
            return _join(f.And, self._comparisons(node, bindings))
        if node.operators == ("-", "-") and _DATE.fullmatch(text := self.problems.source.quote(node.span)):
            message = f"`{text}` is read as a subtraction, not as a date"
            self.problems.warn("bare-date", node.span, message, f'Write `date("{text}")`.')
        values = (self.value(operand, bindings) for operand in node.operands)
        if node.kind in ("conjunction", "disjunction"):
            return _join(f.And if node.kind == "conjunction" else f.Or, values)
        parts = [next(values)]
        if node.operators.count("%") > limits.REMAINDERS:
            message = f"this takes more than {limits.REMAINDERS} remainders in a row"
            self.problems.abandon("too-deep", node.span, message, "Give some of its parts names with `let`.")
        for operator, value in zip(node.operators, values, strict=True):
            if operator == "%":
                if value == 0:
                    raise arithmetic.Undefined("it divides by zero")
                parts = [arithmetic.apply(f.Mod, arithmetic.multiply(parts), value)]
            elif operator in "+*":
                parts.append(value)
            else:
                parts.append(arithmetic.negate(value) if operator == "-" else arithmetic.invert(value))
        return arithmetic.add(parts) if node.kind == "sum" else arithmetic.multiply(parts)

    def _comparisons(self, node: s.Chain, bindings: Bindings) -> Iterator[sympy.Expr]:
        if any(self._is_label(operand, bindings) for operand in node.operands):
            if not {"==", "!="}.issuperset(node.operators):
                hint = "Compare them with `==` or `!=`, or number the index: `index age = 1 to 16`."
                self.problems.abandon("wrong-kind", node.span, "labels have no order", hint)
            labels: list[Label] = [self.strata.label(operand, bindings) for operand in node.operands]
            for operator, one, other in zip(node.operators, labels, labels[1:], strict=False):
                yield ONE if (str(one) == str(other)) == (operator == "==") else ZERO
            return
        left = self.value(node.operands[0], bindings)
        repeated = 0  # an operand in the middle is written out twice
        for operator, operand in zip(node.operators, node.operands[1:], strict=True):
            self.strata.spend(repeated, node.span)
            before = self.strata.terms
            right = self.value(operand, bindings)
            repeated = self.strata.terms - before
            yield _COMPARISONS[operator](left, right)
            left = right

    def _is_label(self, node: s.Expression, bindings: Bindings) -> bool:
        if not isinstance(node, s.Reference) or node.subscripts:
            return isinstance(node, s.Text) and node.value in self.names.labels
        if node.name in bindings:
            return isinstance(bindings[node.name], str)
        return (
            node.name in self.names.labels
            and node.name not in (*_CLOCK, *_NUMBERS)
            and node.name not in self.names.families
        )


def _join(function: type[f.Operation], values: Iterable[sympy.Expr]) -> sympy.Expr:
    """`And` or `Or` of the values, taking none after one that settles the answer."""
    settled, neutral = (ZERO, ONE) if function is f.And else (ONE, ZERO)
    open_tests = []
    for value in values:
        if not value.is_Number:
            open_tests.append(value)
        elif (value == 0) == (settled == 0):
            return settled
    if not open_tests:
        return neutral
    joined = arithmetic.nest(function, open_tests)
    return joined if isinstance(joined, f.TESTS) else f.Not(f.Equal(joined, ZERO))

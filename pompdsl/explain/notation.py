"""A model's names and expressions as mathematics, from the syntax tree, so that strata stay as written."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

import sympy

from pompdsl.explain import typeset as ts
from pompdsl.explain.typeset import Math
from pompdsl.language import functions as f
from pompdsl.language.delays import WEIBULL
from pompdsl.language.diagnostics import WHOLE_MODEL
from pompdsl.language.distributions import DISTRIBUTIONS, SHARING, ZERO_INFLATED
from pompdsl.language.model import ResolvedModel
from pompdsl.language.parsing import syntax as s

Bound = Mapping[str, Math]  # what stands for each variable of a `for`

_LETTERS = {name: letter for letter, name in ts.GREEK.items()} | {"epsilon": "ε", "eps": "ε"}
_LETTERS |= {"Beta": "β", "Alpha": "α", "Rho": "ρ", "Mu": "μ"}  # their capitals would look Latin
_HEAD = "|".join([*sorted(_LETTERS, key=len, reverse=True), r"[^\W\d_]"])
_SPLIT = re.compile(rf"({_HEAD})(?:_(\w+)|(\d+(?:_\w+)?)|(?<=[a-z]{{2}})([A-Z]\w*))?")
_WORD = re.compile(r"\\mathrm\{[^}]*\}")
_CHOICE, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _POWER, _ATOM = range(9)
_LEVELS = {"disjunction": _OR, "conjunction": _AND, "comparison": _COMPARE, "sum": _SUM, "product": _PRODUCT}
_WIDEST_CALL = 80  # letters
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_SIGNATURES = {
    "lag": ("state", "steps"),
    "previous": ("observation", "default"),
    "periodic_spline": ("x", "coefficients", "period"),
    "spline": ("t", "coefficients", "a", "b"),
    "piecewise": ("t", "times", "values"),
}
_LAWS = {**DISTRIBUTIONS, **SHARING, ZERO_INFLATED.name: ZERO_INFLATED, WEIBULL.name: WEIBULL}
TIME, STEP = ts.word("t"), ts.row(ts.word("Δ"), ts.word("t"))


def reference(name: str, *subscripts: s.Expression) -> s.Reference:
    return s.Reference(WHOLE_MODEL, name, subscripts)


def product(*factors: s.Expression) -> s.Chain:
    return s.Chain(WHOLE_MODEL, "product", factors, ("*",) * (len(factors) - 1))


def ungrouped(node: s.Expression) -> s.Expression:
    return ungrouped(node.inner) if isinstance(node, s.Group) else node


def from_sympy(expression: sympy.Expr, nodes: Mapping[sympy.Expr, s.Expression]) -> s.Expression:
    """`nodes` stand for the symbols that are not plain names."""
    here = WHOLE_MODEL
    if expression in nodes:
        return nodes[expression]
    if expression.is_Symbol:
        return reference(expression.name)
    if expression.as_coeff_Mul()[0].is_negative:
        return s.Unary(here, "-", from_sympy(-expression, nodes))
    above, below = f.split_fraction(expression)
    if expression.is_Mul or below:
        above.sort(key=lambda factor: (not factor.is_Number, str(factor)[0].isupper()))
        factors = [from_sympy(factor, nodes) for factor in (above or [sympy.S.One]) + below]
        return s.Chain(here, "product", tuple(factors), ("*",) * (len(above) - 1) + ("/",) * len(below))
    if expression.is_Number:
        return s.Number(here, f"{float(expression):.10g}") if expression.is_finite else reference("inf")
    if expression.is_Add:
        terms = sorted(
            ((t.as_coeff_Mul()[0].is_negative, t) for t in expression.args), key=lambda t: bool(t[0])
        )
        operands = [
            from_sympy(-term if minus and k else term, nodes) for k, (minus, term) in enumerate(terms)
        ]
        return s.Chain(here, "sum", tuple(operands), tuple("-" if minus else "+" for minus, _ in terms[1:]))
    parts = tuple(from_sympy(argument, nodes) for argument in expression.args)
    if expression.is_Pow:
        return s.Power(here, *parts)
    if isinstance(expression, f.Choose):
        return s.Conditional(here, parts[1], parts[0], parts[2])
    if comparison := {f.Less: "<", f.LessEqual: "<=", f.Equal: "=="}.get(type(expression)):
        return s.Chain(here, "comparison", parts, (comparison,))
    name = (
        "periodic_spline" if isinstance(expression, f.PeriodicSpline) else type(expression).__name__.lower()
    )
    parts = (parts[0], s.List(here, parts[2:]), parts[1]) if name == "periodic_spline" else parts
    return s.Call(here, s.Text(here, name), tuple(s.Argument(here, None, part) for part in parts))


def arguments_of(call: s.Call) -> dict[str, s.Expression]:
    """A distribution's arguments by name."""
    named = {argument.name for argument in call.arguments if argument.name}
    form = next(form for form in _LAWS[call.name.value].forms if named <= set(form))
    unnamed = iter(name for name in form if name not in named)
    return {argument.name or next(unnamed): argument.value for argument in call.arguments}


def mean_of(call: s.Call) -> s.Expression:
    given, here = arguments_of(call), WHOLE_MODEL
    if isinstance(inner := given.get("distribution"), s.Call):
        return product(s.Chain(here, "sum", (s.Number(here, "1"), given["p"]), ("-",)), mean_of(inner))
    if call.name.value in SHARING:
        total = s.Call(here, s.Text(here, "sum"), (s.Argument(here, None, given["p"]),))
        return s.Chain(here, "product", (given["n"], given["p"], total), ("*", "/"))
    nodes = {sympy.Symbol(name): value for name, value in given.items()}
    mean = DISTRIBUTIONS[call.name.value].mean({symbol.name: symbol for symbol in nodes})
    return from_sympy(mean, nodes)


def _split(name: str) -> tuple[str, tuple[str, ...]]:
    """`mu_I` is μ with the subscript I."""
    if not (found := _SPLIT.fullmatch(unicodedata.normalize("NFKC", name))):
        return name, ()
    parts = (found[2] or found[3] or found[4] or "").split("_")
    return _LETTERS.get(found[1], found[1]), tuple(_LETTERS.get(part, part) for part in parts if part)


class Notation:
    def __init__(self, model: ResolvedModel) -> None:
        self._families = families = {each.family: bool(each.labels) for each in model.variables.values()}
        self._functions = {
            function.name.value: [argument.value for argument in function.arguments]
            for statement in model.statements
            if isinstance(statement, s.Declarations)
            for function in statement.functions
        }
        self._covariates = {each.family for each in model.covariates}
        stepped = {term.args[0] for term in model.terms(f.Lag)}
        self._counts = {each.family for each in model.counts} | {
            model.variables[symbol].family for symbol in model.count_lags.keys() - stepped
        }
        self._has_script_r = "R0" in families and all(state.family != "R0" for state in model.states)
        looks = {name: _split(name) for name in families if not (name == "R0" and self._has_script_r)}
        clashes = Counter(looks.values())
        stratified = {looks[name] for name in looks if families[name]}
        # Two names must never look alike: those that would are spelt as they were written.
        self._looks = {
            name: look if clashes[look] == 1 and not (look[1] and (look[0], ()) in stratified) else (name, ())
            for name, look in looks.items()
        }

    def name(self, name: str, subscripts: Sequence[Math] = ()) -> Math:
        head, parts = self._looks.get(name) or _split(name)
        base = ts.SCRIPT_R if name == "R0" and self._has_script_r else ts.word(head)
        below = [*map(ts.word, parts), *subscripts]
        return ts.subscript(base, ts.joined(ts.COMMA, below)) if below else base

    def bind(self, loops: Sequence[s.Loop], bound: Bound) -> dict[str, Math]:
        result = dict(bound)
        for loop in loops:
            if loop.variable not in result:
                result[loop.variable] = fresh(loop.variable, result)
        return result

    def domain(self, node: s.Expression, bound: Bound) -> Math:
        if isinstance(node, s.List):
            return ts.fenced(ts.joined(ts.COMMA, [self.label(item, bound) for item in node.items]), "{}")
        return ts.fenced(self(node, bound), "{}") if isinstance(node, s.Range) else self.label(node, bound)

    def ranges(self, loops: Sequence[s.Loop], bound: Bound) -> Math:
        parts = []
        for loop in loops:
            parts.append(ts.row(bound[loop.variable], ts.sign("in"), self.domain(loop.domain, bound)))
            parts += [self.test(loop.condition, bound)] if loop.condition else []
        return ts.joined(ts.row(ts.COMMA, ts.THIN), parts)

    def over(self, operator: Math, loops: Sequence[s.Loop], bound: Bound) -> Math:
        parts = []
        for loop in loops:
            if isinstance(loop.domain, s.Range) and not loop.condition and operator == ts.SUM:
                first = ts.row(bound[loop.variable], ts.prefix("="), self(loop.domain.first, bound))
                parts.append(ts.under(operator, first, self(loop.domain.last, bound)))
            else:
                parts.append(ts.under(operator, self.ranges([loop], bound)))
        return ts.row(*parts)

    def label(self, node: s.Expression, bound: Bound) -> Math:
        if isinstance(node, s.Reference) and not node.subscripts and node.name not in bound:
            return ts.word(node.name)
        return self(node, bound)

    def __call__(self, node: s.Expression, bound: Bound, level: int = _CHOICE) -> Math:
        """As a number, in brackets if it binds less tightly than `level`."""
        if _is_test(node):
            return ts.row(ts.ONE, ts.fenced(self.test(node, bound), "[]"))
        math, binding = self._written(ungrouped(node), bound)
        return ts.fenced(math) if binding < level else math

    def factor(self, node: s.Expression, bound: Bound) -> Math:
        return self(node, bound, _PRODUCT)

    def test(self, node: s.Expression, bound: Bound, level: int = _CHOICE) -> Math:
        math, binding = self._written(ungrouped(node), bound)
        return ts.fenced(math) if binding < level else math

    def pieces(self, node: s.Expression, bound: Bound, *, as_test: bool = False) -> list[Math]:
        """The expression, cut where a line may break."""
        node = ungrouped(node)
        if isinstance(node, s.Chain) and (node.kind == "sum" or (as_test and node.kind.endswith("junction"))):
            return self._links(node, bound)
        if isinstance(node, s.List) and len(node.items) > 10:
            return self.listed(node.items, bound)
        if self._is_law(node) and isinstance(node, s.Call) and self(node, bound).width > _WIDEST_CALL:
            return self._long_call(node, bound)
        return [self.test(node, bound) if as_test else self(node, bound)]

    def _is_law(self, node: s.Expression) -> bool:
        return isinstance(node, s.Call) and node.name.value in _LAWS.keys() - self._functions.keys()

    def _long_call(self, law: s.Call, bound: Bound) -> list[Math]:
        parts = [ts.row(ts.word(law.name.value), ts.prefix("("))]
        for place, (key, value) in enumerate(arguments_of(law).items()):
            first, *rest = self.pieces(value, bound)
            named = first if self._is_law(value) else ts.row(ts.word(key), ts.sign("="), first)
            parts[-1] = ts.row(parts[-1], *([ts.COMMA, ts.THIN] if place else [named]))
            parts += [named] * bool(place) + rest
        return [*parts[:-1], ts.row(parts[-1], ts.prefix(")"))]

    def listed(self, items: Sequence[s.Expression], bound: Bound) -> list[Math]:
        return [ts.row(self(item, bound), ts.COMMA, ts.THIN) for item in items[:-1]] + [
            self(items[-1], bound)
        ]

    def _links(self, node: s.Chain, bound: Bound) -> list[Math]:
        level, is_logic = _LEVELS[node.kind] + 1, node.kind.endswith("junction")
        write = self.test if is_logic else self._compared if node.kind == "comparison" else self
        first = write(node.operands[0], bound, level - (node.kind == "sum"))
        return [first] + [
            ts.row(ts.text(f" {operator} ") if is_logic else ts.sign(operator), write(operand, bound, level))
            for operator, operand in zip(node.operators, node.operands[1:], strict=True)
        ]

    def _compared(self, node: s.Expression, bound: Bound, level: int) -> Math:
        inner = ungrouped(node)
        is_remainder = isinstance(inner, s.Chain) and inner.operators[-1] == "%"
        return self(node, bound, _CHOICE if is_remainder else level)

    def _written(self, node: s.Expression, bound: Bound) -> tuple[Math, int]:
        match node:
            case s.Number(text=written):
                return ts.number(written), _PRODUCT if "e" in written.lower() else _ATOM
            case s.Text(value=words):
                return ts.word(words), _ATOM
            case s.Reference(name=name, subscripts=subscripts):
                if name in bound and not subscripts:
                    return bound[name], _SUM if "<mo form" in bound[name].xml.split("<msu")[0] else _ATOM
                if name not in self._families and name in ("dt", "inf"):
                    return (STEP, _POWER) if name == "dt" else (ts.INFINITY, _ATOM)
                return self.name(name, [self.label(each, bound) for each in subscripts]), _ATOM
            case s.Lookup(table=table):
                return ts.text(f"the values in {table.file.value if table.file else 'the data'}"), _ATOM
            case s.Range(first=first, last=last):
                return ts.joined(ts.COMMA, [self(first, bound), ts.DOTS, self(last, bound)]), _CHOICE
            case s.List(items=items):
                rows = [item.items for item in items if isinstance(item, s.List)]
                if len(rows) == len(items) <= 30 and max(map(len, rows)) <= 10:
                    return ts.matrix([[self(cell, bound) for cell in cells] for cells in rows]), _ATOM
                return ts.fenced(ts.row(*self.listed(items, bound))), _ATOM
            case s.Unary(operator="not", operand=operand):
                return ts.row(ts.text("not "), self.test(operand, bound, _SUM)), _NOT
            case s.Unary(operator=operator, operand=operand):
                return ts.row(ts.prefix(operator), self(operand, bound, _PRODUCT)), _SUM
            case s.Power(base=base, exponent=exponent):
                return ts.power(self(base, bound, _ATOM), self(exponent, bound)), _POWER
            case s.Chain(kind="product"):
                return self._product(node, bound)
            case s.Chain(kind=kind):
                return ts.row(*self._links(node, bound)), _LEVELS[kind]
            case s.Conditional():
                branches, rest = [], ungrouped(node)
                while isinstance(rest, s.Conditional):
                    branches.append(
                        [self(rest.yes, bound), ts.row(ts.text("if "), self.test(rest.test, bound))]
                    )
                    rest = ungrouped(rest.no)
                return ts.cases([*branches, [self(rest, bound), ts.text("otherwise")]]), _CHOICE
            case s.Generator(body=body, loops=loops):
                inner = self.bind(loops, bound)
                return ts.subscript(ts.fenced(self(body, inner)), self.ranges(loops, inner)), _ATOM
        assert isinstance(node, s.Call)
        return self._call(node, bound)

    def _product(self, node: s.Chain, bound: Bound) -> tuple[Math, int]:
        operands, operators = node.operands, node.operators
        if "%" in operators:
            cut = len(operators) - operators[::-1].index("%")
            if cut < len(operators):
                remainder = s.Chain(node.span, "product", operands[: cut + 1], operators[:cut])
                return self._product(
                    s.Chain(node.span, "product", (remainder, *operands[cut + 1 :]), operators[cut:]), bound
                )
            left = (
                s.Chain(node.span, "product", operands[:cut], operators[: cut - 1])
                if cut > 1
                else operands[0]
            )
            return ts.row(
                self(left, bound, _POWER), ts.sign("%"), self(operands[-1], bound, _POWER)
            ), _COMPARE
        first = operands[0]
        if isinstance(first, s.Unary) and first.operator == "-":
            rest = s.Chain(node.span, "product", (first.operand, *operands[1:]), operators)
            return ts.row(ts.prefix("-"), self(rest, bound, _PRODUCT)), _SUM
        pairs = list(zip(("*", *operators), operands, strict=True))
        above, below = ([operand for sign, operand in pairs if sign == wanted] for wanted in "*/")
        if not below:
            return self._factors(above, bound), _PRODUCT
        return ts.fraction(self._factors(above, bound), self._factors(below, bound)), _PRODUCT

    def _factors(self, nodes: Sequence[s.Expression], bound: Bound) -> Math:
        if len(nodes) == 1:
            return self(nodes[0], bound)
        parts: list[Math] = []
        for place, node in enumerate(nodes):
            factor = self(node, bound, _PRODUCT)
            if place < len(nodes) - 1 and _ends_in_sum(node):
                factor = ts.fenced(factor)
            # Side by side, two words would read as one, and so would a factor and a number.
            words = parts and _WORD.fullmatch(parts[-1].tex) and _WORD.match(factor.tex)
            is_number = re.match(r"(\\frac\{)?[\d.]", factor.tex)
            parts += [ts.sign("·") if words or is_number else ts.THIN, factor]
        return ts.row(*parts[1:])

    def _call(self, node: s.Call, bound: Bound) -> tuple[Math, int]:
        name, values = node.name.value, [argument.value for argument in node.arguments]
        if name in self._functions:
            given = {
                a.name or key: a.value for a, key in zip(node.arguments, self._functions[name], strict=False)
            }
            return self.applied(name, [self(given[key], bound) for key in self._functions[name]]), _ATOM
        if name in _LAWS:
            shown = [
                ts.row(ts.word(key), ts.sign("="), self(value, bound))
                if (len(values) > 1 and key != "distribution") or name == "Exponential"
                else self(value, bound)
                for key, value in arguments_of(node).items()
            ]
            return ts.row(ts.word(name), ts.fenced(ts.joined(ts.row(ts.COMMA, ts.THIN), shown))), _ATOM
        if name in ("sum", "min", "max") and len(values) == 1:
            operator, (only,) = ts.SUM if name == "sum" else ts.word(name), values
            if isinstance(only, s.Generator):
                inner = self.bind(only.loops, bound)
                return ts.row(self.over(operator, only.loops, inner), self.factor(only.body, inner)), _PRODUCT
            if isinstance(only, s.List) and name == "sum" and only.items:
                return ts.joined(ts.sign("+"), [self.factor(item, bound) for item in only.items]), _SUM
            if isinstance(only, s.Reference):
                index = fresh("i", bound)
                return ts.row(ts.under(operator, index), self.name(only.name, [index])), _PRODUCT
        if signature := _SIGNATURES.get(name):
            given = {a.name or key: a.value for a, key in zip(node.arguments, signature, strict=True)}
            values = [given[key] for key in signature]
        if name == "piecewise" and isinstance(values[1], s.List) and isinstance(values[2], s.List):
            tests = [
                ts.row(ts.text("if "), self(values[0], bound), ts.sign("<"), self(x, bound))
                for x in values[1].items
            ]
            branches = zip(values[2].items, [*tests, ts.text("otherwise")], strict=False)
            return ts.cases([[self(value, bound), test] for value, test in branches]), _CHOICE
        if name == "date" and isinstance(values[0], s.Text):
            return ts.fenced(ts.text(values[0].value), "⟨⟩"), _ATOM
        shown = [self(value, bound) for value in values]
        if name in _FENCES:
            return ts.fenced(shown[0], _FENCES[name]), _ATOM
        if name == "sqrt":
            return ts.root(shown[0]), _POWER
        if name == "lag":
            family, back = getattr(ungrouped(values[0]), "name", None), self.factor(values[1], bound)
            if family in self._counts:
                return at_observation(shown[0], back), _ATOM
            if family in self._covariates or family not in bound:
                back = back if family in self._covariates else ts.row(back, ts.THIN, STEP)
                return ts.row(shown[0], ts.fenced(ts.row(TIME, ts.sign("-"), back))), _ATOM
        return self.applied(name, shown), _ATOM

    def applied(self, function: str, arguments: Sequence[Math]) -> Math:
        return ts.row(ts.word(function), ts.fenced(ts.joined(ts.COMMA, arguments)))

    def side(self, terms: Sequence[s.Term], bound: Bound) -> Math:
        """One end of a reaction."""
        shown = [
            ts.row(*[ts.number(str(term.number)), ts.THIN] * (term.number != 1), self(term.state, bound))
            for term in terms
            if not term.state.is_none
        ]
        return ts.joined(ts.sign("+"), shown) if shown else ts.EMPTY


def at_observation(count: Math, back: Math) -> Math:
    """The count at an earlier observation."""
    return ts.row(count, ts.fenced(ts.subscript(TIME, ts.row(ts.word("n"), ts.prefix("-"), back))))


def fresh(letter: str, bound: Bound) -> Math:
    """The letter, with primes if it is already in use."""
    math = ts.word(letter)
    while math in bound.values():
        math = ts.power(math, ts.PRIME)
    return math


def _is_test(node: s.Expression) -> bool:
    node = ungrouped(node)
    return (isinstance(node, s.Chain) and _LEVELS[node.kind] < _SUM) or (
        isinstance(node, s.Unary) and node.operator == "not"
    )


def _ends_in_sum(node: s.Expression) -> bool:
    """True if a factor written after it would seem to be under its summation sign."""
    node = ungrouped(node)
    if isinstance(node, s.Chain) and set(node.operators) == {"*"}:
        return _ends_in_sum(node.operands[-1])
    return isinstance(node, s.Call) and node.name.value in ("sum", "min", "max") and len(node.arguments) == 1

"""The differential equations of the arrows: one for each family of compartments, with sums over strata."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from pompdsl.explain import typeset as ts
from pompdsl.explain.notation import Notation, fresh, product, reference
from pompdsl.explain.typeset import Math
from pompdsl.language.model import ResolvedModel, State, as_declared
from pompdsl.language.parsing import syntax as s

Term = tuple[str, Math]  # with its sign
_AMOUNT = " amount"  # a bound name that no `for` has


@dataclass(frozen=True)
class Equation:
    """A line may break between the pieces of `right`, the first of which has the relation."""

    left: Math
    right: list[Math]
    note: Math = ts.NOTHING


def derivative(of: Math) -> Math:
    space = ts.THIN if of.tex.startswith((r"\mathrm", r"\text")) else ts.NOTHING
    return ts.fraction(ts.row(ts.DIFFERENTIAL, space, of), ts.row(ts.DIFFERENTIAL, ts.word("t")))


def _stage(of: Math, which: Math) -> Math:
    return ts.power(of, ts.fenced(which))


def arrow_equations(model: ResolvedModel, notation: Notation) -> Iterator[Equation]:
    families: dict[str, list[State]] = {}
    for state in as_declared(model.states):
        if state.rule == "arrows":
            families.setdefault(state.family, []).append(state)
    arrows: dict[str, list[s.Arrow]] = {name: [] for name in families}
    for statement in model.statements:
        for arrow in _as_arrows(statement):
            for name in {end.name for end in (*arrow.route.sources, arrow.route.target) if not end.is_none}:
                arrows.setdefault(name, []).append(arrow)
    staged = {state.family for state in model.states if state.stages > 1}
    for name, members in families.items():
        yield from _Family(model, notation, members, arrows[name], staged).equations()


def _as_arrows(statement: s.Statement) -> Iterator[s.Arrow]:
    """A reaction is an inflow or an outflow for each state that it changes."""
    if isinstance(statement, s.Arrow):
        yield statement
    elif isinstance(statement, s.Reaction):
        changes: Counter[s.Reference] = Counter()
        for sign, terms in ((-1, statement.equation.takes), (1, statement.equation.gives)):
            for term in terms:
                changes[term.state] += sign * term.number
        here, outside = statement.span, reference("none")
        for state, change in changes.items():
            rate = (
                statement.rate
                if abs(change) == 1
                else product(s.Number(here, str(abs(change))), statement.rate)
            )
            route = s.Route(here, (outside,), state) if change > 0 else s.Route(here, (state,), outside)
            if change:
                yield s.Arrow(here, route, rate, total=True, loops=statement.loops)


class _Family:
    def __init__(
        self,
        model: ResolvedModel,
        notation: Notation,
        members: list[State],
        arrows: list[s.Arrow],
        staged: set[str],
    ) -> None:
        self.model, self.notation, self.members = model, notation, members
        self.name, self.arrows, self.staged = members[0].family, arrows, staged
        self.axes = [
            tuple(dict.fromkeys(labels)) for labels in zip(*(each.labels for each in members), strict=True)
        ]
        self.letters: dict[str, Math] = {}
        for axis in range(len(self.axes)):
            self.letters[f" {axis}"] = fresh(self._usual_letter(axis), self.letters)
        self.symbol = notation.name(self.name, list(self.letters.values()))

    def _usual_letter(self, axis: int) -> str:
        for arrow in self.arrows:
            for end in (*arrow.route.sources, arrow.route.target):
                for loop in arrow.loops if end.name == self.name and end.subscripts else ():
                    if end.subscripts[axis] == reference(loop.variable):
                        return loop.variable
        return "i"

    def _ranges(self) -> list[Math]:
        parts = []
        for letter, labels in zip(self.letters.values(), self.axes, strict=True):
            named = [name for name, index in self.model.indexes.items() if index == labels]
            words = [ts.word(label) for label in labels]
            is_run = all(map(str.isdigit, labels)) and int(labels[-1]) - int(labels[0]) == len(labels) - 1
            words = [words[0], ts.DOTS, words[-1]] if is_run and len(words) > 3 else words
            domain = ts.word(named[0]) if named else ts.fenced(ts.joined(ts.COMMA, words), "{}")
            parts.append(ts.row(letter, ts.sign("in"), domain))
        return parts

    def equations(self) -> Iterator[Equation]:
        if self.name not in self.staged:
            yield self._equation(self.symbol, [*self._gains(), *self._losses(self.symbol)])
            return
        j, first = fresh("j", self.letters), _stage(self.symbol, ts.word("1"))
        later, earlier = _stage(self.symbol, j), _stage(self.symbol, ts.row(j, ts.prefix("-"), ts.word("1")))
        sizes = {member.stages for member in self.members}
        last = ts.word(str(max(sizes))) if len(sizes) == 1 else ts.text("last")
        onward = [("+", term) for _, term in self._losses(earlier, only_staged=True)]
        steps = [ts.word("2")] if sizes == {2} else [ts.word("2"), *[ts.DOTS] * (sizes != {3}), last]
        yield self._equation(first, [*self._gains(), *self._losses(first)])
        yield self._equation(
            later, [*onward, *self._losses(later)], ts.row(j, ts.sign("="), ts.joined(ts.COMMA, steps))
        )
        total = ts.row(ts.sign("="), ts.under(ts.SUM, ts.row(j, ts.prefix("="), ts.word("1")), last), later)
        yield Equation(self.symbol, [total])

    def _equation(self, symbol: Math, terms: list[Term], *notes: Math) -> Equation:
        (sign, opening), *others = terms or [("+", ts.word("0"))]
        right = [ts.row(ts.sign("="), ts.prefix("-") if sign == "-" else ts.NOTHING, opening)]
        right += [ts.row(ts.sign(sign), term) for sign, term in others]
        return Equation(
            derivative(symbol), right, ts.joined(ts.row(ts.COMMA, ts.THIN), [*notes, *self._ranges()])
        )

    def _gains(self) -> Iterator[Term]:
        for arrow in self.arrows:
            if arrow.route.target.name == self.name and not arrow.route.target.is_none:
                yield from (
                    ("+", self._term(arrow, arrow.route.target, each, None)) for each in arrow.route.sources
                )

    def _losses(self, amount: Math, *, only_staged: bool = False) -> Iterator[Term]:
        for arrow in self.arrows:
            for source in arrow.route.sources if arrow.stages or not only_staged else ():
                if source.name == self.name and not source.is_none:
                    yield "-", self._term(arrow, source, source, amount)

    def _term(self, arrow: s.Arrow, end: s.Reference, source: s.Reference, amount: Math | None) -> Math:
        """The arrow's flow, summed over the passes of its loops in which `end` is this equation's member."""
        notation, loops = self.notation, {loop.variable: loop for loop in arrow.loops}
        bound, solved, unmatched = dict(self.letters), [], []
        for letter, labels, subscript in zip(self.letters.values(), self.axes, end.subscripts, strict=True):
            variable, value = self._solve(subscript, letter)
            if variable in loops and variable not in bound:
                bound[variable] = value
                solved.append(
                    (loops[variable], value == letter and self._covers(loops[variable].domain, labels))
                )
            else:
                unmatched.append((letter, subscript))
        summed = [loop for loop in arrow.loops if loop.variable not in bound]
        bound = notation.bind(summed, bound)
        tests = [
            ts.row(letter, ts.sign("="), notation.label(subscript, bound)) for letter, subscript in unmatched
        ]
        for loop, is_whole_axis in solved:
            if not is_whole_axis:
                tests.append(notation.ranges([loop], bound))
            elif loop.condition:
                tests.append(notation.test(loop.condition, bound))
        factors: list[s.Expression] = [arrow.rate]
        if not source.is_none:
            whole, is_staged = notation(source, bound), source.name in self.staged
            if amount is None:
                amount = _stage(whole, notation(arrow.stages, bound)) if arrow.stages and is_staged else whole
            if arrow.stages and is_staged:
                factors.insert(0, arrow.stages)
            if not arrow.total or amount != whole:
                bound[_AMOUNT] = ts.fraction(amount, whole) if arrow.total else amount
                factors.append(reference(_AMOUNT))
        flow = notation.factor(product(*factors) if len(factors) > 1 else factors[0], bound)
        indicator = (
            ts.row(ts.ONE, ts.fenced(ts.joined(ts.COMMA, tests), "[]"), ts.THIN) if tests else ts.NOTHING
        )
        return ts.row(notation.over(ts.SUM, summed, bound), indicator, flow)

    def _solve(self, subscript: s.Expression, letter: Math) -> tuple[str | None, Math]:
        """For a subscript `k` or `k + 1`, the variable and its value where the subscript is the letter."""
        match subscript:
            case s.Reference(name=name, subscripts=()):
                return name, letter
            case s.Chain(
                kind="sum", operands=(s.Reference(name=name), s.Number(text=shift)), operators=(sign,)
            ):
                return name, ts.row(letter, ts.sign("-" if sign == "+" else "+"), ts.number(shift))
        return None, letter

    def _covers(self, domain: s.Expression, labels: tuple[str, ...]) -> bool:
        match domain:
            case s.Reference(name=name):
                return set(self.model.indexes.get(name, ())) == set(labels)
            case s.Range(first=s.Number(text=first), last=s.Number(text=last)):
                return {str(k) for k in range(int(float(first)), int(float(last)) + 1)} == set(labels)
        return False

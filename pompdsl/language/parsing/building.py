"""Turns lark's tree of one statement into the syntax tree. Each rule of the grammar has a method here."""

from __future__ import annotations

import unicodedata
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

from lark import Token, Tree

from pompdsl.language import limits
from pompdsl.language.diagnostics import Span
from pompdsl.language.parsing import syntax as s
from pompdsl.language.parsing.splitting import Layout, Piece
from pompdsl.language.parsing.syntax_errors import explain
from pompdsl.language.problems import Problems

Part = TypeVar("Part", bound=s.Node)

_OPERATORS = {"≤": "<=", "≥": ">=", "≠": "!="}
_WORDS = ("NAME", "STRING", "NUMBER")
_CHAINS = ("sum", "product", "comparison", "conjunction", "disjunction")
_TABLE_FIELDS = {
    "from": "file",
    "in": "unit",
    "day": "order",
    "month": "order",
    "as": "period",
    "whole": "whole_days",
    "not": "not_cumulative",
    "true": "true_zeros",
}
_FOREIGN_CLAUSES = {"data": ("from", "stepwise", "extend", "interpolated")}


def _branches(tree: Tree, rule: str | None = None) -> list[Tree]:
    return [child for child in tree.children if isinstance(child, Tree) and rule in (None, child.data)]


def _words(tree: Tree) -> list[Token]:
    return [child for child in tree.children if isinstance(child, Token)]


def _as_tuple(part: Part | tuple[Part, ...]) -> tuple[Part, ...]:
    return part if isinstance(part, tuple) else (part,)


def refuse_nesting(problems: Problems, span: Span) -> NoReturn:
    message = f"this is nested more than {limits.NESTING} levels deep"
    problems.abandon("too-deep", span, message, "Give some of its parts names with `let`.")


class Builder:
    def __init__(self, layout: Layout, piece: Piece, problems: Problems) -> None:
        self._layout = layout
        self._piece = piece
        self._problems = problems
        self._depth = 0

    def statement(self, tree: Tree) -> s.Statement:
        body, *loops = self._parts(tree)
        return replace(body, span=self._span(tree), loops=loops[0] if loops else ())

    def _build(self, tree: Tree) -> Any:
        self._depth += 1
        if self._depth > limits.NESTING:
            refuse_nesting(self._problems, self._span(tree))
        if tree.data in _CHAINS:
            operators = tuple(_OPERATORS.get(word, str(word)) for word in _words(tree))
            built = s.Chain(self._span(tree), str(tree.data), self._parts(tree), operators)  # type: ignore[arg-type]
        else:
            built = getattr(self, f"_{tree.data}")(tree)
        self._depth -= 1
        return built

    def _parts(self, tree: Tree, rule: str | None = None) -> tuple[Any, ...]:
        return tuple(map(self._build, _branches(tree, rule)))

    def _span(self, part: Tree | Token) -> Span:
        first = last = part
        while isinstance(first, Tree):
            first = first.children[0]
        while isinstance(last, Tree):
            last = last.children[-1]
        return self._layout.span(
            self._piece.start + (first.start_pos or 0), self._piece.start + (last.end_pos or 0)
        )

    def _word(self, token: Any) -> s.Text:
        """A name or a string as it was typed, without its quotes."""
        span, start = self._span(token), self._piece.start + token.start_pos
        value = self._layout.text[start : start + len(token)]
        if token.type == "STRING":
            value = value[1:-1]
        else:
            value = unicodedata.normalize("NFC", " ".join(value.strip("`").split()))
            if not 0 < len(value) <= limits.NAME_LENGTH:
                message = f"a name has from 1 to {limits.NAME_LENGTH} characters, but this has {len(value):,}"
                self._problems.abandon("bad-name", span, message, "Choose another name.")
        if not value.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs") for c in value):
            self._problems.abandon("bad-name", span, "this holds a control character", "Type it again.")
        return s.Text(span, value)

    def _refuse(self, part: Tree | Token, message: str, hint: str, *related: Tree) -> None:
        self._problems.abandon("bad-clause", self._span(part), message, hint, map(self._span, related))

    def _once(self, seen: dict[str, Tree], key: str, clause: Tree, what: str) -> None:
        if key in seen:
            self._refuse(clause, f"{what} is given twice", "Keep one of the two.", seen[key])
        seen[key] = clause

    # Expressions

    def _number(self, tree: Tree) -> s.Number:
        return s.Number(self._span(tree), str(tree.children[0]))

    def _text(self, tree: Tree) -> s.Text:
        return self._word(tree.children[0])

    def _reference(self, tree: Tree) -> s.Reference:
        name = _words(tree)[0]
        return s.Reference(self._span(tree), self._word(name).value, self._parts(tree), name[0] == "`")

    def _range(self, tree: Tree) -> s.Range:
        return s.Range(self._span(tree), *self._parts(tree))

    def _group(self, tree: Tree) -> s.Group:
        return s.Group(self._span(tree), *self._parts(tree))

    def _list(self, tree: Tree) -> s.List:
        return s.List(self._span(tree), self._parts(tree))

    def _items(self, tree: Tree) -> tuple[s.Expression, ...]:
        return self._parts(tree)

    def _unary(self, tree: Tree) -> s.Unary:
        return s.Unary(self._span(tree), str(tree.children[0]), *self._parts(tree))

    def _power(self, tree: Tree) -> s.Power:
        return s.Power(self._span(tree), *self._parts(tree))

    def _conditional(self, tree: Tree) -> s.Conditional:
        return s.Conditional(self._span(tree), *self._parts(tree))

    def _call(self, tree: Tree) -> s.Call:
        return s.Call(self._span(tree), self._word(tree.children[0]), self._parts(tree))

    def _argument(self, tree: Tree) -> s.Argument:
        name = self._word(tree.children[0]).value if len(tree.children) > 1 else None
        return s.Argument(self._span(tree), name, *self._parts(tree))

    def _generator(self, tree: Tree) -> s.Argument:
        return s.Argument(self._span(tree), None, s.Generator(self._span(tree), *self._parts(tree)))

    def _loops(self, tree: Tree) -> tuple[s.Loop, ...]:
        return self._parts(tree)

    def _loop(self, tree: Tree) -> s.Loop:
        return s.Loop(self._span(tree), self._word(tree.children[0]).value, *self._parts(tree))

    # Data and time

    def _data(self, tree: Tree) -> s.Data:
        return s.Data(self._span(tree), self._table(tree))

    def _covariate(self, tree: Tree) -> s.Covariates:
        return s.Covariates(self._span(tree), self._parts(tree, "reference"), self._table(tree))

    def _table(self, tree: Tree) -> s.Table:
        files = [self._word(word) for word in _words(tree) if word.type == "STRING"]
        fields: dict[str, Any] = {"file": files[0]} if files else {}
        seen: dict[str, Tree] = {}
        for clause in _branches(tree, "table_clause"):
            word = str(clause.children[0])
            if word in _FOREIGN_CLAUSES.get(tree.data, ()):
                message = f"`{word}` is not a clause of `{tree.data}`"
                self._refuse(clause, message, 'Write it like `data "cases.csv" by week`.')
            name = _TABLE_FIELDS.get(word, word)
            self._once(seen, name, clause, "the order of day and month" if name == "order" else f"`{word}`")
            fields.update(self._table_clause(name, clause))
        return s.Table(self._span(tree), **fields)

    def _table_clause(self, name: str, clause: Tree) -> dict[str, object]:
        keyword, *words = (word for word in _words(clause) if word != ",")
        match name:
            case "order":
                return {name: s.Text(self._span(clause), f"{keyword} first")}
            case "where":
                return {name: self._parts(clause)[0]}
            case "by":
                return {name: self._word(words[0]), "then_by": tuple(map(self._word, words[1:]))}
            case "period":
                return {name: s.Text(self._span(Tree("period", [*words])), " ".join(words))}
            case "missing":
                signs = ["", *(str(word) if word.type == "ADD" else "" for word in words)]
                spellings = [(sign, self._word(word)) for sign, word in zip(signs, words, strict=False)]
                signed = [replace(word, value=sign + word.value) for sign, word in spellings]
                return {
                    name: tuple(each for each, word in zip(signed, words, strict=True) if word.type != "ADD")
                }
            case "tally":
                return {name: self._word(words[0]), "every": next(iter(self._parts(clause)), None)}
        return {name: self._word(words[-1]) if words and words[-1].type in _WORDS else True}

    def _lookup(self, tree: Tree) -> s.Lookup:
        return s.Lookup(self._span(tree), self._table(tree))

    def _column(self, tree: Tree) -> s.Columns:
        return s.Columns(self._span(tree), self._definitions(tree, "column"))

    def _probe(self, tree: Tree) -> s.Probes:
        return s.Probes(self._span(tree), self._definitions(tree, "probe"))

    def _start(self, tree: Tree) -> s.Start:
        return s.Start(self._span(tree), *self._parts(tree))

    def _process(self, tree: Tree) -> s.Process:
        kind = next((self._word(word) for word in _words(tree) if word.type == "NAME"), None)
        return s.Process(self._span(tree), kind, next(iter(self._parts(tree)), None))

    # Declarations

    def _index(self, tree: Tree) -> s.Index:
        name = self._word(tree.children[1])
        return s.Index(self._span(tree), s.Reference(name.span, name.value), self._parts(tree))

    def _unit(self, tree: Tree) -> s.Unit:
        index = self._index(tree)
        return s.Unit(index.span, index.name, index.labels)

    def _declare(self, tree: Tree) -> s.Declarations:
        keyword: Any = str(tree.children[0])
        definitions = self._definitions(tree, keyword)
        return s.Declarations(self._span(tree), keyword, definitions, self._parts(tree, "function"))

    def _definitions(self, tree: Tree, keyword: str) -> tuple[s.Definition, ...]:
        if keyword != "let" and (functions := _branches(tree, "function")):
            hint = (
                "A function is written like `let hill(x, k) = x/(k + x)`. Subscripts go in square brackets."
            )
            self._refuse(functions[0], f"`{keyword}` does not define a function", hint)
        for branch in _branches(tree, "definition"):
            self._check_definition(branch, keyword)
        return tuple(each for parts in self._parts(tree, "definition") for each in parts)

    def _check_definition(self, tree: Tree, keyword: str) -> None:
        words = _words(tree)
        sign = next(iter(_branches(tree, "lookup")), None) or words[0]
        if "resets" in words and keyword != "state":
            self._refuse(words[-1], "only a `state` resets", "Write it like `state M = 0 resets`.")
        if sign == "~" and keyword not in ("state", "noise", "next"):
            self._refuse(
                sign,
                f"`{keyword}` takes a value after `=`, not a distribution",
                "A fresh draw for each step is written like `noise w ~ Normal(0, 1)`.",
            )
        if sign != "~" and keyword == "noise":
            message = "a noise is drawn from a distribution, with `~`"
            self._refuse(sign, message, "Write it like `noise w ~ Normal(0, 1)`, or use `let`.")
        if isinstance(sign, Tree) and keyword not in ("const", "state", "let"):
            hint = 'Read the values into a constant, like `const N[age] from "ages.csv"`, and use that here.'
            self._refuse(sign, f"`{keyword}` takes no value from a file", hint)

    def _definition(self, tree: Tree) -> list[s.Definition]:
        left, value = self._parts(tree)
        span, targets, resets = self._span(tree), _as_tuple(left), "resets" in _words(tree)
        if "~" in _words(tree):
            return [s.Definition(span, targets[0], value, True, resets, targets[1:])]
        return [s.Definition(span, target, value, False, resets) for target in targets]

    def _function(self, tree: Tree) -> s.Function:
        name, *arguments = (self._word(word) for word in _words(tree) if word.type == "NAME")
        return s.Function(self._span(tree), name, tuple(arguments), *self._parts(tree))

    def _param(self, tree: Tree) -> s.Parameters:
        return s.Parameters(self._span(tree), self._parts(tree))

    def _targets(self, tree: Tree) -> tuple[s.Reference, ...]:
        return self._parts(tree)

    def _parameter(self, tree: Tree) -> s.Parameter:
        left, right, *clauses = _branches(tree)
        targets, defaults = self._build(left), self._build(right)
        targets = _as_tuple(targets)
        defaults = _as_tuple(defaults) * (len(targets) if right.data == "lookup" else 1)
        return s.Parameter(self._span(tree), targets, defaults, **self._parameter_clauses(clauses))

    def _parameter_with_prior(self, tree: Tree) -> s.Parameter:
        target, *clauses = _branches(tree)
        if not any(clause.children[0] == "prior" for clause in clauses):
            position = self._piece.start + (_words(clauses[0])[0].start_pos or 0)
            self._problems.abandon(*explain(self._layout, self._piece, position))
        return s.Parameter(self._span(tree), (self._build(target),), (), **self._parameter_clauses(clauses))

    def _parameter_clauses(self, clauses: list[Tree]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        seen: dict[str, Tree] = {}
        for clause in clauses:
            word, values = str(clause.children[0]), self._parts(clause)
            if word in ("search", "prior"):
                self._once(seen, word, clause, f"`{word}`")
                fields[word] = values if word == "search" else values[0]
            else:
                self._once(seen, "domain", clause, "the domain")
                fields["domain" if values else str(clause.children[-1])] = values or True
        return fields

    # The process and its observation

    def _multiple(self, tree: Tree) -> s.Term:
        number, *sign = _words(tree)
        if not (
            number.isdecimal() and len(number) < 9 and 0 < int(number) <= limits.MULTIPLE
        ) or sign not in ([], ["*"]):
            message = (
                f"a reaction takes or gives a whole number of individuals, from 1 to {limits.MULTIPLE:,}"
            )
            self._refuse(tree, message, "Write it like `prey + fox -> 2 fox`, and put fractions in the rate.")
        return s.Term(self._span(tree), int(number), *self._parts(tree))

    def _side(self, tree: Tree) -> tuple[s.Term, ...]:
        if "-" in _words(tree):
            hint = "What a reaction takes stands before `->`, and what it gives after it."
            self._refuse(tree, "the ends of a reaction are joined by `+`", hint)
        return tuple(
            part if isinstance(part, s.Term) else s.Term(part.span, 1, part) for part in self._parts(tree)
        )

    def _route(self, tree: Tree) -> s.Route | s.Equation:
        *sources, target = sides = self._parts(tree)
        if all(len(side) == 1 and side[0].number == 1 for side in sides):
            return s.Route(self._span(tree), tuple(side[0].state for side in sources), target[0].state)
        if len(sources) > 1:
            hint = "Join what one reaction takes with `+`, or write a reaction for each."
            self._refuse(tree, "a reaction cannot have a list of sources", hint)
        return s.Equation(self._span(tree), sources[0], target)

    def _arrow(self, tree: Tree) -> s.Arrow | s.Reaction:
        route, rate, *stages = self._parts(tree)
        total = "total" in _words(tree)
        if isinstance(route, s.Route):
            return s.Arrow(self._span(tree), route, rate, total, *stages)
        if stages:
            hint = "Give the stages to an arrow between two states, like `E -> I at sigma in 3 stages`."
            self._refuse(_branches(tree)[-1], "a reaction cannot have stages", hint)
        return s.Reaction(self._span(tree), route, rate, total)

    def _count(self, tree: Tree) -> s.Count:
        target, *routes = self._parts(tree)
        window = routes.pop() if "over" in _words(tree) else None
        since = routes.pop() if "since" in _words(tree) else None
        equations = tuple(route for route in routes if isinstance(route, s.Equation))
        plain = tuple(route for route in routes if isinstance(route, s.Route))
        return s.Count(self._span(tree), target, plain, window, since, equations)

    def _update(self, tree: Tree) -> s.Updates:
        keyword: Any = str(tree.children[0]).replace(" ", "")
        return s.Updates(self._span(tree), keyword, self._definitions(tree, keyword))

    _history = _update

    def _timing(self, tree: Tree) -> s.Timing:
        first, *others = self._parts(tree)
        if tree.children[0] == "at":
            return s.Timing(self._span(tree), first)
        return s.Timing(self._span(tree), tuple(others), first)

    def _event(self, tree: Tree) -> s.MoveEvent | s.AssignEvent:
        if routes := _branches(tree, "route"):
            event = s.MoveEvent(self._span(tree), *self._parts(tree))
            if not isinstance(event.route, s.Route):
                hint = "Write one event for each move, like `at 30: S -> V with probability 0.3`."
                self._refuse(routes[0], "an event moves individuals from one state to one other", hint)
            return event
        timing = _branches(tree)[0]
        return s.AssignEvent(
            self._span(tree), self._build(timing), self._definitions(tree, str(timing.children[0]))
        )

    def _change(self, tree: Tree) -> s.Change:
        return s.Change(self._span(tree), self._build(_branches(tree)[0]), self._definitions(tree, "from"))

    def _scenario(self, tree: Tree) -> s.Scenario:
        return s.Scenario(self._span(tree), self._word(tree.children[1]), *self._parts(tree))

    def _reject(self, tree: Tree) -> s.Reject:
        return s.Reject(self._span(tree), *self._parts(tree))

    def _observe(self, tree: Tree) -> s.Observe:
        left, draw, *tolerance = self._parts(tree)
        target, *others = _as_tuple(left)
        return s.Observe(self._span(tree), target, draw, next(iter(tolerance), None), tuple(others))

"""Where names are declared and used, from whichever statements can be read."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pompdsl.language.diagnostics import Source, Span
from pompdsl.language.parsing import syntax as s
from pompdsl.language.parsing.parser import parse
from pompdsl.language.parsing.splitting import NAME
from pompdsl.language.problems import Problems

Edit = tuple[Span, str]
APART = "\n"  # probes and scenarios have names of their own, known here as their kind, this, and the name


@dataclass(frozen=True)
class Declaration:
    kind: str
    span: Span  # of the name alone
    part: s.Node  # what gives it its value
    is_column: bool = False  # a file is searched for this name


class Outline:
    def __init__(self, source: Source) -> None:
        self.source = source
        parsed = parse(Problems(source))
        self.statements, self.unread = parsed.statements, parsed.unread
        self.declarations: dict[str, Declaration] = {}
        self._apart: dict[Span, str] = {}
        for statement in self.statements:
            for kind, target, part in _declared(statement):
                name = _name(target)
                if kind in ("probe", "scenario"):
                    name = self._apart[target.span] = f"{kind}{APART}{name}"
                is_column = kind in ("covariate", "observation", "unit") or any(
                    isinstance(node, s.Lookup) for node in s.walk(part)
                )
                found = Declaration(kind, self._name_span(target), part, is_column)
                self.declarations.setdefault(name, found)

    def mentions(self) -> Iterator[tuple[str, Span]]:
        """Each use of a name that no `for` or function binds. A `where` clause names a file's columns instead."""

        def within(node: s.Node, bound: frozenset[str]) -> Iterator[tuple[str, Span]]:
            if isinstance(node, s.Table):
                yield from within(node.every, bound) if node.every else ()
                return
            bound |= {loop.variable for loop in getattr(node, "loops", ())}
            if isinstance(node, s.Function):
                bound |= {argument.value for argument in node.arguments}
            if isinstance(node, s.Columns):  # where these names stand for columns
                bound |= {
                    name for name, found in self.declarations.items() if found.kind in ("state", "count")
                }
            if isinstance(node, s.Reference | s.Call | s.Function | s.Scenario):
                named = node if isinstance(node, s.Reference) else node.name
                if (name := self._apart.get(named.span, _name(named))) not in bound:
                    yield name, self._name_span(named)
            for child in s.children(node):
                yield from within(child, bound)

        for statement in self.statements:
            yield from within(statement, frozenset())

    def name_at(self, line: int, column: int) -> tuple[str, Span] | None:
        for name, span in self.mentions():
            if span.line == line and span.column <= column <= span.end_column:
                return name, span
        return None

    def is_call(self, span: Span) -> bool:
        return self.source.lines[span.line - 1][span.end_column - 1 :].lstrip().startswith("(")

    def statement_at(self, line: int, column: int) -> s.Statement | None:
        for statement in self.statements:
            span = statement.span
            if (span.line, span.column) <= (line, column) <= (span.end_line, span.end_column):
                return statement
        return None

    def _name_span(self, node: s.Reference | s.Text) -> Span:
        span = node.span
        found = re.compile(rf"{NAME}[\w\u0300-\u036f]*").match(
            self.source.lines[span.line - 1], span.column - 1
        )
        return Span(span.line, span.column, span.line, found.end() + 1) if found else span


def edited(source: Source, edits: list[Edit]) -> Source:
    starts = [0, *(found.end() for found in re.finditer("\n", source.text))]
    text = source.text
    for span, new in sorted(edits, reverse=True):
        text = (
            text[: starts[span.line - 1] + span.column - 1]
            + new
            + text[starts[span.end_line - 1] + span.end_column - 1 :]
        )
    return Source(text, source.path)


def _name(node: s.Reference | s.Text) -> str:
    return node.name if isinstance(node, s.Reference) else node.value


def _declared(statement: s.Statement) -> Iterator[tuple[str, s.Reference | s.Text, s.Node]]:
    kind: str
    match statement:
        case s.Declarations(keyword=keyword):
            kind = "constant" if keyword == "const" else keyword
            yield from ((kind, target, one) for one in statement.definitions for target in one.targets)
            yield from (("function", one.name, one) for one in statement.functions)
        case s.Parameters():
            yield from (("parameter", target, one) for one in statement.parameters for target in one.targets)
        case s.Covariates() | s.Observe():
            kind = "covariate" if isinstance(statement, s.Covariates) else "observation"
            yield from ((kind, target, statement) for target in statement.targets)
        case s.Count():
            yield "count", statement.target, statement
        case s.Index():
            yield "index", statement.name, statement
        case s.Unit():
            yield "unit", statement.name, statement
        case s.Scenario():
            yield "scenario", statement.name, statement
        case s.Probes():
            yield from (("probe", one.target, one) for one in statement.definitions)

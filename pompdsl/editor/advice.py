"""What a name means, and which words can come next."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

from pompdsl.data.files.opening import open_table
from pompdsl.data.files.table import Request
from pompdsl.editor.document import Document
from pompdsl.errors import PompError
from pompdsl.language import highlight, spellings
from pompdsl.language.diagnostics import Span
from pompdsl.language.distributions import DISTRIBUTIONS
from pompdsl.language.parsing import syntax as s
from pompdsl.language.parsing.splitting import NAME
from pompdsl.language.resolving.calling.calls import FUNCTIONS
from pompdsl.model.panel import Panel

_MOST_LINES = 12


def hover(document: Document, name: str, span: Span) -> str | None:
    """As Markdown. The model's own text stands in an indented block, so that none of it is taken for markup."""
    outline, quote = document.outline, document.source.quote
    declaration = outline.declarations.get(name)
    if name in DISTRIBUTIONS and outline.is_call(span):
        law = DISTRIBUTIONS[name]
        ranges = [f"- `{argument}`: {allowed.words}" for argument, allowed in law.ranges.items()]
        return "\n".join(
            [spellings.signatures(law), "", *ranges, "", f"It gives {law.support.words}. {law.note}"]
        )
    if not declaration:
        return None
    heading, lines = declaration.kind.capitalize(), [quote(declaration.part.span)]
    if isinstance(part := declaration.part, s.Parameter):
        domain = "between the bounds shown" if part.domain else "any real number"
        heading += ", " + ("positive" if part.positive else "in a simplex" if part.simplex else domain)
    lines += [quote(one.span) for one in outline.statements if name in _moved_by(one)]
    if system := document.system:
        if declaration.kind == "unit" and isinstance(system, Panel):
            lines += [f"# {label}" for label in system.labels[:_MOST_LINES]]
        values = system.values()
        values |= system.derived_of(values)
        lines += [
            f"# {member} is {value:.6g}"
            for member, value in values.items()
            if member.partition("[")[0] == name
        ]
    shown = lines[:_MOST_LINES] + ["# ..."] * (len(lines) > _MOST_LINES)
    return "\n".join([heading, "", *(f"    {line}" for line in shown)])


def _moved_by(statement: s.Statement) -> list[str]:
    match statement:
        case s.Arrow(route=route) | s.MoveEvent(route=route):
            return [end.name for end in (*route.sources, route.target)]
        case s.Reaction(equation=equation):
            return [term.state.name for term in (*equation.takes, *equation.gives)]
        case s.Updates() | s.AssignEvent():
            return [definition.target.name for definition in statement.definitions]
    return []


def completions(document: Document, line: int, column: int) -> dict[str, str]:
    """Each word with its kind."""
    before = document.source.lines[line - 1][: column - 1]
    if "#" in re.sub(r'"[^"]*"?|`[^`]*`?', "", before):
        return {}
    laws = dict.fromkeys(DISTRIBUTIONS, "distribution")
    if re.search(r"(?:~|\bprior)\s*\w*$", before):
        return laws
    columns = {_spelt(name): "column" for name in _columns(document)}
    if re.search(r"(?:\bby|\bcovariate|\bwhere)\s+[\w`]*$", before):
        return columns
    names = {_spelt(name): found.kind for name, found in document.outline.declarations.items()}
    if re.search(r"(?:^|;)\s*\w*$", before):
        return dict.fromkeys(highlight.STATEMENTS.split(), "keyword") | columns | names
    words = dict.fromkeys(highlight.CLAUSES.split(), "keyword") | dict.fromkeys(FUNCTIONS, "function")
    return words | laws | columns | names


def _spelt(name: str) -> str:
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def _columns(document: Document) -> Iterator[str]:
    source = document.source
    for file in document.files:
        with suppress(PompError):
            yield from filter(
                None, open_table(file, Request(), source.path.parent if source.path else None).names
            )

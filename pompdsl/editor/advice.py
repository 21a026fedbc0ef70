"""What a name means, and which words can come next."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

from pompdsl.data.files.opening import open_table
from pompdsl.data.files.table import Request
from pompdsl.editor.document import Document
from pompdsl.editor.outline import APART
from pompdsl.errors import PompError
from pompdsl.language import highlight, spellings
from pompdsl.language.diagnostics import Span
from pompdsl.language.distributions import DISTRIBUTIONS
from pompdsl.language.parsing import syntax as s
from pompdsl.language.parsing.splitting import NAME
from pompdsl.language.probes import SUMMARIES
from pompdsl.language.resolving.calling.calls import FUNCTIONS
from pompdsl.language.resolving.processes import KINDS
from pompdsl.model.panel import Panel

_MOST_LINES = 12
_NOT_IN_PROBES = ("state", "count", "noise", "parameter", "covariate", "let")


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
    is_function = declaration and declaration.kind == "function"
    in_probe = isinstance(outline.statement_at(span.line, span.column), s.Probes)
    if in_probe and name in SUMMARIES and outline.is_call(span) and not is_function:
        return f"`{name}({', '.join(SUMMARIES[name].signature())})` sums up a whole series."
    if not declaration or (outline.is_call(span) and not is_function):
        return None
    heading, lines = declaration.kind.capitalize(), [quote(declaration.part.span)]
    if isinstance(part := declaration.part, s.Parameter):
        domain = "between the bounds shown" if part.domain else "any real number"
        heading += ", " + ("positive" if part.positive else "in a simplex" if part.simplex else domain)
    lines += [quote(one.span) for one in outline.statements if name in _moved_by(one) and one is not part]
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
        case s.Updates() | s.AssignEvent() | s.Change():
            return [definition.target.name for definition in statement.definitions]
        case s.Scenario():
            return [f"scenario{APART}{statement.name.value}", *_moved_by(statement.action)]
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
    if re.search(r"(?:\bby|\bcovariate|\bwhere|(?:^|;)\s*unit)\s+[\w`]*$", before):
        return columns
    declared, opening = document.outline.declarations, before.rpartition(";")[2].lstrip()
    names = {_spelt(name): found.kind for name, found in declared.items() if APART not in name}
    if re.fullmatch(r"\w*", opening):
        return _keywords(*highlight.STATEMENTS.split(), "at", "d/dt") | columns | names
    if re.fullmatch(r"process\s+\w*", opening):
        return _keywords(*KINDS, "step")
    if re.fullmatch(r"scenario\s+\w*", opening):
        return {
            document.source.quote(one.span): one.kind for one in declared.values() if one.kind == "scenario"
        }
    if re.fullmatch(rf'scenario\s+(?:{NAME}|"[^"]*")\s+\w*', opening):
        return _keywords("from", "at", "every")
    words = _keywords(*highlight.CLAUSES.split(), *highlight.PHRASES) | dict.fromkeys(FUNCTIONS, "function")
    if re.match(r"probe\s", opening):
        usable = {name: kind for name, kind in names.items() if kind not in _NOT_IN_PROBES}
        return words | dict.fromkeys([*SUMMARIES, "change"], "function") | usable
    return words | laws | columns | names


def _keywords(*words: str) -> dict[str, str]:
    return dict.fromkeys(words, "keyword")


def _spelt(name: str) -> str:
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def _columns(document: Document) -> Iterator[str]:
    source = document.source
    for file in document.files:
        with suppress(PompError):
            yield from filter(
                None, open_table(file, Request(), source.path.parent if source.path else None).names
            )

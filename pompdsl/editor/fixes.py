"""The checker's hints as edits. One is offered only if checking the edited text shows that it works."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from pompdsl.editor.document import Document
from pompdsl.editor.outline import APART, Edit, Outline, edited
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import Diagnostic, Source, Span
from pompdsl.language.parsing import syntax as s
from pompdsl.language.parsing.splitting import NAME, Layout

_SNIPPET = re.compile(r"`([^`\n]+)`")
_EXAMPLE = re.compile(r"(?:\blike|such as|as in|example:?)\s*$", re.IGNORECASE)
_MOST_TRIALS = 12


def fixes(document: Document, problem: Diagnostic) -> Iterator[tuple[str, Edit]]:
    before = _tally(document)
    for title, edit in list(_candidates(document.outline, problem))[:_MOST_TRIALS]:
        trial = Document(edited(document.source, [edit]))
        after = _tally(trial)
        # Mending an error can uncover later ones, but a fix for a warning must leave a model that runs.
        harmless = trial.system or (
            problem.severity == "error" and trial.outline.unread <= document.outline.unread
        )
        if after[problem.code, problem.message] < before[problem.code, problem.message] and harmless:
            yield title, edit


def renaming(document: Document, name: str, new: str) -> list[Edit]:
    outline = document.outline
    if not (declaration := outline.declarations.get(name)):
        raise UsageError(f"`{name}` is not a name that the model declares.")
    if declaration.is_column:
        raise UsageError(f"`{name}` is also the name of a column in a file, which renaming would lose.")
    kind, apart, plain = name.rpartition(APART)
    if plain in outline.unread:
        raise UsageError(f"`{plain}` is in a statement that cannot be read. Mend that first.")
    if not re.fullmatch(NAME + '|"[^"\n]+"' * (declaration.kind == "scenario"), new):
        raise UsageError(
            f"`{new}` is not a name. Use letters, digits and underscores, or put it in backticks."
        )
    nodes = (node for statement in outline.statements for node in s.walk(statement))
    taken = {used for used, _ in outline.mentions()} | {n.variable for n in nodes if isinstance(n, s.Loop)}
    if kind + apart + new.strip('`"') in taken - {name}:
        raise UsageError(f"The model already uses the name `{new}`.")
    is_function = declaration.kind == "function"
    edits = [
        (span, new)
        for used, span in outline.mentions()
        if used == name and outline.is_call(span) == is_function
    ]
    if document.system and not (trial := Document(edited(document.source, edits))).system:
        reason = next(found.message for found in trial.diagnostics if found.severity == "error")
        raise UsageError(f"With that name the model would not run: {reason}.")
    return edits


def _tally(document: Document) -> Counter[tuple[str, str]]:
    return Counter((found.code, found.message) for found in document.diagnostics)


def _candidates(outline: Outline, problem: Diagnostic) -> Iterator[tuple[str, Edit]]:
    hint, source = problem.hint, outline.source
    here = outline.statement_at(problem.line, problem.column)
    for found in _SNIPPET.finditer(hint):
        snippet, lead = found[1], hint[: found.start()]
        if _EXAMPLE.search(lead):
            continue
        if lead.endswith("Did you mean "):
            word = outline.name_at(problem.line, problem.column)
            yield f"Change to {snippet}", (word[1] if word else problem.span, snippet)
        elif whole := _statements(snippet):
            if here and type(whole[0]) is type(here):
                yield f"Change to {snippet}", (here.span, snippet)
            elif not any(isinstance(one, type(whole[0])) for one in outline.statements):
                yield f"Add {snippet}", _above(here, snippet)
        else:
            tables = [one for one in outline.statements if isinstance(one, s.Data)]
            for statement in dict.fromkeys([here, *tables]):
                if statement and _statements(f"{source.quote(statement.span)} {snippet}"):
                    line, column = statement.span.end_line, statement.span.end_column
                    yield f"Add {snippet}", (Span(line, column, line, column), f" {snippet}")
    if pasted := [line for line in hint.split("\n")[1:] if _statements(line)]:
        yield f"Add {'; '.join(pasted)}", _above(here, "\n".join(pasted))
    if problem.severity == "warning":
        end = len(source.lines[problem.line - 1]) + 1
        yield (
            "I mean it: ignore this warning",
            (Span(problem.line, end, problem.line, end), f"  # ignore: {problem.code}"),
        )


def _statements(text: str) -> tuple[s.Statement, ...]:
    outline = Outline(Source(text))
    return outline.statements if len(outline.statements) == len(list(Layout(outline.source).pieces())) else ()


def _above(statement: s.Statement | None, text: str) -> Edit:
    line, column = (statement.span.line, statement.span.column) if statement else (1, 1)
    return Span(line, column, line, column), text + "\n"

"""Problems as data: a stable code, a position, what is wrong and what to do."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from pompdsl.errors import PompError

_EXCERPT_WIDTH = 120


@dataclass(frozen=True, order=True)
class Span:
    """A stretch of the model's text. Lines and columns count from 1; the end column is exclusive."""

    line: int
    column: int
    end_line: int
    end_column: int


WHOLE_MODEL = Span(1, 1, 1, 1)


@dataclass(frozen=True)
class Source:
    """A model's text, with line feeds as its only line endings, and the file that it came from."""

    text: str
    path: Path | None = None

    @property
    def label(self) -> str:
        return str(self.path) if self.path else "<model>"

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    def quote(self, span: Span) -> str:
        """The text under a span, on one line and without the comments between its lines."""
        lines = self.lines[span.line - 1 : span.end_line]
        if not lines:
            return ""
        lines[-1] = lines[-1][: span.end_column - 1]
        lines[0] = lines[0][span.column - 1 :]
        lines[:-1] = [line.partition("#")[0] for line in lines[:-1]]
        return printable(" ".join(" ".join(lines).split()))

    def excerpt(self, span: Span) -> str:
        """The span's first line with carets under it."""
        line = printable(self.lines[min(span.line, len(self.lines)) - 1])
        end = span.end_column if span.end_line == span.line else len(line) + 1
        skipped = max(0, span.column - _EXCERPT_WIDTH + 20)
        shown = line[skipped : skipped + _EXCERPT_WIDTH]
        indent = span.column - 1 - skipped
        carets = "^" * max(1, min(end - span.column, len(shown) - indent))
        return f"{span.line:>5} | {shown}\n      | {' ' * indent}{carets}"


@dataclass(frozen=True)
class Diagnostic:
    """One problem. `code` names an entry of the manual; `related` lists the other places involved."""

    code: str
    severity: Literal["error", "warning"]
    span: Span
    message: str
    hint: str
    related: tuple[Span, ...] = ()

    @property
    def line(self) -> int:
        return self.span.line

    @property
    def column(self) -> int:
        return self.span.column

    def render(self, source: Source) -> str:
        parts = [f"{source.label}:{self.line}:{self.column}: {self.severity}[{self.code}]: {self.message}"]
        parts += [source.excerpt(span) for span in (self.span, *self.related) if span != WHOLE_MODEL]
        if self.hint:
            parts.append("  hint: " + self.hint.replace("\n", "\n        "))
        return "\n".join(parts)

    def to_dict(self) -> dict[str, Any]:
        keys = ("code", "severity", "line", "column", "message", "hint")
        return {key: getattr(self, key) for key in keys}


def error(code: str, span: Span, message: str, hint: str, related: Iterable[Span] = ()) -> Diagnostic:
    return Diagnostic(code, "error", span, message, hint, tuple(related))


def warning(code: str, span: Span, message: str, hint: str, related: Iterable[Span] = ()) -> Diagnostic:
    return Diagnostic(code, "warning", span, message, hint, tuple(related))


class ModelError(PompError):
    """A model, or its data, cannot be run. `diagnostics` lists every problem found."""

    def __init__(self, source: Source, diagnostics: Iterable[Diagnostic]) -> None:
        self.source = source
        self.diagnostics = sorted(dict.fromkeys(diagnostics), key=lambda found: found.span)
        super().__init__("\n\n".join(found.render(source) for found in self.diagnostics))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.source, self.diagnostics)


def printable(text: str) -> str:
    """The text with each control character as a space, so that it cannot end a line or steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def closest(name: str, known: Iterable[str]) -> str | None:
    """The known name that a misspelt one most likely means."""
    names = sorted(known)
    same_letters = [candidate for candidate in names if candidate.casefold() == name.casefold()]
    return next(iter(same_letters or difflib.get_close_matches(name, names, n=1)), None)

"""The errors found so far in one model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NoReturn

from pompdsl.language import limits
from pompdsl.language.diagnostics import Diagnostic, ModelError, Source, Span, error, warning


class Abandoned(Exception):
    """Gives up on one part of the model. The reason has been recorded."""


class Problems:
    """Keeps the first error at each place, so that a statement with a `for` does not repeat itself."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.warnings: dict[Span, Diagnostic] = {}
        self._found: dict[Span, Diagnostic] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def warn(self, code: str, span: Span, message: str, hint: str, related: Iterable[Span] = ()) -> None:
        self.warnings[span] = warning(code, span, message, hint, related)

    def has(self, span: Span) -> bool:
        return span in self._found

    def add(self, code: str, span: Span, message: str, hint: str, related: Iterable[Span] = ()) -> None:
        if span not in self._found:
            others = [other for other in dict.fromkeys(related) if other != span]
            self._found[span] = error(code, span, message, hint, others)
        if len(self._found) >= limits.PROBLEMS:
            self.raise_if_any()

    def abandon(
        self, code: str, span: Span, message: str, hint: str, related: Iterable[Span] = ()
    ) -> NoReturn:
        self.add(code, span, message, hint, related)
        raise Abandoned

    def refuse_size(self, span: Span, what: str, limit: int, hint: str) -> NoReturn:
        """Stop at once: carrying on would cost the time that the limit is there to save."""
        refusal = error("too-large", span, f"{what}: the limit is {limit:,}", hint)
        raise ModelError(self.source, [*self._found.values(), refusal])

    def raise_if_any(self) -> None:
        if self._found:
            raise ModelError(self.source, self._found.values())


def listing(words: Iterable[str], most: int = 12, last: str = "and") -> str:
    """`a`, `b` and `c`, cut short when there are many."""
    quoted = [f"`{word}`" for word in words]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most} more"]
    return f"{', '.join(quoted[:-1])} {last} {quoted[-1]}" if len(quoted) > 1 else "".join(quoted)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"

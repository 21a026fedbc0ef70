"""What can be wrong with a table, before it is tied to a place in a model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pompdsl.errors import PompError
from pompdsl.language.diagnostics import printable


class TableError(PompError):
    """A table cannot be read as it stands. `code` names an entry of the manual."""

    def __init__(self, code: str, message: str, hint: str) -> None:
        self.code, self.message, self.hint = code, printable(message), printable(hint)
        super().__init__(f"{self.message}\n  hint: {self.hint}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.message, self.hint)


@dataclass
class Remarks:
    """What was skipped or guessed. `doubts` are those that deserve a warning."""

    notes: list[str] = field(default_factory=list)
    doubts: list[TableError] = field(default_factory=list)

    def note(self, text: str) -> None:
        if printable(text) not in self.notes:
            self.notes.append(printable(text))

    def doubt(self, code: str, message: str, hint: str) -> None:
        self.doubts.append(TableError(code, message, hint))


def shortened(text: str, width: int = 50) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def listed(items: Iterable[object], most: int = 12) -> str:
    words = [shortened(str(item)) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")


def rows_named(rows: Sequence[int]) -> str:
    return ("row " if len(rows) == 1 else "rows ") + listed(rows, 5)


def likewise(rows: Sequence[int]) -> str:
    """The end of a message about the first of these rows."""
    return f" (likewise {rows_named(rows[1:])})" if len(rows) > 1 else ""


def as_name(header: str) -> str:
    """As a model has to write it."""
    return header if header.isidentifier() else f"`{header}`"

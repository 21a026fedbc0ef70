"""Turning repeated text back into loops.

The resolved model has its strata written out. Generated text marks each number as a hole, «like this», and
pieces that differ only in their holes become one loop: over a stride where there is one, else over a table.
A rolled piece has holes again, so sums within strata become nested loops.
"""

import math
import re
from collections.abc import Sequence

FEWEST_ROLLED = 4
_HOLE = re.compile("«([^»]*)»")


def hole(value: int | float) -> str:
    if isinstance(value, float) and not math.isfinite(value):
        return f"({value})"
    return f"«{value!r}»"


def shape_of(text: str) -> str:
    """The text with its holes empty. A whole number and a float have different shapes."""
    return _HOLE.sub(lambda found: "«»" if found[1].lstrip("-").isdigit() else "«.»", text)


def holes_of(text: str) -> list[float]:
    return [float(number) for number in _HOLE.findall(text)]


def fill(text: str) -> str:
    """Plain Python."""
    return (
        re.sub(r"(?<=[\[ ])«0» \+ (?=(?:\d+\*)?(?:member|term)\b)", "", text)
        .replace("«", "")
        .replace("»", "")
    )


class Tables:
    """The irregular subscripts and numbers of one generated module."""

    def __init__(self) -> None:
        self.columns: dict[str, list[str]] = {"INDEX": [], "NUMBER": []}
        self._placed: dict[tuple[str, ...], int] = {}

    def roll(self, texts: Sequence[str], variable: str) -> str:
        """One text that gives each of these in turn, as `variable` counts from 0."""
        columns = iter(zip(*(_HOLE.findall(text) for text in texts), strict=True))
        return _HOLE.sub(lambda _: self._column(next(columns), variable), texts[0])

    def _column(self, numbers: tuple[str, ...], variable: str) -> str:
        if len(set(numbers)) == 1:
            return f"«{numbers[0]}»"
        table = "INDEX" if numbers[0].lstrip("-").isdigit() else "NUMBER"
        if table == "INDEX":
            first, stride = int(numbers[0]), int(numbers[1]) - int(numbers[0])
            if all(int(number) == first + k * stride for k, number in enumerate(numbers)):
                multiple = variable if abs(stride) == 1 else f"{abs(stride)}*{variable}"
                return f"{hole(first)} {'+' if stride > 0 else '-'} {multiple}"
        if numbers not in self._placed:
            self._placed[numbers] = len(self.columns[table])
            self.columns[table] += numbers
        return f"{table}[{hole(self._placed[numbers])} + {variable}]"

"""Cuts a model's text into statements, so that a mistake in one does not hide those in the others."""

from __future__ import annotations

import bisect
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from pompdsl.language.diagnostics import Source, Span

NAME = r"(?:[^\W\d]\w*|`[^`\n]+`)"
_PIECES = re.compile(
    r"""#[^\n]*|`[^`\n]*`|["“„”«][^"“„”«»\n]*["“”»]|(?<![\w)\]])['‘’][^'‘’\n]*['‘’]|[^ -~\n]"""
)
_LOOK_ALIKES = {
    pasted: plain
    for plain, group in {
        "-": "−–—‐‑‒﹣",
        "*": "×·⋅∗",
        "/": "÷∕⁄",
        "~": "∼˜",
        "^": "ˆ",
        "→": "⟶➔➝",
        "≤": "⩽",
        "≥": "⩾",
    }.items()
    for pasted in group
}
_MARKS = re.compile(r'`[^`\n]*`|"[^"\n]*"|[()\[\];]|\n\s*|\Z')
_UNFINISHED = re.compile(r"(?:[-+*/%^<>=~,:→≤≥≠]|\b(?:and|or|not|if|else|at))\Z")
_DECLARATION = re.compile(
    r"(?:const|param|let|state|noise|next|count|index|unit|covariate|column|history|process|data|start|every|d/dt)"
    r' +(?!(?:for|in|if|else|and|or|to|at|over|with|positive|search|prior|resets|tolerance)\b)[\w`"]'
    rf"|probe +{NAME} *[=\[]"
    r"|reject +if\b"
    rf"|scenario +(?:{NAME}|\"[^\"\n]*\") +(?:from|at|every)\b"
)
_ARROW_OR_OBSERVATION = re.compile(rf"{NAME}(?:\[[^\]\n]*\])? *(?:~|(?:, *{NAME} *){{0,20}}(?:->|→))")


@dataclass(frozen=True)
class Piece:
    """One statement's place in the text, and that of the first bracket that it leaves open."""

    start: int
    end: int
    unclosed: int | None
    depth: int  # of its most deeply nested brackets


class Layout:
    """`plain` is the text as the grammar reads it, with every character still in its place."""

    def __init__(self, source: Source) -> None:
        self.text = source.text
        self.plain = _PIECES.sub(_plain_form, source.text)
        self._line_starts = [0, *(found.end() for found in re.finditer("\n", source.text))]

    def span(self, start: int, end: int) -> Span:
        starts = self._line_starts
        line, end_line = bisect.bisect_right(starts, start), bisect.bisect_right(starts, end)
        return Span(line, start - starts[line - 1] + 1, end_line, end - starts[end_line - 1] + 1)

    def pieces(self) -> Iterator[Piece]:
        plain = self.plain
        start = end = scanned = depth = 0  # `end` follows the last character that is not blank
        opened: list[int] = []
        for mark in _MARKS.finditer(plain):
            if before := plain[scanned : mark.start()].rstrip():
                end = scanned + len(before)
            scanned = mark.end()
            sign = mark[0][:1]
            if sign in ("", "\n", ";") and (not sign or self._ends(start, end, scanned, sign, bool(opened))):
                if end > start:
                    yield Piece(
                        end - len(plain[start:end].lstrip()), end, opened[0] if opened else None, depth
                    )
                start, opened, depth = scanned, [], 0
            elif sign != "\n":
                end = scanned
                if sign in "([":
                    opened.append(mark.start())
                    depth = max(depth, len(opened))
                elif sign in ")]" and opened:
                    opened.pop()

    def _ends(self, start: int, end: int, following: int, sign: str, in_brackets: bool) -> bool:
        if not in_brackets and (sign == ";" or not _UNFINISHED.search(self.plain, max(start, end - 4), end)):
            return True
        # An open bracket or a stray operator must not swallow the statements after it.
        if _DECLARATION.match(self.plain, following):
            return True
        listed = not in_brackets and (self.plain[end - 1] in ",:=")
        return not listed and _ARROW_OR_OBSERVATION.match(self.plain, following) is not None


def _plain_form(found: re.Match[str]) -> str:
    piece = found[0]
    if piece[0] == "#":
        return " " * len(piece)
    if piece[0] == "`":
        return piece
    if len(piece) > 1:
        return '"' + " " * (len(piece) - 2) + '"'
    category = unicodedata.category(piece)
    if piece.isspace() or category == "Cf":
        return " "
    if category[0] == "M":
        return "_"  # an accent, which the grammar then takes as part of its name
    if "！" <= piece <= "～" and piece not in "＃＂＇｀":
        return unicodedata.normalize("NFKC", piece)
    return _LOOK_ALIKES.get(piece, piece)

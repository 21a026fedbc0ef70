"""Text to syntax tree, a statement at a time."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import lark
from lark.lark import PostLex

from pompdsl.language import limits
from pompdsl.language.parsing import syntax
from pompdsl.language.parsing.building import Builder, refuse_nesting
from pompdsl.language.parsing.splitting import NAME, Layout, Piece
from pompdsl.language.parsing.syntax_errors import explain
from pompdsl.language.problems import Abandoned, Problems
from pompdsl.resources import shipped


@dataclass(frozen=True)
class Parsed:
    """`unread` holds the words of the statements that failed: any of them may have been declared there."""

    statements: tuple[syntax.Statement, ...]
    unread: frozenset[str]
    complete: bool


class _WholeWords(PostLex):
    """Has the lexer try a name everywhere, so that `iffy` is never read as `if fy`."""

    always_accept = ("NAME",)

    def process(self, stream: Iterator[lark.Token]) -> Iterator[lark.Token]:
        return stream


@cache
def _parser() -> lark.Lark:
    return lark.Lark(
        (shipped("grammar") / "pomp.lark").read_text(encoding="utf-8"),
        parser="lalr",
        lexer="contextual",
        start="statement",
        postlex=_WholeWords(),
        keep_all_tokens=True,
        maybe_placeholders=False,
    )


def parse(problems: Problems) -> Parsed:
    """The statements of `problems.source` that can be read. The others are reported."""
    layout = Layout(problems.source)
    statements = []
    unread: set[str] = set()
    complete = True
    for piece in layout.pieces():
        try:
            statements.append(_statement(layout, piece, problems))
        except Abandoned:
            for word in re.compile(NAME).finditer(layout.plain, piece.start, piece.end):
                unread.add(unicodedata.normalize("NFC", layout.text[word.start() : word.end()].strip("`")))
            complete = False
    return Parsed(tuple(statements), frozenset(unread), complete)


def _statement(layout: Layout, piece: Piece, problems: Problems) -> syntax.Statement:
    if piece.depth > limits.NESTING:
        refuse_nesting(problems, layout.span(piece.start, piece.end))
    try:
        tree = _parser().parse(layout.plain[piece.start : piece.end])
    except lark.UnexpectedInput as failure:
        at_end = isinstance(failure, lark.UnexpectedToken) and failure.token.type == "$END"
        position = piece.end if at_end else piece.start + (failure.pos_in_stream or 0)
        problems.abandon(*explain(layout, piece, position))
    return Builder(layout, piece, problems).statement(tree)

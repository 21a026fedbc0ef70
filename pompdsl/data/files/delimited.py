"""Text split into rows and cells, by whichever separator makes a table of it."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator

from pompdsl.data.files.cells import Cell, is_value, without_invisibles
from pompdsl.data.files.header import Row, find_header, first_rows
from pompdsl.data.files.layout import lay_out
from pompdsl.data.files.table import Request, Table
from pompdsl.data.problems import Remarks

_WIDE_GAP, _SPACES, _NONE = "  ", " ", "\n"
# In order of preference: a comma or a space may be part of a cell, while the others seldom are.
_SEPARATORS = ("\t", ";", "|", ",", _SPACES, _WIDE_GAP)
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/?A\b|NV\b|[A-Z/0]+[!?]|#+\s*[,;\t])")
_LONGEST_CELL_IN_LINES = 100


def read_delimited(text: str, label: str, request: Request, remarks: Remarks) -> Table:
    lines = re.split(r"\r?\r?\n|\r", without_invisibles(text))
    if declared := _DECLARED_SEPARATOR.fullmatch(lines[0]):
        separator, lines[0] = declared[1], "#" + lines[0]
    else:
        separator = _choose_separator(lines, request)
    return lay_out(list(_rows(lines, separator)), label, request, remarks, separator)


def _choose_separator(lines: list[str], request: Request) -> str:
    def merit(separator: str) -> tuple[bool, int, bool, float]:
        rows = first_rows(_rows(lines, separator))
        header = find_header(rows, request)
        if header is None:
            return False, 0, False, 0
        width = len(header.names)
        body = [row.cells for row in rows[header.position + 1 :] if any(map(is_value, row.cells))]
        splits = width > 1 and 2 * sum(len(cells) > 1 for cells in body) >= len(body)
        fitting = sum(len(cells) in (width, width + 1) for cells in body)
        return splits, header.hits, 2 * fitting >= len(body), round(len(body) / len(rows), 1)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if merits[best][0]:
        return best
    # R writes a single column as one quoted name above two cells.
    last = next((line for line in reversed(lines) if line.strip()), "")
    named_row = re.match(r'"[^"]*"([,;\t ])\S', last)
    return named_row[1] if named_row else _NONE


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Every row that is not blank."""
    position = 0
    while position < len(lines):
        line, taken = lines[position], 1
        comment = "#" in line and bool(_COMMENT.match(line))
        if comment:
            line = line.lstrip().lstrip("#")
        if separator == _SPACES:
            parts = [bare or re.sub(r'[\\"]"', '"', quoted) for quoted, bare in _WORD.findall(line)]
        elif separator == _WIDE_GAP:
            parts = [part.strip('"') for part in re.split(r"\s{2,}", line.strip())]
        elif '"' not in line:
            parts = line.split(separator)
        elif separator == _NONE:
            parts = [line.strip().strip('"')]
        elif line.count('"') % 2 and not comment and (spanning := _spanning(lines, position, separator)):
            parts, taken = spanning
        else:
            parts = _split_quoted(line, separator)
        cells: list[Cell] = [part.strip() for part in parts]
        if any(cells):
            yield Row(position + 1, cells, comment, line.startswith('"'))
        position += taken


def _split_quoted(line: str, separator: str) -> list[str]:
    try:
        parts = next(csv.reader([line + "\n"], delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError):
        return line.split(separator)
    if parts[-1].endswith("\n"):  # never closed, as in a file that was cut short, so not to pass for a number
        parts[-1] = '"' + parts[-1]
    return parts


def _spanning(lines: list[str], first: int, separator: str) -> tuple[list[str], int] | None:
    """A row with line breaks inside a quoted cell, unless it is a stray quote that would swallow rows."""
    following = (line + "\n" for line in lines[first : first + _LONGEST_CELL_IN_LINES])
    try:
        reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
        parts = next(reader)
    except (csv.Error, ValueError):
        return None
    for inner in (line for part in parts for line in part.split("\n")[1:]):
        pieces = inner.split(separator)
        if len(pieces) >= max(2, len(parts) - 1) and any(is_value(piece.strip()) for piece in pieces):
            return None
    return parts, reader.line_num

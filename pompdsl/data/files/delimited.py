"""Text split into rows and cells, by whichever separator makes a table of it."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np

from pompdsl.data.files.bulk import Bulk, Lines
from pompdsl.data.files.cells import Cell, is_value, without_invisibles
from pompdsl.data.files.header import SAMPLE_ROWS, Row, commonest, extent, find_header, first_rows
from pompdsl.data.files.layout import has_row_names, lay_out
from pompdsl.data.files.table import Request, Table
from pompdsl.data.problems import Remarks

_WIDE_GAP, _SPACES, _NONE = "  ", " ", "\n"
# In order of preference: a comma or a space may be part of a cell, while the others seldom are.
_SEPARATORS = ("\t", ";", "|", ",", _SPACES, _WIDE_GAP)
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*(\n|$)', re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/?A\b|NV\b|[A-Z/0]+[!?]|#+\s*[,;\t])")
_BIG = 200_000  # characters
_Lines: TypeAlias = list[str] | Lines


def read_delimited(text: str, label: str, request: Request, remarks: Remarks) -> Table:
    text = without_invisibles(text)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if declared := _DECLARED_SEPARATOR.match(text):
        text = "#" + text
    lines = Lines(text) if len(text) > _BIG else text.split("\n")
    # The limit belongs to the whole process, so it is put back.
    limit = csv.field_size_limit(max(len(text) + 2, csv.field_size_limit()))
    try:
        separator = declared[1] if declared else _choose_separator(lines, request)
        bulk = _bulk_of(lines, separator, request) if isinstance(lines, Lines) else None
        rows = list(_rows(lines, separator, np.flatnonzero(~bulk.plain).tolist() if bulk else None))
    finally:
        csv.field_size_limit(limit)
    if bulk:
        for row in rows:
            bulk.plain[row.number - 1 : row.number - 1 + row.lines] = False
    return lay_out(rows, label, request, remarks, separator, bulk)


def _bulk_of(lines: Lines, separator: str, request: Request) -> Bulk | None:
    """The lines that are sure to be rows of data. Those at both ends, which decide the layout, are not."""
    head = list(islice((row for row in _rows(lines, separator) if not row.is_comment), 3 * SAMPLE_ROWS))
    sample = first_rows(_rows(lines, separator))
    header = find_header(sample, request)
    if header is None or len(head) < 3 * SAMPLE_ROWS or separator not in (*"\t;|, ", _NONE):
        return None
    heading = sample[header.position]
    body = [row for row in head if row.number > heading.number]
    width = commonest([len(row.cells) for row in body])
    if not width or width < extent(header.names):
        return None
    bulk = Bulk(lines, separator, width)
    bulk.plain[: head[-1].number] = False
    for column in range(len(header.names) + has_row_names(heading, body, separator), width):
        bulk.require_empty(column)
    if re.search(r"\d", "".join(header.names)) and len(heading.cells) == width:  # so a repeat of it is plain
        bulk.require_unlike(0, heading.cells[0])
    bulk.plain[np.flatnonzero(bulk.plain)[-SAMPLE_ROWS:]] = False
    return bulk if bulk.plain.any() else None


def _choose_separator(lines: _Lines, request: Request) -> str:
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


def _rows(lines: _Lines, separator: str, positions: Iterable[int] | None = None) -> Iterator[Row]:
    """Every row that is not blank."""
    unread = 0
    for position in range(len(lines)) if positions is None else positions:
        if position < unread:
            continue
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
            yield Row(position + 1, cells, comment, line.startswith('"'), taken)
        unread = position + taken


def _split_quoted(line: str, separator: str) -> list[str]:
    try:
        parts = next(csv.reader([line + "\n"], delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError):
        return line.split(separator)
    if parts[-1].endswith("\n"):  # never closed, as in a file that was cut short, so not to pass for a number
        parts[-1] = '"' + parts[-1]
    return parts


def _spanning(lines: _Lines, first: int, separator: str) -> tuple[list[str], int] | None:
    """A row with line breaks inside a quoted cell, unless it is a stray quote that would swallow rows."""
    following = (lines[position] + "\n" for position in range(first, len(lines)))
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

"""Excel's old .xls. xlrd gives the values, but not which of them come from formulas."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from datetime import datetime

from pompdsl.data.files.cells import Cell
from pompdsl.data.files.frames import as_cell
from pompdsl.data.files.workbooks.sheet import Block, Sheet

_FORMULA, _END, _SHEET = 0x06, 0x0A, 0x85  # kinds of record
_EMPTY_TEXT = b"\x03\0\0\0\0\0\xff\xff"
_RECALCULATE = 0b11


def read_xls(raw: bytes) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=raw, formatting_info=True, ragged_rows=True, on_demand=True, logfile=io.StringIO()
    )

    def value(cell: xlrd.sheet.Cell) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < datetime.max.toordinal() - 700_000:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return as_cell(moment if cell.value >= 1 else moment.time())
        return as_cell(cell.value)

    starts = [
        book.base + int.from_bytes(record[:4], "little")
        for record in _records(book.mem, book.base, _SHEET)
        if record[5] == 0  # not a chart
    ]
    sheets, calculated = [], False
    for found, start in zip(book.sheets(), starts, strict=True):
        merged = [Block(range(*block[:2]), range(*block[2:])) for block in found.merged_cells]
        grid = [list(map(value, cells)) for cells in found.get_rows()]
        sheets.append(Sheet(found.name, grid, bool(found.visibility), merged))
        for record in _records(book.mem, start, _FORMULA):
            row, column, _, result, flags = struct.unpack_from("<3H8sH", record)
            sheets[-1].formulas[row, column] = "=..."
            calculated |= result != _EMPTY_TEXT and (any(result) or not flags & _RECALCULATE)
    for sheet in sheets:
        sheet.calculated = calculated
    return sheets


def _records(stream: bytes, position: int, wanted: int) -> Iterator[bytes]:
    kind = None
    while kind != _END:
        kind, size = struct.unpack_from("<2H", stream, position)
        position += 4 + size
        if kind == wanted:
            yield stream[position - size : position]

"""Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from contextlib import closing

from pompdsl.data.files.cells import Cell, squeezed
from pompdsl.data.files.frames import as_cell
from pompdsl.data.files.header import Row, find_header
from pompdsl.data.files.layout import lay_out
from pompdsl.data.files.table import Request, Table
from pompdsl.data.problems import Remarks, TableError, listed

_LARGEST_UNPACKED = 2**30


def read_workbook(raw: bytes, label: str, request: Request) -> Table:
    try:
        sheets = _sheets(raw)
    except Exception as failure:  # a damaged file fails in many ways
        raise TableError(
            "unreadable-table",
            f"{label} cannot be read as an Excel workbook ({failure})",
            "Save the table as .xlsx or CSV; if this is an archive, unpack it first.",
        ) from None
    name = _choose_sheet(sheets, label, request)
    remarks = Remarks()
    if len(sheets) > 1:
        remarks.note(f'read the sheet "{name}"')
    return lay_out(sheets[name], label, request, remarks, None)


def _sheets(raw: bytes) -> dict[str, list[Row]]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED:
            raise ValueError("it unpacks to more than 1 GB")
    values = _grids(raw, formulas=False)
    # A formula that was never calculated has no value, and must not pass for a missing one.
    if any("" in cells for grid in values.values() for cells in grid):
        for name, grid in _grids(raw, formulas=True).items():
            for cells, written in zip(values[name], grid, strict=True):
                for column, formula in enumerate(written):
                    if cells[column] == "" and str(formula).startswith("=") and '""' not in str(formula):
                        cells[column] = formula
    return {name: _rows(grid) for name, grid in values.items()}


def _grids(raw: bytes, *, formulas: bool) -> dict[str, list[list[Cell]]]:
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas, keep_links=False)
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record them wrongly, which would cut the table short
            return {
                sheet.title: [list(map(as_cell, cells)) for cells in sheet.iter_rows(values_only=True)]
                for sheet in book.worksheets
            }


def _rows(grid: list[list[Cell]]) -> list[Row]:
    filled = {number: cells for number, cells in enumerate(grid, 1) if any(cell != "" for cell in cells)}
    width = max(map(len, filled.values()), default=0)
    return [Row(number, cells + [""] * (width - len(cells))) for number, cells in filled.items()]


def _choose_sheet(sheets: dict[str, list[Row]], label: str, request: Request) -> str:
    if request.sheet is None:
        hits = {name: header.hits for name, rows in sheets.items() if (header := find_header(rows, request))}
        best = [name for name in hits if hits[name] == max(hits.values())] or list(sheets)[:1]
        if len(best) == 1:
            return best[0]
        problem = f"{label} has several sheets that could hold the table: {listed(best)}"
    else:
        if request.sheet in sheets:
            return request.sheet
        best = [name for name in sheets if squeezed(name) == squeezed(request.sheet)]
        if len(best) == 1:
            return best[0]
        problem = f'{label} has no sheet "{request.sheet}"; its sheets are {listed(sheets)}'
    example = next(iter(best or sheets), "NAME")
    raise TableError("unclear-sheet", problem, f"To choose one, {request.how_to_say('sheet', example)}.")

"""OpenDocument's .ods. calamine gives the values; formulas, errors and merged cells are in the XML alone."""

from __future__ import annotations

import io
import re
import zipfile
from xml.etree import ElementTree

from pompdsl.data.files.cells import Cell
from pompdsl.data.files.frames import as_cell
from pompdsl.data.files.workbooks.sheet import Block, Place, Sheet, require_room

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_RESULTS = [_OFFICE + kind + "value" for kind in ("", "string-", "date-", "time-", "boolean-")]
_CALCULATING_PROGRAM = re.compile(rb"generator>[^<]*(Office|Gnumeric|Calligra)")


def read_ods(raw: bytes) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        about = archive.read("meta.xml") if "meta.xml" in archive.namelist() else b""
        content = ElementTree.fromstring(archive.read("content.xml"))
    # First, since a few bytes can repeat a cell more often than memory allows.
    structures = [_structure(table) for table in content.iterfind(f".//{_OFFICE}spreadsheet/{_TABLE}table")]
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    hidden = {each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible}
    for sheet, errors in structures:
        rows = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
        sheet.grid = [list(map(as_cell, cells)) for cells in rows]
        sheet.hidden, sheet.calculated = sheet.name in hidden, bool(_CALCULATING_PROGRAM.search(about))
        for place, error in errors.items():
            sheet.put(place, error)
    return [sheet for sheet, _ in structures]


def _structure(table: ElementTree.Element) -> tuple[Sheet, dict[Place, Cell]]:
    sheet, errors = Sheet(table.attrib[_TABLE + "name"], []), dict[Place, Cell]()
    top = width = 0
    for row in table.iter(_TABLE + "table-row"):
        rows, left = _extent(row, top, "rows-repeated"), 0
        for cell in row:
            columns = _extent(cell, left, "columns-repeated")
            formula, shown = cell.get(_TABLE + "formula"), cell.find("{*}p")
            has_result = shown is not None or any(kind in cell.attrib for kind in _RESULTS)
            if formula or has_result:
                width = max(width, columns.stop)
                require_room(rows.stop, width)
            merged = Block(_extent(cell, top, "rows-spanned"), _extent(cell, left, "columns-spanned"))
            if len(merged.rows) * len(merged.columns) > 1:
                sheet.merged.append(merged)
            if formula:
                matrix = Block(
                    _extent(cell, top, "matrix-rows-spanned"), _extent(cell, left, "matrix-columns-spanned")
                )
                places = [*Block(rows, columns).places(), *matrix.places()]
                sheet.formulas |= dict.fromkeys(places, "=" + formula.partition("=")[2])
                sheet.without_result.update([] if has_result else places)
            if (
                shown is not None
                and (text := "".join(shown.itertext())).startswith(("#", "Err:"))
                and formula
            ):
                errors |= dict.fromkeys(Block(rows, columns).places(), text)
            left = columns.stop
        top = rows.stop
    return sheet, errors


def _extent(element: ElementTree.Element, first: int, count: str) -> range:
    return range(first, first + int(element.get(f"{_TABLE}number-{count}", 1)))

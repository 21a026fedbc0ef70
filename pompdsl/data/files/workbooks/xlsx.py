"""Excel's .xlsx. openpyxl gives the values; it cannot stream merged cells, nor say which results are absent."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from contextlib import closing
from xml.etree import ElementTree

from pompdsl.data.files.frames import as_cell
from pompdsl.data.files.workbooks.sheet import Block, Sheet, require_room

_WORTH_A_LOOK = re.compile(rb"[<:](f[ >/]|mergeCell )")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read_xlsx(raw: bytes) -> list[Sheet]:
    from openpyxl.reader.excel import ExcelReader

    sheets = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        reader = ExcelReader(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        reader.read()
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        with closing(reader.wb), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            calculated = not _RECALCULATE.search(archive.read(reader.parser.workbook_part_name))
            for found in reader.wb.worksheets:
                found.reset_dimensions()  # some programs record them wrongly, which would cut the table short
                sheet = Sheet(found.title, [], found.sheet_state != "visible", calculated=calculated)
                filled = width = 0
                for cells in found.iter_rows(values_only=True):
                    filled, width = filled + bool(cells), max(width, len(cells))
                    require_room(filled, width)
                    sheet.grid.append(list(map(as_cell, cells)))
                if _WORTH_A_LOOK.search(xml := archive.read(parts[found.title])):
                    _read_structure(xml, sheet)
                sheets.append(sheet)
    return sheets


def _read_structure(xml: bytes, sheet: Sheet) -> None:
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            sheet.merged.append(_block(element.attrib["ref"]))
        elif tag == "row":
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                column = _block(cell.attrib["r"]).columns[0] if "r" in cell.attrib else column + 1
                if (formula := cell.find("{*}f")) is not None:
                    spills = formula.get("t") in ("array", "dataTable") and "ref" in formula.attrib
                    places = _block(formula.attrib["ref"]).places() if spills else [(row, column)]
                    sheet.formulas |= dict.fromkeys(places, "=" + (formula.text or "..."))
                    result = cell.findtext("{*}v")
                    is_text = (result == "" and cell.get("t") == "str") or cell.find("{*}is") is not None
                    if not (result or is_text):
                        sheet.without_result.update(places)
            element.clear()


def _block(reference: str) -> Block:
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(reference)
    return Block(range(top - 1, bottom), range(left - 1, right))

"""From a workbook to the table on one of its sheets."""

from __future__ import annotations

from typing import Literal

from pompdsl.data.files.cells import squeezed
from pompdsl.data.files.header import SAMPLE_ROWS, Row, find_header, value_columns
from pompdsl.data.files.layout import lay_out
from pompdsl.data.files.table import Request, Table
from pompdsl.data.files.workbooks.merging import rows_of, spread_labels
from pompdsl.data.files.workbooks.ods import read_ods
from pompdsl.data.files.workbooks.sheet import Place
from pompdsl.data.files.workbooks.xls import read_xls
from pompdsl.data.files.workbooks.xlsx import read_xlsx
from pompdsl.data.problems import Remarks, TableError, likewise, listed

_READERS = {"xlsx": read_xlsx, "xls": read_xls, "ods": read_ods}


def read_workbook(
    raw: bytes, kind: Literal["xlsx", "xls", "ods"], label: str, request: Request, remarks: Remarks
) -> Table:
    try:
        sheets = {sheet.name: sheet for sheet in _READERS[kind](raw)}
    except ImportError:
        raise
    except Exception as failure:  # a damaged file fails in many ways
        raise TableError(
            "unreadable-table",
            f"{label} cannot be read as a workbook ({failure})",
            "Save it as .xlsx with no password, or as CSV.",
        ) from None
    doubtful = {name: sheet.expose_uncalculated() for name, sheet in sheets.items()}
    rows = {name: rows_of(sheet, request) for name, sheet in sheets.items()}
    hidden = [name for name, sheet in sheets.items() if sheet.hidden]
    if request.sheet is None:
        shown = {name: rows[name] for name in rows if name not in hidden}
        only_hidden = hidden and not any(_holds_a_table(each, request) for each in shown.values())
        name = _likeliest(rows if only_hidden else shown, label, request)
    else:
        name = _named(list(sheets), request.sheet, label, request)
    if len(sheets) > 1:
        remarks.note(f'read the {"hidden " * (name in hidden)}sheet "{name}"')
    if hidden and request.sheet is None and name not in hidden:
        remarks.note(f"left out what is on hidden sheets: {listed(hidden)}")
    table = lay_out(rows[name], label, request, remarks, None)
    spread_labels(sheets[name], table)
    _doubt_zeros(table, doubtful[name])
    return table


def _holds_a_table(rows: list[Row], request: Request) -> bool:
    header = find_header(rows, request)
    if header is None:
        return False
    body = rows[header.position + 1 : SAMPLE_ROWS]
    valued = value_columns(body)
    return header.hits > 0 or sum(row.filled > 1 and row.is_data(valued) for row in body) > 1


def _likeliest(sheets: dict[str, list[Row]], label: str, request: Request) -> str:
    hits = {name: header.hits for name, rows in sheets.items() if (header := find_header(rows, request))}
    best = [name for name in hits if hits[name] == max(hits.values())] or list(sheets)[:1]
    best = [name for name in best if _holds_a_table(sheets[name], request)] or best
    if len(best) == 1:
        return best[0]
    problem = f"several sheets that could hold the table: {listed(best)}" if best else "no sheet of cells"
    raise _unclear(f"{label} has {problem}", best, request)


def _named(names: list[str], wanted: str, label: str, request: Request) -> str:
    alike = [wanted] if wanted in names else [name for name in names if squeezed(name) == squeezed(wanted)]
    if len(alike) == 1:
        return alike[0]
    raise _unclear(
        f'{label} has no sheet "{wanted}"; its sheets are {listed(names)}', alike or names, request
    )


def _unclear(problem: str, choices: list[str], request: Request) -> TableError:
    example = next(iter(choices), "NAME")
    return TableError("unclear-sheet", problem, f"To choose one, {request.how_to_say('sheet', example)}.")


def _doubt_zeros(table: Table, places: list[Place]) -> None:
    read = set(table.rows.tolist())
    used = [(row + 1, column) for row, column in places if row + 1 in read and table.is_requested(column)]
    if used:
        table.remarks.doubt(
            "uncalculated-formula",
            f"{table.label}, row {used[0][0]}: the formula in {table.title(used[0][1])} is stored as 0, by a"
            f" program that does not calculate formulas{likewise([row for row, _ in used])}",
            "Open the file in a spreadsheet program, recalculate it and save it again.",
        )

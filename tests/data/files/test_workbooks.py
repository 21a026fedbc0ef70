"""The same sheets in each format: formulas, hidden sheets and merged cells."""

import io
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from odf import opendocument, style, table, text

ROWS = [["day", "cases"], [1, 1], [2, 6], [3, 26]]


def is_formula(cell):
    return isinstance(cell, str) and cell.startswith("=")


def xlsx(sheets, hidden=(), merged=()):
    """`merged` holds the first and last row, then the first and last column, from 0."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for top, bottom, left, right in merged:
            sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(file := io.BytesIO())
    return file.getvalue()


def xls(sheets, hidden=(), merged=()):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        sheet.visibility = int(name in hidden)
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                look = xlwt.easyxf(num_format_str="yyyy-mm-dd" if isinstance(cell, datetime) else "General")
                if cell is not None:
                    sheet.write(r, c, xlwt.Formula(cell[1:]) if is_formula(cell) else cell, look)
        sheet.merged_ranges.extend(merged)
    book.save(file := io.BytesIO())
    return file.getvalue()


def ods(sheets, hidden=(), merged=()):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, display in (("hidden", "false"), ("shown", "true")):
        look = style.Style(name=name, family="table")
        look.addElement(style.TableProperties(display=display))
        book.automaticstyles.addElement(look)
    spans = {(top, left): (bottom - top + 1, right - left + 1) for top, bottom, left, right in merged}
    for name, rows in sheets.items():
        sheet = table.Table(name=name, stylename="hidden" if name in hidden else "shown")
        for r, row in enumerate(rows):
            sheet.addElement(line := table.TableRow())
            for c, cell in enumerate(row):
                if isinstance(cell, dict):
                    made = table.TableCell(**cell)
                elif is_formula(cell):
                    made = table.TableCell(formula="of:" + cell)
                elif isinstance(cell, datetime):
                    made = table.TableCell(valuetype="date", datevalue=cell.date().isoformat())
                elif isinstance(cell, str):
                    made = table.TableCell(valuetype="string")
                    made.addElement(text.P(text=cell))
                else:
                    made = (
                        table.TableCell() if cell is None else table.TableCell(valuetype="float", value=cell)
                    )
                if (r, c) in spans:
                    made.setAttribute("numberrowsspanned", spans[r, c][0])
                    made.setAttribute("numbercolumnsspanned", spans[r, c][1])
                line.addElement(made)
        book.spreadsheet.addElement(sheet)
    book.write(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture(params=[xlsx, xls, ods])
def book(request):
    return request.param


def test_titles_dates_and_row_numbers(load, book):
    rows = [["Influenza"], [None], ROWS[0], [datetime(2024, 12, 1), 1], [datetime(2024, 12, 3), 2.0]]
    dataset = load(book({"about": [["Read me"]], "flu": rows}), "by day in days")
    assert (dataset.times.tolist(), list(dataset.rows), dataset.origin) == ([0, 2], [4, 5], "2024-12-01")
    assert dataset.observations["cases"].tolist() == [1, 2]


def test_hidden_sheets_are_read_only_by_name_or_for_want_of_another(load, refusal, book):
    old = [ROWS[0], [1, 99]]
    both = book({"old": old, "new": ROWS}, hidden=["old"])
    assert load(both).observations["cases"].tolist() == [1, 6, 26]
    assert load(both, 'by day sheet "old"').observations["cases"].tolist() == [99]
    assert "hidden sheet" in refusal(book({"old": old, "new": [["day", "n"], *ROWS[1:]]}, hidden=["old"]))
    assert 'hidden sheet "old"' in load(book({"about": [["Read me"]], "old": old}, hidden=["old"])).summary


@pytest.mark.parametrize("formula", ["=B4+1", '=IF(B4>0;B4;"")'])
def test_uncalculated_formulas_are_refused(refusal, book, formula):
    said = refusal(book({"flu": [*ROWS, [4, formula]]}))
    assert "row 5: `cases` is `=" in said and "no saved result" in said


def written(fill):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["day", "raw", "cases"])
        sheet.write_column(1, 0, [1, 2, 3])
        sheet.write_column(1, 1, [5, 0, 7])
        fill(sheet)
    return file.getvalue()


def replaced(workbook, old, new):
    with (
        zipfile.ZipFile(io.BytesIO(workbook)) as source,
        zipfile.ZipFile(file := io.BytesIO(), "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


def test_a_stand_in_zero_is_no_result(load, refusal):
    plain = written(lambda sheet: sheet.write_column(1, 2, ["=B2*2", "=B3*2", "=B4*2"]))
    assert "row 2: `cases` is `=B2*2`" in refusal(plain)
    assert load(plain, rest="raw ~ Poisson(1)").observations["raw"].tolist() == [5, 0, 7]
    array = written(lambda sheet: sheet.write_array_formula("C2:C4", "{=B2:B4*2}"))
    assert "row 3: `cases` is `=B2:B4*2`" in refusal(array, "by day where day > 1")
    stand_in = {"formula": "of:=1+1", "valuetype": "float", "value": 0}
    assert "row 5" in refusal(ods({"flu": [*ROWS, [4, stand_in]]}))
    spilt = openpyxl.worksheet.formula.ArrayFormula("B2:B3", "=A2:A3")
    assert "(likewise row 3)" in refusal(xlsx({"flu": [ROWS[0], [1, spilt], [2]]}))


def test_calculated_formulas_give_their_results(load):
    def fill(sheet):
        for row, result in enumerate([10, 0, "BLANK"], 1):
            sheet.write_formula(row, 2, f'=IF(B{row + 1}<7,B{row + 1}*2,"")', None, result)

    supplied = replaced(written(fill), b"BLANK", b"")
    assert [found.code for found in load(supplied).warnings] == ["uncalculated-formula"]
    dataset = load(replaced(supplied, b' fullCalcOnLoad="1"', b""))
    np.testing.assert_array_equal(dataset.observations["cases"], [10, 0, np.nan])
    assert not dataset.warnings


def test_a_formulas_error_is_not_a_missing_value(refusal):
    failed = (
        b'table:formula="of:=1/0" office:value-type="string" office:string-value=""><text:p>#DIV/0!</text:p>'
    )
    workbook = ods({"flu": [*ROWS, [4, "=1/0"]]})
    assert "#DIV/0!" in refusal(
        replaced(workbook, b'table:formula="of:=1/0"/>', failed + b"</table:table-cell>")
    )


def test_a_header_of_two_tiers(load, book):
    rows = [["Flu"], ["day", "cases", None, "deaths", None], [None, "child", "adult", "child", "adult"]]
    merged = [(0, 0, 0, 4), (1, 2, 0, 0), (1, 1, 1, 2), (1, 1, 3, 4)]
    workbook = book({"flu": [*rows, [1, 2, 3, 4, 5], [2, 6, 7, 8, 9]]}, merged=merged)
    found = load(workbook, rest="index age = child, adult\ndeaths[a] ~ Poisson(1) for a in age").observations
    assert {name: values.tolist() for name, values in found.items()} == {
        "deaths[child]": [4, 8],
        "deaths[adult]": [5, 9],
    }


def test_a_column_under_a_merged_cell_answers_to_each_of_its_names(load, book):
    rows = [["day", "North", None], [None, "cases", "deaths"], [1, 2, 3], [2, 4, 5]]
    workbook = book({"flu": rows}, merged=[(0, 1, 0, 0), (0, 0, 1, 2)])
    for name in ("cases", "north_cases", "cases_north"):
        assert load(workbook, rest=f"{name} ~ Poisson(1)").observations[name].tolist() == [2, 4]


def test_tiers_as_pandas_writes_them(load):
    columns = pd.MultiIndex.from_product([["north", "south"], ["cases", "deaths"]])
    frame = pd.DataFrame([[1, 2, 3, 4], [5, 6, 7, 8]], pd.Index([1, 2], name="day"), columns)
    frame.to_excel(file := io.BytesIO())
    assert load(file.getvalue(), rest="south_cases ~ Poisson(1)").observations["south_cases"].tolist() == [
        3,
        7,
    ]


def test_a_merged_label_reaches_all_its_rows(load, book):
    rows = [["place", "day", "cases"], ["A", 1, 10], [None, 2, 20], ["B", 1, 5], [None, 2, 6]]
    dataset = load(book({"flu": rows}, merged=[(1, 2, 0, 0), (3, 4, 0, 0)]), 'by day where place == "B"')
    assert dataset.observations["cases"].tolist() == [5, 6] and not dataset.warnings


def test_a_merged_count_is_not_counted_twice(load, book):
    dataset = load(book({"flu": [*ROWS, [4, 30], [5, None]]}, merged=[(4, 5, 1, 1)]))
    np.testing.assert_array_equal(dataset.observations["cases"], [1, 6, 26, 30, np.nan])
    assert [found.code for found in dataset.warnings] == ["merged-value"]


def test_a_cell_repeated_beyond_reason_is_refused(refusal):
    workbook = ods({"flu": [*ROWS, [{"valuetype": "float", "value": 1, "numbercolumnsrepeated": 10**8}]]})
    assert "50,000,000 cells" in refusal(workbook)

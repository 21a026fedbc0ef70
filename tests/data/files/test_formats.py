"""The first days of the boarding-school table, saved in the ways that people save tables."""

import gzip
import io
import sys
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pompdsl.data.plain import read_table
from pompdsl.data.problems import TableError
from pompdsl.errors import UsageError

CLEAN = "day,cases\n1,1\n2,6\n3,26\n"
ROWS = [["day", "cases"], [1, 1], [2, 6], [3, 26]]
SAME_TABLE = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": "day;cases\n1,0;1\n2,0;6\n3,0;26\n",
    "bars": "| day | cases |\n|---|---|\n| 1 | 1 |\n| 2 | 6 |\n| 3 | 26 |\n",
    "aligned": "  day   cases\n    1       1\n    2       6\n    3      26\n",
    "aligned names with spaces": "day  in bed  cases\n1    0       1\n2    0       6\n3    0       26\n",
    "write.table": '# from R, "quoted\n# more\n"day" "cases"\n"1" 1 1\n"2" 2 6\n"3" 3 26\n',
    "write.table with commas": '"day","cases"\n"a",1,1\n"b",2,6\n"c",3,26\n',
    "write.table unquoted": "day cases\n1 1 1\n2 2 6\n3 3 26\n",
    "write.csv": '"","day","cases"\n"1",1,1\n"2",2,6\n"3",3,26\n',
    "savetxt": "# day cases\n1.0e+00 1.0e+00\n2.0e+00 6.0e+00\n3.0e+00 2.6e+01\n",
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line ending": CLEAN.strip(),
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": ("Grippe à l'école\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "titles and notes": "Influenza, 1978\nBy day, in bed\n\n" + CLEAN + "\nTotal,33\nSource: BMJ, 1978\n",
    "padded title": "Cases,\n,\n" + CLEAN + ",\nProvisional,\n",
    "title over spaces": "Cases by day in 1978\nday cases\n1 1\n2 6\n3 26\nData from 1978 only\n",
    "units": "day,cases\n(days),(boys)\n1,1\n2,6\n3,26\n",
    "ruled": "day,cases\n-,-\n1,1\n2,6\n3,26\n",
    "long preamble": "# station 7\n" * 400 + CLEAN,
    "blank rows": "\n\nday,cases\n\n1,1\n,\n2,6\n  \n3,26\n\n",
    "joined files": "day,cases\n1,1\nday,cases\n2,6\n3,26\n",
    "header spacing": " Day ,\u00a0CASES\n1, 1\n2, 6 \n3,\u00a026\n",
    "trailing commas": "day,cases\n1,1,\n2,6,\n3,26,\n",
    "quoted": '"day","cases"\n"1","1"\n"2", "6"\n"3","26"\n',
    "line break in a cell": 'day,cases,note\n1,1,"first\ncase"\n2,6\n3,26,\n',
    "stray quotes": 'day,cases,note\n1,1,"about\n2,6,\n3,26,5"\n',
    "decimal counts": "day,cases\n1,1.0\n2,6.000\n3,25.999999999999996\n",
    "out of order": "day,cases\n3,26\n1,1\n2,6\n",
    "kept as text": 'day,cases\n1,="1"\n2,\'6\n３．０,２６\n',
}


def assert_is_the_table(dataset):
    assert dataset.times.tolist() == [1, 2, 3]
    assert dataset.observations["cases"].tolist() == [1, 6, 26]
    assert not dataset.warnings


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_form_gives_the_same_table(load, form):
    assert_is_the_table(load(SAME_TABLE[form]))


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_form_is_read_without_knowing_the_names(tmp_path, form):
    content = SAME_TABLE[form]
    (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    frame = read_table(tmp_path / "t").rename(columns=str.lower).sort_values("day")
    np.testing.assert_allclose(frame[["day", "cases"]], ROWS[1:])


def test_summary_names_what_was_skipped_and_rows_count_as_an_editor_does(load):
    dataset = load("Flu in école\n\nday;Cases\n2,5;NA\n1;4\n\nTotal;4\n".encode("cp1252"))
    assert dataset.rows == (5, 4)
    assert dataset.summary.splitlines() == [
        "d.csv: 2 rows, day 1 to 2.5; missing values: 1 in cases",
        "  guessed the encoding cp1252",
        "  skipped row 1 above the header: `Flu in école`",
        "  skipped row 7 below the table: `Total 4`",
        "  read numbers with a decimal comma",
        "  put the rows in time order",
        "  took the column `Cases` for `cases`",
    ]


@pytest.mark.parametrize("table", ["0,4\n" + CLEAN, CLEAN + "some time in March,4\n"])
def test_a_skipped_row_that_may_be_data_is_a_warning(load, table):
    assert [found.code for found in load(table).warnings] == ["skipped-row"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "empty-table"),
        ("day,cases\n", "empty-table"),
        ("1,1\n2,6\n", "missing-header"),
        (CLEAN + '4,"7', 'row 5: `cases` is `"7`'),
        (CLEAN + "4\n", "ragged-row: d.csv, row 5"),
        (CLEAN + "4,1,234\n", "ragged-row: d.csv, row 5"),
        ("day,cases\n1,1,234\n2,2,345\n", "ragged-row: d.csv, row 2"),
        ("day,cases,note\n1,5,\n2,1,234,\n3,6,\n", "ragged-row: d.csv, row 3"),
        ("day,cases,deaths\n1,5\n2,6\n3,7,1\n", "ragged-row: d.csv, row 2"),
        ("day x cases\n1 2 3\n2 4\n3 4 5\n", "ragged-row: d.csv, row 3"),
        (CLEAN + "4x,7\n", "row 5: `day` is `4x`"),
        (CLEAN + "four,7\n", "row 5: `day` is `four`"),
        (CLEAN + "4 (part of the day),7\n", "row 5: `day` is `4 (part"),
        (CLEAN + "day,NA\n7,4\n", "row 5: `day` is `day`"),
        (CLEAN + "#N/A,7\n", "missing-time: d.csv, row 5"),
        ("day,cases,cases\n1,2,3\n", "duplicate-column"),
        ("day,count\n1,2\n", "no column `cases`; its columns are day, count"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "unreadable-table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as .xlsx"),
        (b"PK\x03\x04broken", "unreadable-table"),
        (b"PAR1\0broken", "unreadable-table"),
    ],
)
def test_refusals_name_the_cause(refusal, table, words):
    assert words in refusal(table)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("décès", "cp1252"), ("případy", "cp1250"), ("случаи", "cp1251"), ("患者", "cp932")],
)
def test_the_models_names_settle_the_code_page(load, name, encoding):
    dataset = load(f"day,{name}\n1,7\n".encode(encoding), rest=f"{name} ~ Poisson(1)")
    assert dataset.observations[name].tolist() == [7]


def test_a_stated_encoding(load, refusal):
    table = ("Грипп\n" + CLEAN).encode("cp1251")
    assert "Грипп" in load(table, 'by day encoding "cp1251"').summary
    assert "klingon" in refusal(table, 'by day encoding "klingon"')


def test_workbooks(load, refusal):
    assert_is_the_table(load(workbook(about=[["Read me"]], flu=[["Title"], [], *ROWS, [], ["A note"]])))
    two = workbook(north=[ROWS[0], [1, 0]], south=ROWS)
    assert 'add `sheet "north"`' in refusal(two)
    assert_is_the_table(load(two, 'by day sheet "South"'))
    assert "its sheets are north, south" in refusal(two, 'by day sheet "west"')
    assert "row 5: `cases` is `=B4+1`" in refusal(workbook(flu=[*ROWS, [4, "=B4+1"]]))


def test_dates_in_workbooks(load, refusal):
    dated = [ROWS[0], [datetime(2024, 12, 1), 1], [datetime(2024, 12, 3), 2]]
    assert load(workbook(flu=dated), "by day in days").times.tolist() == [0, 2]
    assert "swapped" in refusal(workbook(flu=[*dated, ["13/01/2024", 3]]), "by day in days")


FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME[::-1],
        FRAME.set_index("day"),
        FRAME.set_index("day").rename_axis(None),
        FRAME.set_index("day")["cases"],
        FRAME.astype(str),
        FRAME.astype("Int64"),
        FRAME.assign(place="school").set_index(["place", "day"]),
    ],
)
@pytest.mark.parametrize("clauses", ["by day", None])
def test_frames(load, frame, clauses):
    assert_is_the_table(load(None, clauses, data=frame))


def test_a_filtered_frames_index_is_not_taken_for_the_time(refusal):
    assert "no column `day`" in refusal(None, data=FRAME.rename(columns={"day": "d"}).iloc[[0, 2]])


@pytest.mark.parametrize(
    "index",
    [pd.date_range("2024-03-30", periods=3, tz="Europe/London"), pd.period_range("2024-03-30", periods=3)],
)
def test_a_frame_indexed_by_date(load, index):
    frame = pd.DataFrame({"cases": pd.array([1, None, 3])}, index=index)
    dataset = load(None, "by date in days", data=frame)
    assert (dataset.times.tolist(), dataset.origin) == ([0, 1, 2], "2024-03-30")
    np.testing.assert_array_equal(dataset.observations["cases"], [1, np.nan, 3])


def test_parquet(load):
    pytest.importorskip("pyarrow")
    assert_is_the_table(load(FRAME.set_index("day").to_parquet()))


def test_parquet_without_the_extra(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install pyarrow" in refusal(b"PAR1\0")


def test_paths(load, refusal, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (tmp_path / "here" / "d.csv").write_text(CLEAN)
    monkeypatch.chdir(tmp_path / "here")
    assert load("day,cases\n9,9\n").times.tolist() == [9]
    assert_is_the_table(load("day,cases\n9,9\n", data="d.csv"))
    assert 'Did you mean "d.csv"?' in refusal(None, data="D.csv")
    assert "is a folder" in refusal(None, data=tmp_path)
    assert "only local files" in refusal(None, data=(tmp_path / "d.csv").as_uri())
    with pytest.raises(UsageError, match="not a list"):
        load(None, data=[1, 2])


def test_read_table(tmp_path):
    path = tmp_path / "profile.csv"
    path.write_text("Profile\nbeta;loglik;method\n1,5;-Inf;if2\n2;NA;if2\n")
    frame = read_table(path, ["Beta"])
    assert frame.to_dict("list")["Beta"] == [1.5, 2]
    assert (frame.loc[3, "loglik"], frame.loc[4, "method"]) == (-np.inf, "if2")
    assert "read numbers with a decimal comma" in frame.attrs["notes"]
    for text, values in [("Beta\n1,5\n2,5\n", [1.5, 2.5]), ('"Beta"\n"1" 4\n"2" 5\n', [4, 5])]:
        path.write_text(text)
        assert read_table(path)["Beta"].tolist() == values
    path.write_text("Beta\n1\n<2\n3\n")
    with pytest.raises(TableError, match="row 3"):
        read_table(path)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from([*',;\t "#\n\n\n\r.-/', "day", "cases", "1", "23", "456", "NA", "é"]), max_size=30
    )
)
def test_any_text_is_read_or_explained(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes("".join(pieces).encode("cp1252"))
    try:
        frame = read_table(path)
    except TableError as problem:
        assert "any.csv" in problem.message and problem.hint
    else:
        assert len(frame)

"""A big file is split with arrays, and must read just as it would row by row."""

import csv
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pompdsl.data.files import delimited
from pompdsl.data.files.bulk import Bulk
from pompdsl.data.files.columns import Cells
from pompdsl.data.files.table import Request
from pompdsl.data.problems import Remarks, TableError

CELLS = [
    "7",
    "12",
    " 7",
    "",
    "NA",
    "1.5",
    "é",
    '"a b"',
    '""',
    '"x,;y"',
    "2020-03-01T10:00:00",
    "#4",
    "w" * 70,
]
ODD_LINES = [
    *("", ",,", " , ,", "# 1,2,3", "  #1,2,3", "HEADER", '5,"two\n1,2,3\nlines",6', '5,"two\n1\nlines",6'),
    *('5,"a ""b""",6', '5,6",7', '5, "a,b",7', '5,"open,7', '"5"x,6,7', "5,6", "5,6,7,", "5\t6,7\\,8"),
]


def outcome(text):
    try:
        table = delimited.read_delimited(text, "t", Request(("day", "cases"), "day"), Remarks())
    except TableError as problem:
        return str(problem)
    columns = [(cells.distinct, cells.codes.tolist()) for cells in table.columns]
    return (
        table.names,
        table.rows.tolist(),
        columns,
        table.remarks.notes,
        list(map(str, table.remarks.doubts)),
    )


@pytest.mark.parametrize("seed", range(16))
def test_size_changes_no_cell_and_no_message(seed, monkeypatch):
    draw = random.Random(seed)
    separator, header = ",;\t "[seed % 4], draw.choice(["day,cases,note", '"day","cases","2020"'])
    cells = [cell for cell in CELLS if cell] if separator == " " else CELLS
    before, after = draw.choice([("", ""), ("", ""), ("", ","), ('"r{}",', "")])
    lines = [
        f"{before.format(day)}{day},{draw.randrange(50)},{draw.choice(cells)}{after}" for day in range(1400)
    ]
    for line in draw.sample(ODD_LINES, 4):
        lines.insert(draw.randrange(920, 1090), line.replace("HEADER", header))
    text = "\n".join(["Cases in 2020", header, *lines, "Source: none"]).replace(",", separator)
    singly, joined, join = outcome(text), [], Bulk.joined_to
    monkeypatch.setattr(Bulk, "joined_to", lambda *arguments: joined.append(True) or join(*arguments))
    monkeypatch.setattr(delimited, "_BIG", 0)
    assert outcome(text) == singly
    assert joined or isinstance(singly, str)


def test_a_bad_cell_deep_in_a_big_file_is_named(refusal):
    lines = [f"{day},{'oops' if day == 20_000 else 5}\n" for day in range(30_000)]
    assert "row 20003: `cases` is `oops`" in refusal("Title\nday,cases\n" + "".join(lines))


@pytest.mark.parametrize("note", ["a, b " * 30_000, "a, b\n" * 30_000], ids=["one line", "many lines"])
def test_a_very_long_quoted_cell(load, note):
    limit = csv.field_size_limit()
    assert load(f'day,note,cases\n1,"{note}",4\n2,x,5\n').observations["cases"].tolist() == [4, 5]
    assert csv.field_size_limit() == limit


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(["", "a", "b", 1.0]), min_size=1), st.data())
def test_coded_cells_behave_as_a_list(cells, data):
    positions = data.draw(st.lists(st.integers(0, len(cells) - 1)))
    expected = [cells[at] for at in positions] + cells
    found = Cells.joined([Cells.of(cells).take(positions), Cells.of(cells)])
    assert (list(found), found.distinct) == (expected, list(dict.fromkeys(expected)))
    assert found.index(cells[-1]) == expected.index(cells[-1])

"""One series, in the shapes and calendars in which it might be published."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from .draft import Table
from .plans import finish


def _own_table(m, columns):
    """Move these columns to a file of their own."""
    main = m.tables[0]
    m.tables.append(Table('data "{}"', main.frame[["time", *columns]].copy()))
    main.frame = main.frame.drop(columns=columns)
    return m.tables[-1]


@finish
def main_table(m):
    m.tables.insert(0, Table('data "{}"', m.data))


@finish
def split_across_files(m):
    if m.rewriting("split across files"):
        table = _own_table(m, ["y"])
        table.frame = table.frame.dropna()


@finish
def long_table(m):
    """Sometimes with each count split between two districts."""
    if not m.labels or m.written_out or not m.rewriting("long table"):
        return
    table = _own_table(m, m.members("x[k]"))
    rows = table.frame.melt("time", var_name="g", value_name="x")
    table.frame = rows = rows.assign(g=rows.g.str[2])
    if (rows.x.dropna() % 1 == 0).all() and m.maybe():
        table.frame = pd.concat([rows.assign(x=rows.x // 2), rows.assign(x=rows.x - rows.x // 2)])
        table.clauses.append("summed")


@finish
def line_list(m):
    if m.even and not m.shift and m.rewriting("line list"):
        table = _own_table(m, ["cases"])
        ends = np.repeat(table.frame.time, table.frame.cases)
        table.frame = pd.DataFrame(
            {"time": [end - m.scale * m.rng.choice([1, 1, 0.5, 0.25]) for end in ends]}
        )
        table.frame["sex"] = [m.rng.choice("FM") for _ in ends]
        table.role, table.clauses = "cases", [f"tally cases every {m.scale}"]


@finish
def zero_rows_left_out(m):
    if m.even and "cases" in m.tables[0].frame and m.rewriting("zero rows left out"):
        table = _own_table(m, ["cases"])
        table.frame, table.clauses = table.frame[table.frame.cases > 0], ["gaps zero"]


@finish
def running_totals(m):
    main = m.tables[0]
    if "cases" in main.frame and m.rewriting("running totals"):
        main.frame = main.frame.assign(cases=main.frame.cases.cumsum() + 7).rename(
            columns={"cases": "so_far"}
        )
        m.say("column cases = change(so_far, 7)")


@finish
def times_in_the_header(m):
    column = next((name for name in ("cases", "so_far") if name in m.tables[0].frame), None)
    if column and m.rewriting("times in the header"):
        table = _own_table(m, [column])
        table.across, table.clauses = column, [f"cells {column}", 'where place == "here"']


@finish
def missing_spelt_out(m):
    if m.rewriting("missing spelt X"):
        m.tables[0].frame = m.tables[0].frame.astype(object).fillna("X").astype({"time": float})
        m.tables[0].clauses.append('missing "X"')


@finish
def censored_cells(m):
    if "censoring" in m.features:
        m.tables[0].clauses.append("censored")


@finish
def rows_reordered(m):
    for table in m.tables if m.rewriting("rows reordered") else ():
        if table.role != "values" and not table.across:
            table.frame = table.frame.sample(frac=1, random_state=m.seed)


def _epi_week(sunday):
    """Week 1 is the first with four days in the year, so a week's year is that of its Wednesday."""
    wednesday = sunday + timedelta(3)
    return wednesday.year, (wednesday - date(wednesday.year, 1, 1)).days // 7 + 1


def _as_dates(table, origin, unit):
    days = {"days": 1, "weeks": 7}[unit]
    moments = [datetime(*origin.timetuple()[:3]) + timedelta(days * time) for time in table.frame.time]
    form = "%Y-%m-%d %H:%M" if any(moment.hour or moment.minute for moment in moments) else "%Y-%m-%d"
    table.frame = table.frame.assign(time=[moment.strftime(form) for moment in moments])
    table.clauses.append(f'in {unit} since "{origin}"')


def _as_weeks(m, table, origin, system):
    """A row is observed at the end of the week that labels it."""
    firsts = [origin + timedelta(weeks=time - 1) for time in table.frame.time]
    weeks = [first.isocalendar()[:2] if system == "iso" else _epi_week(first) for first in firsts]
    form = m.rng.choice(["{}{:02}", "{}-{:02}", "{}W{:02}", *([] if table.across else [None])])
    if form:
        table.frame = table.frame.assign(time=[form.format(*week) for week in weeks])
    else:
        table.frame = table.frame.assign(time=[week for _, week in weeks], year=[year for year, _ in weeks])
        table.by = "year, time"
    table.clauses.append(f'as {system} weeks since "{origin}" observed at end')


@finish
def calendars(m):
    """The origin moves back with a shift in time, so that the series keeps its place in the year."""
    timed = [table for table in m.tables if table.role != "values"]
    weekly = m.even and m.scale == 1 and not m.dated
    for system, weekday in (("iso", 1), ("epi", 7)) if weekly else ():
        if m.rewriting(f"{system} weeks"):
            origin = m.origin - timedelta((m.origin.isoweekday() - weekday) % 7, weeks=m.shift)
            for table in timed:
                _as_weeks(m, table, origin, system) if table.role == "data" else _as_dates(
                    table, origin, "weeks"
                )
            return
    if m.dated or m.rewriting("dates"):
        for table in timed:
            _as_dates(table, m.origin - timedelta(m.shift), "days")


def files_of(m):
    """The model's text, and its tables', by file name."""
    files, statements = {}, []
    for number, table in enumerate(m.tables):
        name, frame, by = f"table{number}.csv", table.frame, table.by
        if table.across:
            cells = dict(zip(frame.time, frame[table.across], strict=True))
            frame, by = (
                pd.DataFrame([{"place": "here", **cells}, {"place": "there", **dict.fromkeys(cells, 1)}]),
                "header",
            )
        files[name] = frame.to_csv(index=False, float_format="%.15g")
        clauses = [f"by {by}", *table.clauses] if table.role != "values" else []
        statements.append(" ".join([table.opening.format(name), *clauses]))
    return {"model.pomp": "\n".join([*statements, *m.statements]) + "\n", **files}

"""`pompdsl new --from`: the model that it writes must read the table rightly, and draw no warning."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pompdsl
from pompdsl.cli.authoring import new
from pompdsl.errors import UsageError
from pompdsl.model.first_draft import write_draft
from pompdsl.model.model import system_of

CASES = np.random.default_rng(1).poisson(80 * np.exp(-(((np.arange(42) - 22) / 8) ** 2) / 2) + 0.3)
DAYS = [date(2020, 2, 17) + timedelta(day) for day in range(42)]  # from a Monday
SPARSE = np.array([1, 0, 0, 2, 1, 0, 3, 2, 4, 0, 1, 0, 0, 1])


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def long(value="cases", **labels):
    """Every combination of the labels has the same series."""
    frame = pd.MultiIndex.from_product([DAYS, *labels.values()], names=["date", *labels]).to_frame(
        index=False
    )
    return frame.assign(**{value: np.repeat(CASES, len(frame) // len(DAYS))})


def with_totals(frame):
    totals = frame.groupby("date", as_index=False).cases.sum().assign(age="Total")
    return pd.concat([frame, totals])


def on_mondays(cases):
    weeks = cases.reshape(-1, 7).copy()
    weeks[1:, 0] += weeks[:-1, 5:].sum(axis=1)
    weeks[:, 5:] = 0
    return weeks.ravel()


WEEKS = [(2019, week) for week in range(30, 53)] + [(2020, week) for week in range(1, 20)]
MONTHS = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]
RISES = np.append(np.nan, CASES[1:])
# The table, words that its statements must hold, and the first observed series.
TABLES = {
    "plain": (csv(day=range(42), cases=CASES), "by day", CASES),
    "no names to go by": (csv(x=range(42), B=CASES), "by x", CASES),
    "running totals": (csv(date=DAYS, confirmed=CASES.cumsum()), "change(confirmed)", RISES),
    "daily beside totals": (csv(date=DAYS, total_cases=CASES.cumsum(), new_cases=CASES), "in days", CASES),
    "date numbers": (csv(date=[f"{day:%Y%m%d}" for day in DAYS], cases=CASES), "in days", CASES),
    "weekly dates": (
        csv(date=pd.date_range("2020-01-04", periods=42, freq="7D"), n=CASES),
        "in weeks",
        CASES,
    ),
    "first days": (csv(date=pd.date_range("2020-01", periods=42, freq="MS"), n=CASES), "as months", CASES),
    "week numbers": (csv(yearweek=[100 * y + w for y, w in WEEKS], cases=CASES), "as iso weeks", CASES),
    "season": (csv(week=[week for _, week in WEEKS], cases=CASES), "weeks starting", CASES),
    "year and week": (
        csv(YEAR=[y for y, _ in WEEKS], WEEK=[w for _, w in WEEKS], ILI=["X", *CASES[1:]]),
        'by YEAR, WEEK as epi weeks missing "X"',
        RISES,
    ),
    "three parts": (
        csv(day=[d.day for d in DAYS], month=[d.month for d in DAYS], year=2020, cases=CASES),
        "by year, month, day in days",
        CASES,
    ),
    "report hour": (csv(data=[f"{d}T{17 + d.day % 2}:00" for d in DAYS], casi=CASES), "whole days", CASES),
    "zeros left out": (csv(day=np.flatnonzero(SPARSE), cases=SPARSE[SPARSE > 0]), "gaps zero", SPARSE),
    "a lost report": (
        csv(day=np.delete(range(42), 20), cases=np.delete(CASES, 20)),
        "gaps missing",
        np.where(np.arange(42) == 20, np.nan, CASES),
    ),
    "weekend batches": (
        csv(date=DAYS, cases=on_mondays(CASES)),
        "weekday(t) == 6",
        np.where(np.arange(42) % 7 >= 5, np.nan, on_mondays(CASES)),
    ),
    "suppressed": (
        csv(day=range(42), cases=np.where(CASES < 5, "<5", CASES)),
        "censored",
        CASES * (CASES >= 5),
    ),
    "denominator": (csv(week=range(42), tested=CASES + 100, positive=CASES), "covariate tested", CASES),
    "measurements": (csv(time=range(42), titre=CASES / 8 - 1), "by time", CASES / 8 - 1),
    "long": (
        long(district=["east", "west"], age=["0-14", "15-59", "60+"]).to_csv(index=False),
        'summed\nindex age = "0-14", "15-59", "60+"',
        2 * CASES,
    ),
    "total rows": (with_totals(long(age=["young", "old"])).to_csv(index=False), 'age != "Total"', CASES),
    "numbered strata": (long(group=[1, 2, 3]).to_csv(index=False), "index group", CASES),
    "many places": (long(place=[f"p{k}" for k in range(20)]).to_csv(index=False), "summed", 20 * CASES),
    "measures": (
        long("value", indicator=["deaths", "cases"]).to_csv(index=False),
        'indicator == "cases"',
        CASES,
    ),
    "dates across": (
        csv(
            Country=["Italy", "Spain"],
            Lat=[41.9, 40.4],
            **{f"{d:%m/%d/%y}": [n, 0] for d, n in zip(DAYS, CASES.cumsum(), strict=True)},
        ),
        'by header in days cells cases where Country == "Italy"',
        RISES,
    ),
    "grid": (
        csv(Jahr=[1891, 1892, 1893], **dict(zip(MONTHS, CASES[:36].reshape(3, 12).T, strict=True))),
        "by Jahr, header as months",
        CASES[:36],
    ),
    "line list": (
        csv(id=range(16), onset=[*np.repeat(DAYS[:14], SPARSE), None], age=range(20, 36)),
        "tally cases every 1",
        SPARSE,
    ),
    "numbered cases with a yes or no": (
        csv(case=range(15), onset=np.repeat(DAYS[:14], SPARSE), death=np.arange(15) % 2),
        "tally cases",
        SPARSE,
    ),
    "the model's own names": (csv(day=range(42), I=CASES, N=500, rho=0.5), "by day", CASES),
    "names that are code": (
        long("cases); start 9 #", **{"age # group": ["a; start 9", "$N {0}"]}).to_csv(index=False),
        "index `age # group`",
        CASES,
    ),
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", TABLES)
def test_the_draft_reads_the_table(name):
    table, words, series = TABLES[name]
    Path("t.csv").write_text(table, encoding="utf-8")
    assert words in "\n".join(write_draft("t.csv").statements)
    model = pompdsl.load("t.pomp")
    assert [found.message for found in model.warnings] == []
    np.testing.assert_array_equal(next(iter(system_of(model).dataset.observations.values())), series)


def test_the_command_says_what_it_sees_and_replaces_nothing():
    Path("flu.csv").write_text(TABLES["running totals"][0])
    said = CliRunner().invoke(new.command, ["--from", "flu.csv"]).output
    assert all(f"{topic}:" in said for topic in ("time", "shape", "strata", "totals", "gaps"))
    Path("flu.pomp").write_text("mine")
    with pytest.raises(UsageError, match="already here"):
        write_draft("flu.csv")
    assert Path("flu.pomp").read_text() == "mine" and write_draft("flu.csv", "other").path == Path(
        "other.pomp"
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [("name,colour\na,red\nb,blue\n", "dates or times"), ("day,cases\n1,=C2\n2,=C3\n", "formula")],
)
def test_a_table_that_cannot_be_read_leaves_nothing_behind(table, words):
    Path("t.csv").write_text(table)
    with pytest.raises(pompdsl.PompError, match=words):
        write_draft("t.csv")
    assert not Path("t.pomp").exists()


def test_the_draft_fits():
    Path("t.csv").write_text(TABLES["plain"][0])
    fit = pompdsl.fit(pompdsl.load(write_draft("t.csv").path), seed=1, threads=1)
    saturated = -0.5 * np.log(2 * np.pi * (CASES + 0.2)).sum()
    assert fit.loglik > saturated - len(CASES)  # twice the shortfall that the true curve would have

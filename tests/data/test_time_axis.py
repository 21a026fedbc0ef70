"""Results, plots and --times speak in dates whenever the data do."""

import json
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import pompdsl
from pompdsl.cli.main import run
from pompdsl.data.calendars.axis import Calendar
from pompdsl.data.time_axis import TimeAxis

DAYS = Calendar(datetime(2000, 1, 3), "days")
LEVEL = "param m = 5 positive\ncases ~ Poisson(m)\n"


def test_iso_weeks_are_those_of_the_standard_library():
    axis, mondays = TimeAxis("week", DAYS, "iso weeks"), 7 * np.arange(1500)
    weeks = [(date(2000, 1, 3) + timedelta(int(days))).isocalendar() for days in mondays]
    labels = [f"{week.year}-W{week.week:02}" for week in weeks]
    assert axis.periods(mondays) == labels
    assert [axis.time_of_period(label) for label in labels] == mondays.tolist()
    assert axis.periods([0, 8]) == []


@pytest.mark.parametrize(
    ("period", "label", "start", "end"),
    [
        ("epi weeks", "2014-W53", "2014-12-28", "2015-01-04"),
        ("epi weeks", "2017-W01", "2017-01-01", "2017-01-08"),
        ("months", "2020-02", "2020-02-01", "2020-03-01"),
        ("quarters", "2019-Q4", "2019-10-01", "2020-01-01"),
    ],
)
def test_a_period_is_named_from_either_end(period, label, start, end):
    for at_end, day in enumerate((start, end)):
        axis = TimeAxis("when", DAYS, period, bool(at_end))
        assert axis.time_of_period(label) == DAYS.times_of(day)
        assert axis.texts(DAYS.times_of(day)) == [label]


def test_a_forecast_of_months_goes_on_by_months():
    table = pd.DataFrame({"date": ["2019-11-30", "2019-12-31", "2020-01-31"], "cases": [4, 5, 6]})
    ahead = pompdsl.forecast(pompdsl.compile("data by date in days\n" + LEVEL, table), 2, seed=1)
    assert ahead.to_dict()["dates"] == ["2020-02-29", "2020-03-31"]
    assert ahead.to_frame()["calendar_date"].tolist() == [datetime(2020, 2, 29), datetime(2020, 3, 31)]
    assert "2020-03-31" in repr(ahead)
    assert "Feb" in [tick.get_text() for tick in ahead.plot().axes[0].get_xticklabels()]


def test_times_may_be_the_labels_of_periods(tmp_path, capsys):
    (tmp_path / "w.csv").write_text("week,cases\n2020-W50,4\n2020-W51,5\n")
    (tmp_path / "w.pomp").write_text('data "w.csv" by week as iso weeks in days\n' + LEVEL)
    assert run(["simulate", str(tmp_path / "w.pomp"), "--times", "2020-W52:2021-W01", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["periods"] == ["2020-W52", "2020-W53", "2021-W01"]
    assert printed["times"] == [14, 21, 28]


def test_an_infinite_simulated_observation_is_reported():
    model = pompdsl.compile("param s = 800 positive\ny ~ LogNormal(0, s)")
    (warning,) = pompdsl.simulate(model, 100, times=[1], seed=1).warnings
    assert "`y` are infinite" in warning
    assert not pompdsl.simulate(model, 100, times=[1], params={"s": 1}, seed=1).warnings

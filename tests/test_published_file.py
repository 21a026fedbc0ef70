"""The page that takes a file as published to a fit."""

import re

import pandas as pd
from support import MODELS, ROOT

import pompdsl

TABLE = MODELS / "data" / "daily_reports.csv"


def test_the_page_quotes_the_model_and_its_table():
    page = (ROOT / "docs" / "how-to" / "published-file.md").read_text(encoding="utf-8")
    model = pompdsl.load("daily_reports").text.replace("data/", "")
    quoted = [
        line for block in re.findall(r"```text\n(.*?)```", page, re.DOTALL) for line in block.splitlines()
    ]
    assert len(quoted) > 5 and all(line in model for line in quoted)
    assert "\n".join(TABLE.read_text().splitlines()[:6]) in page


def test_the_model_observes_the_daily_rise_of_both_districts():
    table = pd.read_csv(TABLE, skiprows=2, parse_dates=[0], dayfirst=True)
    totals = table.groupby("Date of report")["Cases to date"].sum()
    model = pompdsl.load("daily_reports")
    assert model.data["cases"].cumsum().tolist() == totals.tolist() and not model.warnings


def test_observing_the_totals_is_warned_of():
    text = re.sub(r"column .*", "column cases = `Cases to date`", pompdsl.load("daily_reports").text)
    assert "running-total" in [found.code for found in pompdsl.compile(text, TABLE).warnings]

"""What one command writes, or a user types, means the same to the next."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pompdsl
from pompdsl.cli.main import run

COUNTS = [1, 2, 3]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("y.csv").write_text("date,y\n2020-01-01,1\n2020-01-08,2\n2020-01-15,3\n")
    Path("k.pomp").write_text(
        'data "y.csv" by date in weeks; const k = 1; param a = 1 positive; y ~ Poisson(k*a)'
    )

    def call(line, code=0):
        assert run([*line.split(), "--seed", "1", "--json"]) == code
        return json.loads(capsys.readouterr().out)

    return call


@pytest.mark.parametrize("first", ["pfilter", "simulate", "diagnose", "forecast --horizon 1"])
def test_json_keeps_the_constants(command, first):
    command(f"{first} k.pomp --set k=4 --set a=0.5 --out first.json")
    found = command("pfilter k.pomp --params first.json")["loglik"]
    assert found == pytest.approx(stats.poisson.logpmf(COUNTS, 2).sum())


def test_a_bootstrap_table_is_draws_and_not_an_estimate(command):
    command("bootstrap k.pomp -n 100 --set k=4 --out fits.csv")
    (mean,) = command("forecast k.pomp --horizon 1 --draws fits.csv")["mean"]["y"]
    assert abs(mean - 4 * pd.read_csv("fits.csv")["a"].mean()) < 5 * np.sqrt(2 / 10_000)
    assert "100 rows" in command("pfilter k.pomp --params fits.csv", 2)["error"]


def test_a_sweeps_samples_are_drawn_by_weight(command):
    command("sweep k.pomp --box a=0.01:20 --samples 20000 --out sweep.csv")
    (mean,) = command("forecast k.pomp --horizon 1 --draws sweep.csv")["mean"]["y"]
    posterior = stats.gamma(sum(COUNTS) + 1, scale=1 / len(COUNTS))
    assert abs(mean - posterior.mean()) < 5 * np.sqrt(posterior.var() / 200 + posterior.mean() / 10_000)


def test_a_date_is_not_a_subtraction(command):
    assert command("forecast k.pomp --times 2020-02-05:2020-02-19")["times"] == [5, 6, 7]
    assert "year-month-day" in command("forecast k.pomp --times 5/2/2020", 2)["error"]
    assert "plain numbers" in command("simulate boarding_school --times 1978-01-22", 2)["error"]
    for dates in (np.array(["2020-02-05"], "datetime64[D]"), pd.to_datetime(["2020-02-05"])):
        assert pompdsl.simulate(pompdsl.load("k.pomp"), times=dates).times.tolist() == [5]


def test_a_slice_leaves_a_fixed_member_of_a_simplex_alone(command):
    Path("s.pomp").write_text(
        'data "y.csv" by date in weeks; param (p, q, r) = (1, 2, 7) in simplex; y ~ Poisson(20*q)'
    )
    found = command("slice s.pomp p --range 0.1:0.25 --points 2 --fix r")["loglik"]
    assert found == pytest.approx([stats.poisson.logpmf(COUNTS, 20 * q).sum() for q in (0.2, 0.05)])

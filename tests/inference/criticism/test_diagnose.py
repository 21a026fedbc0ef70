import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pompdsl
from pompdsl.cli.main import run

# Independent states, so each observation is Normal(0, sqrt(1 + s^2)) and the variance of a filter is known.
FRESH = "data by time; process discrete; const s = {}; state X = 0; next X ~ Normal(0, 1); y ~ Normal(X, s)"
DECAY = "data by time; start 0; process euler step {}; state X = 100; d/dt X = -X/2{}; y ~ Normal(X, 2)"
DECAYED = pd.DataFrame({"time": [1, 2, 3], "y": 100 * np.exp(-np.arange(1, 4) / 2)})
NOISE = " + w; noise w ~ WhiteNoise()"


def series(values):
    return pd.DataFrame({"time": np.arange(1, len(values) + 1), "y": values})


def test_the_outlier_is_the_hardest_to_fit():
    model = pompdsl.compile(FRESH.format(1), series([0.1, np.nan, -0.3, 4.0, 0.5, 0.2]))
    result = pompdsl.diagnose(model, 4000, seed=1)
    worst = result.hardest[0]
    assert (worst["time"], worst["observed"]) == (4, {"y": 4.0}) and worst["variance_share"] > 0.5
    assert worst["conditional_loglik"] == pytest.approx(stats.norm.logpdf(4, 0, 2**0.5), abs=0.1)
    assert 2 not in [row["time"] for row in result.hardest]
    assert result.halved_step is None and "Not applicable" in repr(result)


def test_the_error_and_the_recommendation_match_the_closed_form():
    tau, count = 0.05, 100
    result = pompdsl.diagnose(pompdsl.compile(FRESH.format(tau), series(np.zeros(count))), 4000, 40, seed=1)
    # The weights' relative variance at y = 0, times the observations: the particles at which the sd is 1.
    needed = count * ((1 + tau**2) / (tau * np.sqrt(2 + tau**2)) - 1)
    assert [row["particles"] for row in result.by_particles] == [250, 1000, 4000]
    for row in result.by_particles:
        assert abs(np.log(row["sd"] / np.sqrt(needed / row["particles"]))) < 4.5 / np.sqrt(2 * 39)
    assert needed / 4 < result.recommended_particles < 4 * needed


def test_a_coarse_step_is_found_and_a_fine_one_is_not():
    coarse = pompdsl.diagnose(pompdsl.compile(DECAY.format(1, NOISE), DECAYED), 2000, seed=1)
    assert coarse.halved_step["moves"] and coarse.halved_step["change"] > 5
    assert "beyond Monte Carlo error" in repr(coarse) and "step is halved" in coarse.warnings[-1]
    fine = pompdsl.diagnose(pompdsl.compile(DECAY.format(0.005, NOISE), DECAYED), 200, seed=1)
    assert abs(fine.halved_step["change"]) < 5 * fine.halved_step["change_se"] and not fine.warnings


def test_a_step_longer_than_the_intervals_is_still_halved_and_an_exact_change_is_exact():
    result = pompdsl.diagnose(pompdsl.compile(DECAY.format(10, ""), DECAYED))
    whole, halved = (
        stats.norm.logpdf(DECAYED.y, 100 * r ** np.arange(1, 4), 2).sum() for r in (0.5, 0.75**2)
    )
    assert result.halved_step["step"] == 1 and result.halved_step["change"] == pytest.approx(halved - whole)
    assert (result.se, result.by_particles, result.recommended_particles) == (0, [], 0)


@pytest.mark.parametrize("name", ["midwest_flu", "predator_prey", "linear_counts"])
def test_the_step_is_left_alone_where_it_does_nothing(name):
    result = pompdsl.diagnose(pompdsl.load(name), 64, 4, seed=1)
    assert result.halved_step is None and "Not applicable" in repr(result)


def test_failed_filters_are_explained_and_give_no_recommendation(tmp_path):
    text = "data by time; start 0; state I = 5; I -> none at 0.1; y ~ Binomial(I, 0.5)"
    result = pompdsl.diagnose(pompdsl.compile(text, series([2, 9, 1])), 100, 4, seed=1)
    assert result.loglik == -np.inf and result.hardest[0]["time"] == 2
    assert result.recommended_particles is None and result.halved_step["moves"] is None
    assert "y = 9" in result.warnings[0] and "filters fail" in repr(result)
    result.plot().savefig(tmp_path / "failed.png")


def test_threads_and_a_store_change_nothing(tmp_path):
    model = pompdsl.load("boarding_school")
    plain = pompdsl.diagnose(model, 300, 4, seed=2, threads=1).to_dict()
    for _ in range(2):
        assert pompdsl.diagnose(model, 300, 4, seed=2, threads=2, store=tmp_path / "store").to_dict() == plain


def test_the_command_and_its_files(tmp_path, capsys):
    arguments = ["diagnose", "boarding_school", "--particles", "320", "--reps", "4", "--seed", "1", "--json"]
    assert run([*arguments, "--out", str(tmp_path / "d.nc"), "--plot", str(tmp_path / "d.png")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["halved_step"]["step"] == pytest.approx(1 / 12)
    assert run([*arguments, "--out", str(tmp_path / "d.csv")]) == 0
    assert pd.read_csv(tmp_path / "d.csv").conditional_loglik.sum() == pytest.approx(printed["loglik"])
    assert run(["diagnose", "boarding_school", "--reps", "1"]) == 2

import json
import shlex

import numpy as np
import pytest
from model_support import model_of
from panel_support import long_table
from scipy import stats

import pompdsl
from pompdsl.cli.main import run

COUNTS = (
    "param mean{} = 3 positive prior Gamma(shape=20, scale=0.2); y ~ Poisson(mean); probe level = mean(y)"
)
Y = np.random.default_rng(1).poisson(7, (2, 10))


def assert_conjugate(result, name, y):
    """The probe is sufficient, and the prior matters."""
    truth, row = stats.gamma(20 + y.sum(), scale=1 / (5 + y.size)), result.summary[name]
    assert row["mean"] == pytest.approx(truth.mean(), abs=5 * truth.std() / result.ess**0.5)
    assert row["sd"] == pytest.approx(truth.std(), rel=5 / (2 * result.ess) ** 0.5)


def test_a_sufficient_probe_gives_the_exact_posterior(tmp_path):
    model = model_of(COUNTS.format(""), y=Y[0])
    result = pompdsl.abc(model, 2000, simulations=200_000, seed=1, threads=1)
    assert_conjugate(result, "mean", Y[0])
    assert result.loglik == pytest.approx(stats.poisson.logpmf(Y[0], result.params["mean"]).sum())
    assert "particle filter" in repr(result).splitlines()[-1] and result.approximates in repr(result)
    for _ in range(2):
        again = pompdsl.abc(model, 2000, simulations=200_000, seed=1, threads=2, store=tmp_path / "store")
        assert again.to_dict() == result.to_dict()


def test_units_get_a_posterior_each_or_one_together():
    table = long_table(Y, "y")
    apart = pompdsl.abc(pompdsl.compile("unit tank; " + COUNTS.format("[tank]"), table), 400, seed=1)
    assert_conjugate(apart["t1"], "mean", Y[1])
    shared = pompdsl.abc(pompdsl.compile("unit tank; " + COUNTS.format(""), table), 400, seed=1)
    assert_conjugate(shared, "mean", Y)
    assert shared.probes == ("level[t0]", "level[t1]") and shared.to_inference_data()["posterior"]
    with pytest.raises(pompdsl.UsageError, match="same times"):
        pompdsl.abc(pompdsl.compile("unit tank; " + COUNTS.format(""), table[:-1]))


@pytest.mark.slow
def test_it_holds_the_parameters_of_the_ricker_map():
    model = pompdsl.load("ricker")
    summary = pompdsl.abc(model, seed=1).summary
    assert all(
        summary[name]["lower"] < value < summary[name]["upper"] for name, value in model.params.items()
    )
    assert summary["r"]["upper"] - summary["r"]["lower"] < 0.6 * 90


def test_the_command_gives_draws_that_other_commands_take(tmp_path, capsys):
    arguments = shlex.split("abc ricker --draws 50 --simulations 2000 --particles 100 --seed 1 --json")
    for path in (str(tmp_path / "a.csv"), str(tmp_path / "a.nc")):
        assert run([*arguments, "--out", path, "--plot", str(tmp_path / "a.png")]) == 0
        assert set(json.loads(capsys.readouterr().out)["summary"]) == {"r", "sigma", "phi"}
        assert run(["probe", "ricker", "--draws", path, "--simulations", "100", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["draws"] == 50
    assert run(["abc", "ricker", "--simulations", "100"]) == 2

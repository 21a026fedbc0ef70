import json

import numpy as np
import pandas as pd
import pytest
from panel_support import gompertz_loglik, gompertz_logs, gompertz_panel
from ring_support import block_limit, mixing, ring, ring_data
from scipy import stats
from scoring_support import autoregression, autoregressive, forecasts

import pompdsl
from pompdsl.cli.main import run
from pompdsl.inference.prediction.scoring import HUB_LEVELS, crps_and_quantiles

Y = autoregressive(40, 1)
Y[[7, 20, 21]] = np.nan
SCORES = ["crps", "log_score", "wis", "coverage_50", "coverage_95"]
WEEKLY = """
data by week as epi weeks in weeks
index age = young, old
param rate[age] = 20 positive
cases[a] ~ Poisson(rate[a]) for a in age
"""


def targets(y, horizon):
    return np.append(y, np.full(horizon, np.nan))[np.arange(len(y) - 1)[:, None] + np.arange(1, horizon + 1)]


def normal_crps(y, mean, sd):
    z = (y - mean) / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def weekly():
    counts = np.random.default_rng(1).poisson(20, (2, 6))
    weeks = [f"2020-W{week:02}" for week in range(1, 7)]
    return pd.DataFrame({"week": weeks, "cases[young]": counts[0], "cases[old]": counts[1]})


def test_the_scores_match_the_gaussian_closed_forms():
    particles = 20_000
    result = pompdsl.backtest(autoregression(Y), 3, particles=3 * particles, seed=1)
    (mean, sd), y = (each[1:-1] for each in forecasts(Y, 3)), targets(Y, 3)
    levels = np.array(HUB_LEVELS)
    above = y[..., None] - stats.norm.ppf(levels, mean[..., None], sd[..., None])
    truth = {
        "crps": normal_crps(y, mean, sd),
        "log_score": stats.norm.logpdf(y, mean, sd),
        "wis": 2 * (above * (levels - (above < 0))).mean(axis=-1),
    }
    # One forecast's error is about 2/sqrt(particles), and a mean has 35 or so.
    for key, cells in truth.items():
        assert (np.isnan(result.by_origin["y"][key]) == np.isnan(cells)).all()
        assert result.scores["y"][key] == pytest.approx(
            np.nanmean(cells, axis=0), abs=10 / (35 * particles) ** 0.5
        )
    for level in (50, 95):
        inside = np.abs(y - mean) < sd * stats.norm.ppf(0.5 + level / 200)
        assert result.scores["y"][f"coverage_{level}"] == pytest.approx(
            inside.sum(0) / result.scored["y"], abs=0.03
        )
    assert list(result.scored["y"]) == [36, 35, 34] and "seen the future" in repr(result)


def test_the_baseline_is_the_last_value_with_the_past_changes_made_symmetric():
    y = autoregressive(12, 2)
    result = pompdsl.backtest(autoregression(y), 2, particles=50, seed=1)
    for origin in range(2, 10):
        changes = y[2 : origin + 1] - y[: origin - 1]
        draws = y[origin] + np.append(changes, -changes)
        crps = np.abs(draws - y[origin + 2]).mean() - np.abs(draws - draws[:, None]).mean() / 2
        assert result.baseline_by_origin["y"]["crps"][origin, 1] == pytest.approx(crps)
    assert "log_score" not in result.baseline["y"]


@pytest.mark.parametrize("seed", range(5))
def test_the_crps_by_sorting_is_that_of_all_pairs(seed):
    random = np.random.default_rng(seed)
    draws, y = random.poisson(3, 30).astype(float), random.normal(3, 2, 1)
    pairs = np.abs(draws - draws[:, None]).sum() / (2 * 30 * 29)
    crps, quantiles = crps_and_quantiles(random.permutation(np.append(draws, [np.nan] * seed))[None], y)
    assert crps[0] == pytest.approx(np.abs(draws - y).mean() - pairs)
    assert (quantiles[0] == np.quantile(draws, np.array(HUB_LEVELS) - 1e-12, method="inverted_cdf")).all()


def test_draws_make_a_mixture():
    result = pompdsl.backtest(autoregression(Y), 1, draws={"s": [0.7, 2.0]}, particles=20_000, seed=1)
    parts = [stats.norm.pdf(targets(Y, 1), *(x[1:-1] for x in forecasts(Y, 1, s=s))) for s in (0.7, 2.0)]
    assert result.scores["y"]["log_score"] == pytest.approx(np.nanmean(np.log(np.mean(parts, 0))), abs=0.015)
    assert result.draws == 2


def test_a_refit_knows_only_the_past():
    model = pompdsl.compile(WEEKLY, table := weekly())
    result = pompdsl.backtest(model, 1, refit=True, first="2020-W02", particles=64, seed=1)
    means = (table["cases[old]"].cumsum() / np.arange(1, 7))[1:-1].to_numpy()
    assert result.estimates["rate[old]"] == pytest.approx(means, rel=1e-3)
    truth = stats.poisson.logpmf(table["cases[old]"][2:], means)
    assert result.by_origin["cases[old]"]["log_score"][:, 0] == pytest.approx(truth, abs=0.01)


def test_a_stochastic_refit_is_not_changed_by_later_data():
    other = np.append(Y[:31], Y[31:] + 3)
    options = {
        "refit": True,
        "first": 31,
        "every": 8,
        "effort": 0.05,
        "particles": 100,
        "fixed": ["tau"],
        "seed": 1,
    }
    one, two = (pompdsl.backtest(autoregression(y), 1, **options).estimates["s"] for y in (Y, other))
    assert one[0] == two[0] and one[1] != two[1] and 0.5 < one[0] < 1.5


def test_a_panel_is_scored_unit_by_unit_and_as_a_whole():
    logs = gompertz_logs(3, 12, 1)
    params = {"r": 0.3, "sigma": 0.15, "tau[t0]": 0.15, "tau[t1]": 0.3, "tau[t2]": 0.2}
    model = gompertz_panel([logs[0], logs[1], logs[2]], ["tau"]).with_params(params)
    result = pompdsl.backtest(model, 2, seed=1)
    truth = (gompertz_loglik(logs, params) - gompertz_loglik(logs[:, :1], params)) / 11
    assert [result[unit].scores["Y"]["log_score"][0] for unit in model.units] == pytest.approx(
        truth, abs=0.025
    )
    assert result.scores["Y"]["log_score"][0] == pytest.approx(truth.mean(), abs=0.015)
    assert result["t1"].params["tau"] == 0.3 and set(result.to_dict()["units"]) == set(model.units)
    assert set(pompdsl.hub_table(result).location) == set(model.units) == set(result.to_frame().tank)
    assert result.to_inference_data()["predictions"]["Y"].sizes["tank"] == 3 and result.plot().axes


def test_units_may_report_at_different_times_and_be_refitted():
    whole = gompertz_panel(gompertz_logs(3, 8, 1), ["tau"])
    table = whole.data.query("(tank != 't1' or time > 6) and (tank != 't2' or time < 4)")
    model = pompdsl.compile(whole.text, table)
    assert [
        pompdsl.backtest(model, 2, particles=50, seed=1)[u].scored["Y"].tolist() for u in model.units
    ] == [
        [7, 6],
        [1, 0],
        [2, 1],
    ]
    result = pompdsl.backtest(model, 1, refit=True, first=6, effort=0.02, particles=50, seed=1)
    assert len(result.estimates["tau[t0]"]) == 2 and result.scored["Y"] == [3] and result.plot().axes


def test_coupled_units_are_forecast_from_the_block_filter():
    y = ring_data(4, 8)
    result = pompdsl.backtest(ring(y), 2, particles=20_000, seed=1)
    assert "block filter" in repr(result)
    for origin in (0, 5):
        _, means, covariance = block_limit(y[: origin + 1], 1)
        sd = np.sqrt(np.diag(covariance + 2 * mixing(4, 0.4) @ mixing(4, 0.4)) + 1)
        found = [result[site].by_origin["y"]["crps"][origin, 1] for site in range(1, 5)]
        assert found == pytest.approx(
            normal_crps(y[origin + 2], means[-1], sd), abs=5 * sd.max() / 10_000**0.5
        )


def test_threads_and_a_store_change_nothing(tmp_path):
    model = pompdsl.load("boarding_school")
    plain = repr(pompdsl.backtest(model, 2, particles=4000, seed=2, threads=1).to_dict())
    for _ in range(2):
        again = pompdsl.backtest(model, 2, particles=4000, seed=2, threads=2, store=tmp_path / "store")
        assert repr(again.to_dict()) == plain


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": 40}, "longer than the data"),
        ({"horizon": 0}, "horizon"),
        ({"first": 39}, "must be time 38 or earlier"),
        ({"refit": True, "draws": {"a": [0.5]}}, "not both"),
        ({"effort": 2}, "--refit"),
        ({"block_size": 2}, "coupled"),
        ({"refit": True, "fixed": ["a", "s", "tau"]}, "nothing to estimate"),
    ],
)
def test_mistakes_are_explained(options, words):
    with pytest.raises(pompdsl.UsageError, match=words):
        pompdsl.backtest(autoregression(Y), **{"horizon": 2} | options)


def test_the_command_and_its_files(tmp_path, capsys):
    arguments = [
        "backtest",
        "boarding_school",
        "--horizon",
        "2",
        "--particles",
        "200",
        "--seed",
        "1",
        "--json",
    ]
    assert run([*arguments, "--out", str(tmp_path / "b.nc"), "--plot", str(tmp_path / "b.png")]) == 0
    printed = json.loads(capsys.readouterr().out)
    ((name, scores),) = printed["scores"].items()
    assert {key: len(values) for key, values in scores.items()} == dict.fromkeys(SCORES, 2)
    assert set(printed["baseline"][name]) == set(SCORES) - {"log_score"}
    assert run([*arguments, "--out", str(tmp_path / "b.csv")]) == 0
    means = pd.read_csv(tmp_path / "b.csv").groupby("horizon").wis.mean()
    assert means.tolist() == pytest.approx(scores["wis"])
    assert run([*arguments, "--hub"]) == 2


def test_a_forecast_is_written_as_the_hubs_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weekly().to_csv("weekly.csv", index=False)
    (tmp_path / "m.pomp").write_text(WEEKLY.replace("data by", 'data "weekly.csv" by'))
    flags = ["--horizon", "2", "--seed", "1", "--hub", "--location", "06", "--out", "hub.csv"]
    assert run(["forecast", "m.pomp", *flags]) == 0
    table = pd.read_csv("hub.csv", dtype={"location": str})
    columns = "reference_date target horizon target_end_date location output_type output_type_id value"
    assert list(table) == columns.split() and len(table) == 2 * 2 * 23
    # Epidemiological week 6 of 2020 ended on Saturday, 8 February.
    assert table.iloc[-1].tolist()[:7] == [
        "2020-02-08",
        "cases[old]",
        2,
        "2020-02-22",
        "06",
        "quantile",
        0.99,
    ]
    assert np.abs(table.value - stats.poisson.ppf(table.output_type_id, 20)).max() <= 1

import json
import tracemalloc

import gaussian_support as exact
import numpy as np
import pandas as pd
import pytest
from model_support import SIGMAS, forward_algorithm, model_of
from ring_support import RING, block_limit, mixing, ring, ring_data
from scipy import stats

import pompdsl
from pompdsl.cli.main import run
from pompdsl.engine import lineage
from pompdsl.export.arviz_export import to_arviz
from pompdsl.export.files import write_netcdf
from pompdsl.inference.prediction.parameter_draws import read_draws

WALK = "process discrete; param s = 1 positive, e = 1 positive; state X = 0; next X ~ Normal(X, s); y ~ Normal(X, e)"


def rauch_tung_striebel(y, transition, noise, error, mean):
    """The smoothed means and variances, as times by states."""
    filtered = [exact.kalman(y[: k + 1], transition, noise, error, mean)[1:] for k in range(len(y))]
    smoothed = [filtered[-1]]
    for mean, covariance in reversed(filtered[:-1]):
        predicted = transition @ covariance @ transition.T + noise
        gain, (later, spread) = covariance @ transition.T @ np.linalg.inv(predicted), smoothed[0]
        step = mean + gain @ (later - transition @ mean), covariance + gain @ (spread - predicted) @ gain.T
        smoothed.insert(0, step)
    return np.array([m for m, _ in smoothed]), np.array([np.diag(c) for _, c in smoothed])


def assert_gaussian(paths, means, variances, effective):
    scores = (paths - means) / np.sqrt(variances)
    assert (np.abs(scores.mean(axis=0)) < SIGMAS / np.sqrt(effective)).all()
    assert (np.abs((scores**2).mean(axis=0) - 1) < SIGMAS * np.sqrt(2 / effective)).all()


def test_ou2_agrees_with_the_rauch_tung_striebel_smoother():
    model = exact.first_rows("ou2", 15)
    result = pompdsl.smooth(model, 600, effort=0.2, seed=1, threads=1)
    y, noise = model.data[["y1", "y2"]].to_numpy(), exact.OU2_NOISE @ exact.OU2_NOISE.T
    means, variances = rauch_tung_striebel(y, exact.ou2_transition(), noise, 1.0, [-3.0, 4.0])
    for k, name in enumerate(("x1", "x2")):
        assert_gaussian(result.paths[name], means[:, k], variances[:, k], result.effective)
    assert result.effective.min() > 300 and not result.warnings


def test_weighing_the_filters_removes_the_bias_of_small_ones():
    # With equal shares, filters of five particles would give a mean near 0.57.
    result = pompdsl.smooth(model_of(WALK, y=[1.5]), 2400, particles=5, seed=1, threads=1)
    assert_gaussian(result.paths["X"], 0.75, 0.5, result.effective)


def test_draws_give_the_mixture_of_their_smoothers():
    y, steps = np.array([1.0, 3.0, 2.0, 0.0]), [0.5, 2.0]
    result = pompdsl.smooth(model_of(WALK, y=y), draws={"s": np.repeat(steps, 10)}, seed=1, threads=1)
    for paths, s in zip(np.split(result.paths["X"], 2), steps, strict=True):
        means, variances = rauch_tung_striebel(y, np.eye(1), np.eye(1) * s**2, 1.0, [0.0])
        assert_gaussian(paths, means[:, 0], variances[:, 0], result.effective.min() / 3)
    assert result.draws == 20 and "20 draws" in repr(result)


@pytest.mark.parametrize("process", ["gillespie", pytest.param("euler step 1", marks=pytest.mark.slow)])
def test_a_small_chain_agrees_with_forward_backward(process):
    y, alive = np.array([5, np.nan, 1, 3, 0]), np.arange(9)
    text = f"process {process}; start 0; state I = 8; I -> none at 0.25; count D = I -> none; y ~ Binomial(I, 0.6)"
    result = pompdsl.smooth(model_of(text, y=y), 2000, particles=300, seed=1, threads=1)
    transition = stats.binom.pmf(alive, alive[:, None], np.exp(-0.25))
    emissions = np.nan_to_num(stats.binom.pmf(y[:, None], alive, 0.6), nan=1.0)
    filtered, ahead = forward_algorithm(alive == 8, transition, emissions)[1], np.ones(9)
    for now in reversed(range(len(y))):
        truth = filtered[now] * ahead / (filtered[now] @ ahead)
        found = (result.paths["I"][:, now, None] == alive).mean(axis=0)
        assert (np.abs(found - truth) <= SIGMAS * np.sqrt(truth * (1 - truth) / result.effective[now])).all()
        ahead = transition @ (emissions[now] * ahead)
    assert np.array_equal(result.paths["D"], -np.diff(result.paths["I"], prepend=8))


def test_every_let_follows_its_own_path():
    text = """process discrete; start 0; index g = a, b; covariate u extend; param k = 2; let twice = 2*k
    state X[g] = 20; X[i] -> none at 0.2 for i in g; count C = X[a] -> none; at 2: X[b] = 50
    noise w ~ Normal(3, 1); let jolt = w*k, seen = previous(y, 9), late = delayed(C, [0.25, 0.75])
    let change[i] = X[i] - lag(X[i], 1) + u*t for i in g; let ratio = (X[b] - 50*(t > 9))/C*(C > 0)
    y ~ Poisson(late + 0.1*seen + 1)"""
    model = model_of(text, y=[2, np.nan, 4, 1], u=[1.0, 2.0, 3.0, 4.0])
    result = pompdsl.smooth(model, 100, seed=1, threads=1)
    paths, earlier = result.paths, np.pad(result.paths["C"], ((0, 0), (1, 0)))[:, :-1]
    assert np.allclose(paths["late"], 0.25 * paths["C"] + 0.75 * earlier)
    assert np.allclose(paths["change[a]"], -paths["C"] + np.arange(1, 5) ** 2)
    assert (paths["X[b]"][:, 1] <= 20).all() and (paths["X[b]"][:, 2] > 20).all()
    assert result.mean["seen"].tolist() == [9, 2, 2, 4] and set(result.mean["twice"]) == {4}
    assert set(result.mean["jolt"]) == {6} and "stands at its mean in `jolt`" in result.warnings[0]
    assert np.isfinite(result.mean["ratio"]).all() and "no value for `ratio`" in result.warnings[1]


def test_a_deterministic_model_has_its_one_path():
    model = pompdsl.load("midwest_flu")
    result, solution = pompdsl.smooth(model, 5, seed=1), pompdsl.simulate(model, seed=1).states
    assert all(np.allclose(result.paths[name], solution[name]) for name in solution)
    assert result.particles == 0 and not result.warnings


def test_forgetting_the_older_generations_changes_no_path(monkeypatch):
    model = model_of(WALK, {"e": 5}, y=np.sin(np.arange(60)))
    options = {"particles": 300, "effort": 0.1, "seed": 1}
    whole = pompdsl.smooth(model, 40, threads=2, **options)
    monkeypatch.setattr(lineage, "_UNPRUNED_BYTES", 0)
    pruned = pompdsl.smooth(model, 40, threads=1, **options)
    monkeypatch.setattr(lineage, "_MOST_BYTES", 0)
    monkeypatch.setattr(lineage, "_FEWEST_GENERATIONS", 5)
    replayed = pompdsl.smooth(model, 40, threads=1, **options)
    for other in (pruned, replayed):
        assert np.array_equal(other.paths["X"], whole.paths["X"])
        assert np.array_equal(other.effective, whole.effective)


@pytest.mark.parametrize("datum", [0.0, np.nan], ids=["lines that meet", "lines that never meet"])
def test_memory_does_not_grow_as_particles_times_times(datum, monkeypatch):
    monkeypatch.setattr(lineage, "_UNPRUNED_BYTES", 1e5)
    monkeypatch.setattr(lineage, "_MOST_BYTES", 3e6)
    model = model_of(WALK, y=[0.0] + [datum] * 399)
    pompdsl.pfilter(model, 10, 1)
    tracemalloc.start()
    pompdsl.smooth(model, 4, particles=5000, seed=1, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000 * 400 * 8 / 2


def test_it_warns_when_the_early_times_rest_on_few_paths():
    model = model_of(WALK, y=np.sin(np.arange(200)))
    result = pompdsl.smooth(model, 200, particles=100, effort=0.01, seed=1, threads=1)
    assert result.distinct[0] == len(np.unique(result.paths["X"][:, 0])) < 20 < result.distinct[-1]
    shares = np.unique(result.paths["X"][:, 0], return_counts=True)[1] / 200
    assert result.effective[0] == pytest.approx(1 / (shares @ shares))
    assert "early times" in result.warnings[-1] and "few distinct paths" in result.warnings[-1]


def test_it_names_an_observation_that_the_filters_cannot_follow():
    result = pompdsl.smooth(model_of(WALK, y=[0, 0, 12, 0]), 100, particles=500, seed=1, threads=1)
    assert "time 3 (y = 12)" in result.warnings[0]


def test_impossible_data_and_bad_arguments():
    text = "process gillespie; start 0; state I = 8; I -> none at 0.25; count D = I -> none; y ~ Binomial(I, 0.6)"
    with pytest.raises(pompdsl.PompError, match="no particle can produce y = 9"):
        pompdsl.smooth(model_of(text, y=[5, 9]), 8, threads=1)
    for options, words in (({"paths": 0}, "paths"), ({"effort": 0}, "effort"), ({"paths": 10**13}, "memory")):
        with pytest.raises(pompdsl.UsageError, match=words):
            pompdsl.smooth(model_of(WALK, y=[1]), **options)
    with pytest.raises(pompdsl.UsageError, match="nothing is hidden"):
        pompdsl.smooth(pompdsl.load("linear_counts"))


def test_the_command_with_dates_and_a_store(capsys, tmp_path):
    (tmp_path / "walk.pomp").write_text(f'data "walk.csv" by date in days\n{WALK}\nlet double = 2*X')
    (tmp_path / "walk.csv").write_text("date,y\n2020-03-01,1\n2020-03-02,2\n2020-03-03,1\n")
    model, store, printed = str(tmp_path / "walk.pomp"), ["--store", str(tmp_path / "runs")], []
    assert run(["pfilter", model, "--set", "s=0.7", *store]) == 0
    for out in ("bands.csv", "paths.nc"):
        capsys.readouterr()
        files = ["--out", str(tmp_path / out), "--plot", str(tmp_path / "bands.png")]
        assert (
            run(["smooth", model, "--paths", "50", "--quantiles", "0.1,0.9", *store, *files, "--json"]) == 0
        )
        printed.append(json.loads(capsys.readouterr().out))
    first, table = printed[0], pd.read_csv(tmp_path / "bands.csv")
    assert first == printed[1] and first["params"]["s"] == 0.7 and first["dates"][0] == "2020-03-01"
    assert first["quantile_levels"] == [0.1, 0.9] and np.shape(first["quantiles"]["double"]) == (2, 3)
    assert np.allclose(table["double_mean"], 2 * np.array(first["mean"]["X"]))
    assert run(["smooth", model, "--draws", str(tmp_path / "paths.nc")]) == 2
    assert "holds hidden paths" in capsys.readouterr().err


def test_each_unit_of_a_panel_gets_its_own_parameters_from_the_same_draws():
    table = pd.DataFrame({"t": [1, 2, 1, 2, 3], "site": list("aabbb"), "y": [1.0, 2.0, -1.0, 0.0, 1.0]})
    model = pompdsl.compile("data by t; unit site\n" + WALK.replace("s = 1", "s[site] = 1"), table)
    draws = {"s[a]": [0.5, 0.5], "s[b]": [2.0, 2.0], "e": [1.0, 1.0]}
    result = pompdsl.smooth(model, 400, draws=draws, seed=1, threads=1)
    ahead = pompdsl.forecast(model, 1, draws=draws, fixed={"s[b]": 3}, seed=1, threads=1)
    for site, s in (("a", 0.5), ("b", 2.0)):
        y = table.y[table.site == site].to_numpy()
        means, variances = rauch_tung_striebel(y, np.eye(1), np.eye(1) * s**2, 1.0, [0.0])
        assert_gaussian(result[site].paths["X"], means[:, 0], variances[:, 0], result[site].effective)
    assert [(each.params["s"], *each.times) for each in ahead.units.values()] == [(0.5, 3), (3, 4)]
    assert len(result.to_frame()) == 5 and len(result.plot().axes) == len(ahead.plot().axes) == 2
    assert result.to_inference_data()["posterior"]["X"].sizes["site"] == 2
    assert ahead.to_inference_data()["predictions"]["y"].sizes["forecast_time"] == 2
    assert all(name in ahead.to_inference_data()["predictions"].attrs["params"] for name in draws)


def test_coupled_units_in_one_block_agree_with_the_smoother_and_the_kalman_forecast():
    y = ring_data(3, 5)
    table = ring(y).data
    model = pompdsl.compile(
        RING + "let rest = sum(X[v]*(X[v] > X) for v in site), all = sum(X[v] for v in site)", table
    )
    model, noise = model.with_params({"sites": 3}), mixing(3, 0.4) @ mixing(3, 0.4)
    result = pompdsl.smooth(model, 400, block_size=3, effort=0.2, seed=1, threads=1)
    means, variances = rauch_tung_striebel(y, np.eye(3), noise, 1.0, np.zeros(3))
    x = np.array([each.paths["X"] for each in result.units.values()])
    for k, each in enumerate(result.units.values()):
        assert_gaussian(x[k], means[:, k], variances[:, k], each.effective)
        assert np.allclose(each.paths["rest"], (x * (x > x[k])).sum(axis=0))
        assert np.allclose(each.paths["all"], x.sum(axis=0))
    assert not result.warnings and np.array_equal(result.to_dict()["mean"]["X[2]"], x[1].mean(axis=0))
    for size in (1, 2, 3):
        _, filtered, covariance = block_limit(y, size)
        smoothed = pompdsl.smooth(model, 200, block_size=size, effort=0.2, seed=1, threads=1)
        ahead = pompdsl.forecast(model, 1, block_size=size, seed=1, threads=1)
        for k in range(3):
            last, future = smoothed[k + 1].paths["X"][:, -1], ahead[k + 1].observations["y"]
            assert_gaussian(last, filtered[-1, k], covariance[k, k], smoothed[k + 1].effective[-1])
            assert_gaussian(future, filtered[-1, k], covariance[k, k] + noise[k, k] + 1, 1000)
        assert ("approximate" in "".join(ahead.warnings)) == (size < 3)


def test_draws_of_units_are_read_from_netcdf_and_never_ignored(tmp_path):
    table = pd.DataFrame({"t": [1, 1], "site": ["a", "b"], "y": 1.0})
    model = pompdsl.compile("data by t; unit site\n" + WALK.replace("s = 1", "s[site] = 1"), table)
    drawn = {"s": (["chain", "draw", "site"], [[[1, 2], [3, 4]]]), "e": (["chain", "draw"], [[5, 6]])}
    write_netcdf(to_arviz({"posterior": drawn}, {"site": ["b", "a"]}), tmp_path / "draws.nc")
    found = read_draws(tmp_path / "draws.nc", model._system)
    assert {name: list(column) for name, column in found.items()} == {
        "s[a]": [2, 4],
        "s[b]": [1, 3],
        "e": [5, 6],
    }
    assert list(read_draws({"s": [1, 2]}, model._system)) == ["s[a]", "s[b]"]
    with pytest.raises(pompdsl.UsageError, match="one unit's"):
        pompdsl.smooth(model.unit("a"), draws=tmp_path / "draws.nc")

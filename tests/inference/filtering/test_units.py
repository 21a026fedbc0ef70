"""Likelihoods and simulations of models with units, against the Kalman filter."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from model_support import SIGMAS, assert_loglik, assert_mean, kalman_loglik
from panel_support import GOMPERTZ, gompertz_loglik, gompertz_logs, gompertz_panel, labels, long_table
from ring_support import block_limit, mixing, ring, ring_data
from scipy import stats
from support import MODELS

import pompdsl
from pompdsl.cli.main import run
from pompdsl.export.files import strict_json
from pompdsl.inference.core.unit_tasks import unit_seed

TEXT = GOMPERTZ.format(r="", sigma="", tau="[tank]")
LOGS = [row[:length] for row, length in zip(gompertz_logs(4, 30, seed=3), [30, 12, 21, 30], strict=True)]
PARAMS = {"r": 0.3, "sigma": 0.15, "tau": [0.1, 0.15, 0.2, 0.25]}
SITES = ring_data(6, 15)


def exact(params=PARAMS):
    """Of each tank: the Kalman filter on the logs, with the Jacobian."""
    drift, noise = np.exp([[-params["r"]]]), np.array([[params["sigma"] ** 2]])
    pairs = zip(LOGS, params["tau"], strict=True)
    return np.array([kalman_loglik(y[:, None], [0], drift, noise, tau**2) - y.sum() for y, tau in pairs])


@pytest.fixture(scope="module")
def tanks():
    return pompdsl.compile(TEXT, long_table(list(map(np.exp, LOGS)), "Y"), params=PARAMS)


@pytest.fixture(scope="module")
def sites():
    return ring(SITES)


def assert_parts(result, truth, size=1):
    """Of each block of `size` units."""
    bound = stats.t.isf(1e-5, len(result.replicates) - 1)
    found, errors = (size * np.array(list(x.values()))[::size] for x in (result.unit_loglik, result.unit_se))
    assert (np.abs(found - truth) <= bound * errors).all(), (found, truth)
    assert result.loglik == pytest.approx(found.sum()) == result.conditional_loglik.sum()
    assert_loglik(result, np.sum(truth))


def test_a_panel_with_unequal_lengths(tanks):
    result = pompdsl.pfilter(tanks, 2000, 20, seed=1)
    assert_parts(result, exact())
    assert (result.method, result.approximate, result.reliable, result.warnings) == ("panel", False, True, ())
    assert result.se == pytest.approx(np.hypot.reduce(list(result.unit_se.values())))
    assert pompdsl.pfilter(tanks, method="kalman").unit_loglik == pytest.approx(
        dict(zip(labels(4), exact(), strict=True))
    )


def test_the_published_gompertz_panel():
    """Fifty units of 100, as in Bretó, Ionides and King (2020)."""
    logs = gompertz_logs(50, 100, seed=1, r=0.1, sigma=0.1, tau=0.1)
    model = gompertz_panel(logs, own=["tau"])
    result, truth = pompdsl.pfilter(model, 600, 10, seed=1), gompertz_loglik(logs, model.params)
    assert abs(result.loglik + result.se**2 / 2 - truth.sum()) < 4 * result.se
    assert len(result.plot().axes) == 14 and len(repr(result).split("\n")) < 25


def test_one_unit_is_the_single_series(tanks):
    table = tanks.data[tanks.data.tank == "t1"]
    single = GOMPERTZ.format(r="", sigma="", tau="").replace("unit tank", "")
    series = pompdsl.compile(single, table.drop(columns="tank"), params=PARAMS | {"tau": 0.15})
    assert tanks.unit("t1").fingerprint == series.fingerprint and tanks.unit("t1").params == series.params
    expected = pompdsl.pfilter(series, 100, 3, seed=unit_seed(7, "t1"))
    alone = pompdsl.pfilter(pompdsl.compile(TEXT, table, params=series.params), 100, 3, seed=7)
    assert (alone.loglik, alone.se) == (expected.loglik, expected.se)
    assert pompdsl.pfilter(tanks, 100, 3, seed=7).unit_loglik["t1"] == expected.loglik


@pytest.mark.parametrize("size", [None, 2, 6])
def test_the_block_filter_reaches_its_limit(sites, size):
    result = pompdsl.pfilter(sites, 1000 * (size or 1), 12, block_size=size, means=True, seed=1)
    truth, means, _ = block_limit(SITES, size or 1)
    assert_parts(result, truth, size or 1)
    assert np.abs(result.filtered_mean["X[4]"] - means[:, 3]).max() < 0.15
    is_approximate = "approximate" in repr(result)
    assert (result.method, result.approximate, is_approximate) == (
        ("particle", False, False) if size == 6 else ("block", True, True)
    )


def test_the_kalman_filter_takes_coupled_units_whole(sites):
    result, (truth, means, _) = pompdsl.pfilter(sites, method="kalman", means=True), block_limit(SITES, 6)
    assert result.loglik == pytest.approx(truth.sum()) == sum(result.unit_loglik.values())
    np.testing.assert_allclose(result.units["4"].filtered_mean["X"], means[:, 3])


@pytest.mark.parametrize("name", ["tanks", "sites"])
def test_a_stated_precision(request, name):
    result = pompdsl.pfilter(request.getfixturevalue(name), 100, precision=0.1, seed=1)
    assert result.precision_reached and result.se <= 0.1 and result.particles > 100
    assert_loglik(result, exact().sum() if name == "tanks" else block_limit(SITES, 1)[0].sum())


def test_simulations(tanks, sites):
    own = pompdsl.simulate(tanks, 2000, seed=1)
    errors = np.log(own.observations["Y[t3]"] / own.states["X[t3]"])
    assert_mean(errors[:, 0] ** 2, 0.25**2)
    assert np.isnan(own.states["X[t1]"][:, 12:]).all() and len(own.to_frame()) == 2000 * 93
    assert_mean(np.log(own.states["X[t0]"][:, 0]) * np.log(own.states["X[t3]"][:, 0]), 0)
    joint = pompdsl.simulate(sites, 4000, times=[3], seed=1).states
    first = np.hstack([joint[f"X[{site}]"] for site in range(1, 7)])
    assert_mean(first * first[:, :1], 3 * (mixing(6, 0.4) @ mixing(6, 0.4))[0])


@pytest.mark.parametrize("name", ["tanks", "sites"])
def test_threads_pickling_and_the_store_change_no_number(request, name, tmp_path):
    model = request.getfixturevalue(name)

    def numbers(model, reps=3, **run):
        return strict_json(pompdsl.pfilter(model, 700, reps, seed=2, **run).to_dict())

    first = numbers(model, threads=1)
    assert numbers(pickle.loads(pickle.dumps(model)), threads=4) == first
    assert numbers(model, 1, threads=3, store=tmp_path) == numbers(model, 1, threads=1)
    assert numbers(model, store=tmp_path) == first
    changed = model.with_params({f"tau[{model.units[1]}]": 0.5})
    assert numbers(changed, store=tmp_path) == numbers(changed) != first


def test_the_store_judges_a_sum_and_names_the_block_filter(sites, tmp_path):
    result = pompdsl.pfilter(sites, 150, seed=1, store=tmp_path)
    assert 0.8 < 10 * result.se**2 < 10  # which in a single series would be unreliable
    told = repr(pompdsl.results(tmp_path))
    assert "approximate" in told and "unreliable" not in told


def test_the_fingerprint_follows_the_labels_the_data_and_the_weights():
    def fingerprint(table=(1, 2), names="ab", weights=1, declared="k[town] = 1"):
        text = f"unit town; data by time; const V[town, town] = [[0, {weights}], [1, 0]]; param {declared}\n"
        data = pd.DataFrame({"town": list(names), "time": 1, "y": table})
        return pompdsl.compile(text + "y ~ Normal(k*sum(V[town, v] for v in town), 1)", data).fingerprint

    changes = [{}, {"table": (2, 1)}, {"names": "ac"}, {"weights": 2}, {"declared": "k = 1"}]
    assert len({fingerprint(**change) for change in changes}) == len(changes)
    assert fingerprint(declared="k[town] = [3, 4]") == fingerprint()


def test_a_fault_names_its_unit(tanks):
    model = pompdsl.compile(TEXT.replace("0.1 positive search 0.05 to 0.3\nstate", "0.1\nstate"), tanks.data)
    for method in (pompdsl.pfilter, pompdsl.simulate):
        with pytest.raises(pompdsl.ModelFault, match="in tank `t2`"):
            method(model, 50, params={"tau[t2]": -1})
    assert "in tank `t2`" in pompdsl.trace(model, unit="t2", params={"tau[t2]": -1}).fault.message
    scored = pompdsl.evaluate(model, {"tau[t2]": [0.1, -1]}, 50)
    assert list(scored.status) == ["ok", "fault"] and "in tank `t2`" in scored.warnings[0]


def test_a_fault_names_its_coupled_unit(sites):
    with pytest.raises(pompdsl.ModelFault, match="in site `5`"):
        pompdsl.pfilter(sites, 50, params={"tau[5]": 0})


@pytest.mark.parametrize("name", ["tanks", "sites"])
def test_arviz_has_a_dimension_for_the_units(request, name):
    model = request.getfixturevalue(name)
    index, observed, label = model.data.columns[0], model.observation_names[0], model.units[1]
    filtered, simulated = pompdsl.pfilter(model, 50, 3, seed=1), pompdsl.simulate(model, 2, seed=1)
    data = filtered.to_inference_data()
    assert list(data["sample_stats"][index].values) == list(model.units)
    np.testing.assert_allclose(data["sample_stats"]["loglik"].sum(index)[0], filtered.replicates)
    np.testing.assert_array_equal(
        data["observed_data"][observed].sel({index: label}).dropna("time"),
        model.data[model.data[index] == label][observed],
    )
    paths = simulated.to_inference_data()["prior"]["X"].sel({index: label})
    np.testing.assert_array_equal(paths[0], simulated.states[f"X[{label}]"])
    assert [axes.get_title("left") for axes in simulated.plot().axes] == list(model.units)


def test_tables_of_parameters(tanks, sites):
    def assert_close(result, truth):
        assert (np.abs(result.loglik - truth) < 2 * SIGMAS * result.se).all() and result.se.max() < 0.3

    table = [{"r": 0.2, "tau[t1]": 0.1}, {"r": 0.5, "tau[t1]": 0.3}]
    truth = [exact(PARAMS | {"r": row["r"], "tau": [0.1, row["tau[t1]"], 0.2, 0.25]}).sum() for row in table]
    assert_close(pompdsl.evaluate(tanks, table, 2000, 10, seed=1), truth)
    sliced = pompdsl.slice(tanks, "tau[t1]", range=(0.1, 0.3), points=2, reps=10, seed=1)
    assert_close(sliced, [exact(PARAMS | {"tau": [0.1, tau, 0.2, 0.25]}).sum() for tau in (0.1, 0.3)])
    blocks = pompdsl.evaluate(sites, {"rho": [0.3, 0.5]}, 2000, 10, seed=1)
    assert_close(blocks, [block_limit(SITES, 1, rho)[0].sum() for rho in (0.3, 0.5)])
    assert "approximate" in blocks.warnings[0]
    assert list(pompdsl.sobol_design(tanks, 4, seed=1)) == list(tanks.params)


def test_exact_surfaces_follow_sums_over_units_and_simplexes():
    text = """unit town; data by time
        const N[town] = [1, 3], all = sum(N[v] for v in town)
        param m = 1 search -3 to 9, (p[town], q[town]) = (1, 1) in simplex
        y ~ Normal(m*N/all + p - q, 1)"""
    model = pompdsl.compile(text, pd.DataFrame({"town": ["a", "b"], "time": 1, "y": [1.0, 2.0]}))

    def truth(m=1, first=1, p=0.5):
        return stats.norm.logpdf([1, 2], m * np.array([first, 3]) / (first + 3) + [0, 2 * p - 1]).sum()

    scored = pompdsl.evaluate(model, {"N[a]": [1, 5, 1], "p[b]": [0.5, 0.9, 2]})
    np.testing.assert_allclose(scored.loglik, [truth(), truth(first=5, p=0.9), np.nan])
    assert list(scored.to_frame()["all"]) == [4, 8, 4] and "[b]` lies outside" in scored.warnings[0]
    function = pompdsl.loglik_function(model, fixed=["p[a]"])
    assert function.names == ("m", "q[b]") and function([2, 0.3]) == pytest.approx(truth(m=2, p=0.7))
    swept = pompdsl.weighted_mean(model, 20_000, fixed=["p", "q"], seed=1)
    assert swept.mean["m"] == pytest.approx(2.8, abs=SIGMAS * swept.sd["m"] / swept.ess**0.5)


def test_the_commands(tanks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tanks.data.to_csv("tanks.csv", index=False)
    (tmp_path / "m.pomp").write_text('data "tanks.csv" by time' + TEXT)
    pd.DataFrame({"tank": labels(4), **PARAMS}).to_csv("values.csv", index=False)

    def command(line, code=0):
        assert run([*line.split(), "--json"]) == code
        return json.loads(capsys.readouterr().out)

    found = command("pfilter m.pomp --params values.csv --particles 100 --reps 3 --seed 7 --out first.json")
    expected = pompdsl.pfilter(tanks, 100, 3, seed=7)
    assert [found[key] for key in ("unit_loglik", "unit_se", "method")] == [
        expected.unit_loglik,
        expected.unit_se,
        "panel",
    ]
    assert command("pfilter m.pomp --params first.json --unit t2 --method kalman")["loglik"] == pytest.approx(
        exact()[2]
    )
    assert command("show m.pomp --set tau=0.3 --set tau[t1]=0.2")["parameters"][2]["value"] == {
        label: 0.2 if label == "t1" else 0.3 for label in labels(4)
    }
    assert "4 units" in command("check m.pomp --plot data.png")["data"] and (tmp_path / "data.png").exists()
    assert command("trace m.pomp --unit t1 --steps 1")["unit"] == "t1"
    assert "same times" in command("pfilter m.pomp --block-size 2", 2)["error"]
    assert '--unit "t0"' in command("show m.pomp --r", 2)["error"]
    command("simulate m.pomp --seed 1 --out made.csv")
    assert np.isfinite(command("pfilter m.pomp --data made.csv --method kalman")["loglik"])


def test_the_interpreter_and_the_numpy_script_agree_with_coupled_units(tanks, sites):
    assert (
        pompdsl.verify(sites, 1000, seed=1).passed
        and pompdsl.verify(tanks, 300, per_particle=False, seed=1).passed
    )
    script = {"__name__": "script"}
    with np.errstate():
        exec(ring(SITES[:3, :3]).to_numpy_script(), script)
        assert_mean([script["pfilter"](4000) for _ in range(12)], block_limit(SITES[:3, :3], 3)[0].sum())


def towns(name, kept):
    text = (
        pompdsl.ready_models()[name]
        .read_text(encoding="utf-8")
        .replace('"data/', f'"{MODELS.as_posix()}/data/')
    )
    return pompdsl.compile(text.replace("\nunit town", f"\nunit town = {kept}"))


# Of each town as a single series, with its covariates lagged beforehand, by 6 filters of 10,000 particles.
TOWNS = {
    "London": (-3802.2, 0.3),
    "Bradford": (-2585.5, 0.3),
    "Sheffield": (-2790.4, 0.4),
    "Halesworth": (-318.4, 0.3),
}


def assert_towns(result):
    """A mean of logs falls short by about half their variance."""
    for town, (truth, se) in TOWNS.items():
        if town in result.units:
            each = result.units[town].replicates
            spread = max(each.std(ddof=1), se * (6 * 10_000 / result.particles) ** 0.5)
            assert each.mean() + spread**2 / 2 == pytest.approx(
                truth, abs=4 * np.hypot(spread / len(each) ** 0.5, se)
            )


def test_two_of_the_twenty_towns():
    assert_towns(pompdsl.pfilter(towns("twenty_towns", "London, Bradford"), 1000, 3, seed=1))


@pytest.mark.slow
def test_the_twenty_towns():
    result = pompdsl.pfilter(pompdsl.load("twenty_towns"), 10_000, 6, seed=1)
    assert_towns(result)
    assert result.loglik == pytest.approx(-40302, abs=4 * np.hypot(result.se, 4))


@pytest.mark.slow
def test_the_interpreter_agrees_with_coupled_towns():
    assert pompdsl.verify(towns("twenty_towns_coupled", ", ".join(TOWNS)), 500, seed=1).passed

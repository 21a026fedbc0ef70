import json

import numpy as np
import pandas as pd
import pytest
from model_support import SIGMAS, assert_mean, forward_algorithm, model_of
from scipy import stats
from support import MODELS

import pompdsl
from pompdsl.cli.main import run

DEATHS = """start 0; param mu = 0.2 positive, rho = 0.5 in (0, 1); state I = 60, V = 0
I -> none at mu; count D = I -> none; count doses = I -> V; y ~ Binomial(I, rho)
scenario care from 2.5: mu = mu/4
scenario nothing from 3: mu = 1*mu; scenario nothing at 4: I -> V with probability 0
scenario seen from 3: rho = 1
scenario campaign at 3: I -> V with probability 0.6
scenario late from 8: mu = 0
"""
Y = np.array([24, np.nan, 19, 18, 16, 14])
SMALL = {"particles": 500, "seed": 1, "threads": 1}


def deaths(process="gillespie"):
    return model_of(f"process {process}; {DEATHS}", y=Y)


def smoothed_mean(time, mu=0.2):
    """Of I, by forward-backward in half steps."""
    alive, y = np.arange(61), np.column_stack([Y * np.nan, Y]).ravel()
    transition = stats.binom.pmf(alive, alive[:, None], np.exp(-mu / 2))
    emissions = np.nan_to_num(stats.binom.pmf(y[:, None], alive, 0.5), nan=1.0)
    ahead, place = np.ones(61), round(2 * time) - 1
    for emission in emissions[:place:-1]:
        ahead = transition @ (emission * ahead)
    belief = forward_algorithm(alive == 60, transition, emissions)[1][place] * ahead
    return belief @ alive / belief.sum()


@pytest.mark.parametrize("process", ["gillespie", pytest.param("euler step 0.4", marks=pytest.mark.slow)])
def test_deaths_averted_agree_with_the_closed_form(process):
    result = pompdsl.scenarios(deaths(process), paths=2000, **SMALL)
    assert (result.fork, result.until, list(result.times)) == (2.5, 6, [3, 4, 5, 6])
    totals, start = result.samples, smoothed_mean(2.5)
    dying, at_three = start * -np.expm1(-0.2 * 3.5), start * np.exp(-0.1)
    assert_mean(totals["baseline"]["D"], dying)
    assert_mean(totals["baseline"]["y"], 0.5 * start * np.exp(-0.2 * (result.times - 2.5)).sum())
    assert_mean(totals["care"]["D"] - totals["baseline"]["D"], start * -np.expm1(-0.05 * 3.5) - dying)
    assert_mean(totals["campaign"]["doses"], 0.6 * at_three)
    assert_mean(totals["campaign"]["D"] - totals["baseline"]["D"], 0.6 * at_three * np.expm1(-0.6))
    gaps = totals["care"]["D"] - totals["baseline"]["D"]
    ends = np.quantile(gaps, [0.025, 0.5, 0.975], method="inverted_cdf")
    assert list(result.differences["care"]["D"].values()) == [gaps.mean(), *ends]
    for name in ("nothing", "late", "baseline"):
        assert {x for each in result.differences[name].values() for x in each.values()} == {0}
    # A change in reporting leaves the process alone, and the observation at its own time too.
    assert np.array_equal(result.paths["seen"]["I"], result.paths["baseline"]["I"])
    assert np.array_equal(result.paths["seen"]["y"][:, 0], result.paths["baseline"]["y"][:, 0])
    assert np.array_equal(result.paths["seen"]["y"][:, 1:], result.paths["seen"]["I"][:, 1:])
    assert result.warnings == ("The scenario `late` changes nothing before time 6.",)
    assert (
        "baseline is simulated too" in result.to_dict()["note"]
        and "is not included" in result.to_dict()["note"]
    )


def test_draws_and_an_end_beyond_the_data():
    draws = {"mu": np.repeat([0.1, 0.3], 20)}
    result = pompdsl.scenarios(deaths(), 9.5, names="late", draws=draws, **SMALL | {"particles": 3000})
    assert list(result.times) == [9, 9.5] and np.isnan(result.paths["late"]["y"][:, 1]).all()
    assert result.totals["late"]["D"]["upper"] == 0 and "uncertainty is included" in result.to_dict()["note"]
    for dead, mu in zip(np.split(result.samples["baseline"]["D"], 2), (0.1, 0.3), strict=True):
        assert_mean(dead, smoothed_mean(6, mu) * np.exp(-2 * mu) * -np.expm1(-1.5 * mu))


def test_a_forecast_under_a_scenario():
    model = deaths()
    late = pompdsl.forecast(model, 4, scenario="late", seed=1, threads=1)
    assert_mean(late.states["I"][::2], smoothed_mean(6) * np.exp(-0.2 * np.array([1, 2, 2, 2])))
    assert not late.warnings and late.to_dict()["scenario"] == "late"
    care = pompdsl.forecast(model, 2, scenario="care", **SMALL)
    assert_mean(care.observations["y"], 0.5 * smoothed_mean(2.5) * np.exp(-0.05 * np.array([4.5, 5.5])))
    assert "before the data end" in care.warnings[-1]


def test_a_small_change_makes_a_small_difference_on_every_path():
    text = """process euler step 0.5; start 0; param b = 0.6 positive; state S = 99000, I = 1000
    noise w ~ GammaNoise(0.1); S -> I at w*b*I/1e5; I -> none at 0.3; count C = S -> I
    y ~ NegBinomial(mean=C, size=10); scenario slight from 1: b = 0.999*b"""
    totals = pompdsl.scenarios(model_of(text, y=[700]), 12, paths=400, **SMALL).samples
    for name in ("C", "y"):
        gaps = totals["slight"][name] - totals["baseline"][name]
        assert np.median(np.abs(gaps)) < totals["baseline"][name].std() / 20 and np.median(gaps) < 0


SHARED = """start 0; index g = a, b; covariate rain extend; const N = 1000, half = N/2
param k[g] = [0.1, 0.2] positive, wait = 1.5 positive, top_up = 7; state X[g] = half, M = 0 resets
count C = X[a] -> none; count weekly = X[b] -> none since last z; count brief = X[b] -> none over 0.5
"""
RULES = """X[i] -> none at {k}*{rain} for i in g; none -> X[a] at {half}/100; d/dt M = {lagged}
at {top_up}: X[b] = X[b] + 100; y ~ Poisson(delayed(C, Exponential(mean={wait}), 3)); z ~ Poisson(weekly)
"""
PLAIN = {
    "k": "k[i]",
    "rain": "rain",
    "half": "half",
    "lagged": "lag(rain, 1)",
    "top_up": "top_up",
    "wait": "wait",
}
MIXED = """scenario s from 5: k[i] = 3*k[i] for i in g; scenario s from 2.25: k[a] = k[b], k[b] = k[a]*(1 + X[a]/N)
scenario s from 3: rain = 2*rain + t/10, top_up = 4; scenario s from 6: N = 3*N
scenario s every 2 from 3.5: X[a] = X[a]/2
scenario slow from 4: wait = 2*wait"""
BY_HAND = {
    "k": "(k[i] if t < 2.25 else k[b] if i == a else k[a]*(1 + X[a]/N))*(1 if t < 5 else 3)",
    "rain": "(rain if t < 3 else 2*rain + t/10)",
    "half": "(half if t < 6 else 3*half)",
    "lagged": "lag(rain, 1) if t < 4 else 2*lag(rain, 1) + (t - 1)/10",
    "top_up": "4",
}


def test_a_scenario_is_the_model_with_its_changes_written_by_hand():
    columns = {"y": np.full(8, 40), "z": [np.nan, 150] * 4, "rain": 1 + np.sin(np.arange(8)) / 2}
    model = model_of(f"process ode; {SHARED}{RULES.format(**PLAIN)}{MIXED}", **columns)
    result = pompdsl.scenarios(model, paths=400, seed=1, threads=1)
    extra = (
        "every 2 from 3.5: X[a] = X[a]/2; count all_b = X[b] -> none; count early = X[b] -> none over 0.75"
    )
    by_hand = model_of(f"process ode; {SHARED}{RULES.format(**PLAIN | BY_HAND)}{extra}", **columns)
    truth = pompdsl.simulate(by_hand, 400, seed=2)
    states = {name: paths[0, 2:] for name, paths in truth.states.items()}
    for name, paths in result.paths["s"].items():
        if name in states:
            np.testing.assert_allclose(paths[0], states[name], rtol=1e-4)
    since_the_fork = states["early"][0] + states["all_b"][1:].sum()
    assert result.totals["s"]["weekly"]["mean"] == pytest.approx(since_the_fork, rel=1e-4)
    assert result.totals["s"]["brief"]["mean"] == pytest.approx(since_the_fork, rel=1e-4)
    assert_mean(result.samples["s"]["z"], states["weekly"][1::2].sum())
    assert_mean(result.samples["s"]["y"] - truth.observations["y"][:, 2:].sum(axis=1), 0)
    slow, same = result.paths["slow"], result.paths["baseline"]
    assert np.array_equal(slow["C"], same["C"]) and np.array_equal(slow["y"][:, :2], same["y"][:, :2])
    assert result.differences["slow"]["y"]["mean"] > 0
    # A constant that was given a value of its own no longer follows N.
    kept = pompdsl.scenarios(
        model, names="s", paths=1, params={"half": 400, "k": 1e-12}, fixed="half", seed=1
    )
    before, after = kept.paths["s"]["X[a]"][0, -2:]
    assert after == pytest.approx((before + 2) / 2 + 2)


DRIFT = """data by t; unit site; start 0; process discrete; param m[site] = 1, pull = 0; const closes[site] = [2, 3]
state X = 0, gain = 0 resets; noise w ~ Normal(m, 1); next X = X + w, gain = gain + w{coupling}; y ~ Normal(X, 1)
scenario each from closes - 0.5: m = m - 1; scenario one from 2: m[b] = m[b] + 5; scenario one at 3: X[b] = X[b] + 1
scenario linked from 3: pull = 0.5; scenario nothing from 2: m = m"""


@pytest.mark.parametrize(
    "coupling",
    ["", pytest.param(" + pull*sum(m[v] for v in site if v != site)", marks=pytest.mark.slow)],
    ids=["panel", "coupled"],
)
def test_units(coupling):
    table = pd.DataFrame(
        {"t": np.tile([1, 2, 3, 4], 2), "site": np.repeat(["a", "b"], 4), "y": [1.0, 2, 3, 4] * 2}
    )
    model = pompdsl.compile(DRIFT.format(coupling=coupling), table, params={"m[b]": 2})
    result = pompdsl.scenarios(model, 5, paths=40, **SMALL)
    pulled = [2, 1] if coupling else [0, 0]
    for scenario, gains in {"each": [-3, -2], "one": [0, 15], "linked": pulled, "nothing": [0, 0]}.items():
        for name, gain in zip(("gain[a]", "gain[b]", "gain"), (*gains, sum(gains)), strict=True):
            assert list(result.differences[scenario][name].values()) == pytest.approx([gain] * 4)
    assert result.differences["one"]["y[b]"]["mean"] == pytest.approx(5 + 11 + 16)
    assert result.differences["one"]["y[a]"]["upper"] == result.differences["nothing"]["y"]["lower"] == 0
    assert any("approximate" in warning for warning in result.warnings) == bool(coupling)
    assert (
        result.to_inference_data()["posterior"]["y_difference"].sizes["site"] == len(result.plot().axes) == 2
    )
    assert "y under one" in repr(result) and len(result.to_frame()) == 5 * 6
    ahead = pompdsl.forecast(model, 1, scenario="each", **SMALL)
    assert ahead.mean["gain[b]"] == pytest.approx([1], abs=SIGMAS / np.sqrt(4000))
    if not coupling:
        alone = pompdsl.scenarios(model.unit("b"), 5, names="one", paths=8, **SMALL)
        assert alone.differences["one"]["gain"]["mean"] == pytest.approx(15)


def test_the_command_with_dates_a_store_and_threads(capsys, tmp_path):
    dated = f'data "y.csv" by date in days since "2020-03-01"; process gillespie; {DEATHS}'
    (tmp_path / "m.pomp").write_text(dated.replace("at 3:", 'at date("2020-03-04"):'))
    pd.DataFrame({"date": pd.date_range("2020-03-02", periods=6), "y": Y}).to_csv(
        tmp_path / "y.csv", index=False
    )
    common = [
        "scenarios",
        str(tmp_path / "m.pomp"),
        "--until",
        "2020-03-10",
        "--scenario",
        "campaign",
        "--json",
    ]
    common += ["--paths", "40", "--seed", "3"]
    store, printed = ["--store", str(tmp_path / "runs")], []
    for more in (
        [
            *store,
            "--threads",
            "1",
            "--out",
            str(tmp_path / "totals.csv"),
            "--plot",
            str(tmp_path / "plot.png"),
        ],
        [*store, "--out", str(tmp_path / "paths.nc")],
        ["--threads", "2"],
    ):
        assert run([*common, *more]) == 0
        printed.append(json.loads(capsys.readouterr().out))
    first = printed[0]
    assert printed == [first] * 3 and (first["fork_date"], first["until"]) == ("2020-03-04", 9)
    assert list(first["totals"]) == ["baseline", "campaign"]
    assert list(first["differences"]["campaign"]["D"]) == ["mean", "lower", "median", "upper"]
    table = pd.read_csv(tmp_path / "totals.csv").set_index(["scenario", "name"])
    assert (
        table.loc[("campaign", "D"), "difference_mean"] == first["differences"]["campaign"]["D"]["mean"] < 0
    )
    # The store must not take a changed scenario for the old one.
    (tmp_path / "m.pomp").write_text(dated.replace("0.6", "0"))
    assert run([*common, *store]) == 0
    assert json.loads(capsys.readouterr().out)["differences"]["campaign"]["D"]["lower"] == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"names": "cure"}, "no scenario `cure`. Did you mean `care`"),
        ({"names": "late"}, "before time 8, but the totals end at time 6, the last observation"),
        ({"until": 1}, "Give a later --until"),
        ({"until": "2020-01-01"}, "plain numbers"),
        ({"until": 1e15}, "memory"),
        ({"names": "baseline"}, "at least one"),
        ({"block_size": 2}, "no `unit` statement"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(pompdsl.UsageError, match=words):
        pompdsl.scenarios(deaths(), **options)


def test_a_model_without_scenarios():
    with pytest.raises(pompdsl.UsageError, match="has no scenario"):
        pompdsl.scenarios(pompdsl.load("gompertz"))


@pytest.mark.slow
def test_faults_rejections_and_times_out_of_order():
    text = """start 0; const opens = 3; param mu = 0.2; state I = 60; I -> none at mu; y ~ Poisson(I); reject if I < 20
    scenario wrong from 2: mu = mu - 1; scenario fast from 0: mu = 1.5*mu; scenario fast from opens: mu = 0.2"""
    model = model_of(text, y=[50, 40, 33, 27])
    with pytest.raises(pompdsl.ModelFault, match="in the scenario `wrong`, at t = 2"):
        pompdsl.scenarios(model, paths=8, **SMALL)
    result = pompdsl.scenarios(model, names="fast", paths=200, **SMALL)
    assert (
        result.fork == 0
        and "met `reject`" in result.warnings[0]
        and np.isfinite(result.totals["fast"]["y"]["mean"])
    )
    with pytest.raises(pompdsl.UsageError, match="-1 comes before 0"):
        pompdsl.scenarios(model, params={"opens": -1})


@pytest.mark.slow
def test_coupled_equations_and_a_constant_that_is_summed_over_the_units():
    text = """data by t; unit site; start 0; process ode; const size[site] = [1, 3], all = sum(size[v] for v in site)
    param k = 0; state X = size, gain = 0 resets; d/dt X = k*sum(X[v] for v in site)/2, gain = all; y ~ Normal(X, 1)
    scenario grows from 0.5: k = 1; scenario larger from 1: size[a] = 2*size[a]"""
    table = pd.DataFrame({"t": [1, 2, 1, 2], "site": list("aabb"), "y": 1.0})
    result = pompdsl.scenarios(pompdsl.compile(text, table), paths=2, seed=1)
    assert result["b"].paths["grows"]["X"][0] == pytest.approx(1 + 2 * np.exp([0.5, 1.5]), rel=1e-4)
    assert result.totals["baseline"]["gain[b]"]["mean"] == pytest.approx(6)
    assert result.differences["larger"]["gain[b]"]["mean"] == pytest.approx(1) and not result.warnings


READY = "boarding_school_seir daily_reports dhaka_cholera midwest_flu predator_prey stochastic_volatility"


@pytest.mark.slow
@pytest.mark.parametrize("name", [*READY.split(), "twenty_towns_coupled"])
def test_scenarios_that_change_nothing_in_the_ready_models(name, monkeypatch):
    monkeypatch.chdir(MODELS)
    plain = pompdsl.load(name)
    resolved, times = plain._system.resolved, plain._system.compiled.dataset.times
    fork = 0.3 * times[5] + 0.7 * times[6]
    lines = [f"scenario same from {fork}: {each.name} = {each.name}" for each in resolved.parameters]
    lines += [f"scenario also from {times[8]}: {each.name} = {each.name}" for each in resolved.covariates]
    model = pompdsl.compile("\n".join([plain.text, *lines]))
    assert model.fingerprint == plain.fingerprint
    result = pompdsl.scenarios(model, times[12], paths=4, particles=200, seed=1, threads=1)
    assert {x for own in result.differences.values() for each in own.values() for x in each.values()} == {0}
    assert result.totals["baseline"][model.observation_names[0]]["mean"] != 0


ASSUMED = """start opening; process ode; state I = 0; none -> I at rate; count C = none -> I; y ~ Poisson(C)
param rate = 10 positive prior Gamma(shape=2, scale=10), opening = 0 in (-3, 0.9), day = 2
param effect = 0.5 in (0, 1) prior Beta(20, 20)
scenario less from day: rate = effect*rate; scenario seeded at 0: I = I + 1"""


def test_a_parameter_that_only_scenarios_use_is_not_estimated(tmp_path):
    model, run = model_of(ASSUMED, y=[18, 22, 21, 19]), {"seed": 1, "threads": 1}
    assert not model.warnings
    best = pompdsl.fit(model, 2, fixed="opening", store=tmp_path, **run)
    assert (best.estimated, best.n_params, best.params["effect"]) == (("rate",), 1, 0.5)
    edited = model_of(ASSUMED.replace("effect = 0.5", "effect = 0.25"), y=[18, 22, 21, 19])
    averted = pompdsl.scenarios(edited, names="less", paths=4, store=tmp_path, **run).differences["less"]
    assert averted["C"]["mean"] == pytest.approx(-2 * 20 * 0.75, rel=0.01)
    with pytest.raises(pompdsl.UsageError, match="Only scenarios use `effect`"):
        pompdsl.profile(model, "effect", fit=best)
    drawn = pompdsl.pmcmc(model, chains=1, draws=20, warmup=20, paths=0, fixed="opening", **run)
    assert set(drawn.estimated) == {"rate", "effect"}


def test_draws_that_start_after_a_scenario_s_event_get_a_warning():
    model, draws = model_of(ASSUMED, y=[18, 22, 21, 19]), {"opening": [-1, -0.5, 0.5]}
    result = pompdsl.scenarios(model, paths=6, draws=draws, seed=1, threads=1)
    (warning,) = result.warnings
    assert "`seeded` changes nothing in 1 of 3 draws" in warning


def test_an_observation_s_total_says_when_it_stops_short_of_the_end():
    text = """data by month as months in months; process ode; param r = 10; state I = 0; none -> I at r
    count C = none -> I; y ~ Poisson(C); scenario half from date("2020-03-01"): r = r/2"""
    model = pompdsl.compile(text, pd.DataFrame({"month": [f"2020-0{k}" for k in range(1, 7)], "y": 10}))
    whole, short, none = (
        pompdsl.scenarios(model, until, paths=4, seed=1, threads=1)
        for until in ("2020-05", "2020-05-31", "2020-03-20")
    )
    assert "from the end of 2020-02 (t = 1) to the end of 2020-05" in str(whole) and not whole.warnings
    assert short.warnings[0].startswith("The total of `y` ends at 2020-04")
    assert none.warnings[0].startswith("No report of `y` falls")

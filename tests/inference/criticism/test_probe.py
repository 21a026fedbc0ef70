import json

import numpy as np
import pandas as pd
import pytest
from panel_support import gompertz_logs, gompertz_panel
from ring_support import RING, mixing, ring, ring_data
from scipy import stats
from scoring_support import autoregression, autoregressive

import pompdsl
from pompdsl.cli.main import run

Y = autoregressive(60, 4)


def stationary(count, a=0.8, s=1.0, tau=0.5):
    """The covariance of the observations."""
    response = np.tril(a ** np.abs(np.subtract.outer(np.arange(count), np.arange(count)))) * s
    return response @ response.T + tau**2 * np.eye(count)


@pytest.mark.parametrize("seed", range(3))
def test_each_summary_is_what_numpy_gives_without_the_missing_values(seed):
    y = np.round(np.abs(autoregressive(40, seed)), 1)
    y[np.random.default_rng(seed).choice(40, 3 * seed, replace=False)] = np.nan
    t, x = np.flatnonzero(~np.isnan(y)) + 1.0, y[~np.isnan(y)]
    c, top, waves = x - x.mean(), max(x.argmax(), 1) + 1, np.exp(2j * np.pi * t / 7)
    squares = x**2 - (x**2).mean()
    truth = {
        "mean(y)": x.mean(),
        "sd(change(y))": np.diff(x).std(ddof=1),
        "variance(y)/sum(y)": x.var(ddof=1) / x.sum(),
        "median(y) - quantile(y, 0.2)": np.median(x) - np.quantile(x, 0.2),
        "max(y) - min(y)": np.ptp(x),
        "peak_time(y)": t[x.argmax()],
        "zeros(round(y))": np.mean(np.round(x) == 0),
        "growth(abs(y))": np.polyfit(t[:top], np.log1p(x[:top]), 1)[0],
        "acf(y, 2)": c[2:] @ c[:-2] / (c @ c),
        "ccf(y, y^2, 1)": c[:-1] @ squares[1:] / np.sqrt(c @ c * (squares @ squares)),
        "spectrum(y, 7)": 2 * abs(waves @ c) / len(x),
        "mean(y*(t > 20))": np.mean(x * (t > 20)),
    }
    text = "".join(f"probe p{k} = {each}\n" for k, each in enumerate(truth))
    result = pompdsl.probe(
        autoregression(y, text + "probe ar = autoregression(y, [1, 2], [1, 2])"), 200, seed=1
    )
    terms = np.linalg.lstsq(np.column_stack([c[1:-1], c[:-2] ** 2]), c[2:])[0]
    assert [row["observed"] for row in result.probes.values()] == pytest.approx([*truth.values(), *terms])


def test_the_synthetic_likelihood_of_linear_probes_is_their_normal_density():
    count = 20_000
    result = pompdsl.probe(
        autoregression(Y, "probe level = mean(y), slope = mean(y*(t - 30))"), count, seed=1
    )
    weights = np.array([np.ones(60), np.arange(1, 61) - 30]) / 60
    covariance = weights @ stationary(60) @ weights.T
    assert result.synthetic_loglik == pytest.approx(
        stats.multivariate_normal.logpdf(weights @ Y, cov=covariance), abs=8 / count**0.5
    )
    level = result.probes["level"]
    assert level["sd"] == pytest.approx(covariance[0, 0] ** 0.5, rel=4 / count**0.5)
    assert level["p"] == pytest.approx(2 * stats.norm.sf(abs(Y.mean()) / level["sd"]), abs=5 / count**0.5)


def test_the_default_probes_pass_the_true_model_and_name_what_a_wrong_one_misses():
    true, wrong = (pompdsl.probe(autoregression(Y, a=a), seed=1) for a in (0.8, -0.3))
    others = [
        pompdsl.probe(autoregression(autoregressive(60, seed)), 900, seed=seed) for seed in range(10, 30)
    ]
    assert sum(bool(each.missed) for each in others) <= stats.binom.isf(1e-3, 20, 0.05)
    assert stats.kstest([each.p for each in others], "uniform").pvalue > 1e-3
    assert "acf(y, 1)" in wrong.missed and wrong.p < 0.01 and "`acf(y, 1)` (high)" in repr(wrong)
    # Each default probe's name is the expression that gives it.
    again = pompdsl.probe(autoregression(Y, "probe p = sd(change(y))"), seed=1)
    assert again.probes["p"] == true.probes["sd(change(y))"]


def test_draws_make_it_a_predictive_check():
    result = pompdsl.probe(autoregression(Y, "probe level = mean(y)"), 8000, draws={"s": [0.5, 2.0]}, seed=1)
    variance = np.mean([stationary(60, s=s).mean() for s in (0.5, 2.0)])
    assert result.probes["level"]["sd"] == pytest.approx(variance**0.5, rel=0.06)
    assert result.to_inference_data()["posterior_predictive"]["probes"].shape == (1, 8000, 1)


@pytest.mark.parametrize(
    "method",
    [
        pompdsl.probe,
        lambda m: pompdsl.abc(m, fixed=["s", "tau"]),
        lambda m: pompdsl.fit(m, method="synthetic"),
    ],
)
def test_a_constant_probe_is_refused_at_its_line(method):
    model = autoregression(Y, "probe level = mean(y)\nprobe never = mean(y > 1e9)")
    with pytest.raises(pompdsl.ModelError, match="the probe `never` is constant") as caught:
        method(model)
    assert "mean(y > 1e9)" in str(caught.value)


def test_other_flaws_are_named():
    with pytest.raises(pompdsl.ModelError, match="is nan for the data"):
        pompdsl.probe(autoregression(Y, "probe p = acf(y, 70)"))
    with pytest.raises(pompdsl.UsageError, match="too few"):
        pompdsl.probe(autoregression(Y), 10)
    assert "`twice`" in pompdsl.probe(autoregression(Y, "probe m = mean(y), twice = 2*mean(y)")).warnings[0]


def test_a_store_tells_probes_of_one_name_apart(tmp_path):
    for summary in ("mean", "max"):
        model = autoregression(Y, f"probe p = {summary}(y)")
        stored = pompdsl.probe(model, 3000, seed=1, threads=2, store=tmp_path / "store")
        assert stored.to_dict() == pompdsl.probe(model, 3000, seed=1, threads=1).to_dict()


def test_a_panel_has_probes_for_each_unit():
    params = {"r": 0.3, "sigma": 0.15, "tau[t0]": 0.15, "tau[t1]": 0.9, "tau[t2]": 0.15}
    result = pompdsl.probe(gompertz_panel(gompertz_logs(3, 40, 2), ["tau"]), params=params, seed=1)
    assert [unit for unit, each in result.units.items() if each.missed] == ["t1"]
    assert (
        "sd(log(Y))" in repr(result)
        and result.plot().axes
        and set(result.to_frame().tank) == set(result.units)
    )
    assert result.to_inference_data()["prior_predictive"]["probes"].sizes["tank"] == 3


def test_coupled_units_are_simulated_together():
    model = pompdsl.compile(
        RING + "probe last = sum(y*(t == 8))", ring(ring_data(4, 8)).data, params={"sites": 4}
    )
    result = pompdsl.probe(model, 4000, seed=1)
    found = np.cov([result[site].simulated["last"] for site in range(1, 5)])
    truth = 8 * mixing(4, 0.4) @ mixing(4, 0.4) + np.eye(4)
    assert np.abs(found - truth).max() < 5 * truth.max() * (2 / 4000) ** 0.5


def test_the_command_and_its_files(tmp_path, capsys):
    arguments = ["probe", "boarding_school", "--simulations", "200", "--seed", "1", "--json"]
    assert run([*arguments, "--out", str(tmp_path / "p.csv"), "--plot", str(tmp_path / "p.png")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["probes"]["peak_time(B)"]["observed"] == 6
    assert list(pd.read_csv(tmp_path / "p.csv").probe) == list(printed["probes"])
    assert run([*arguments, "--out", str(tmp_path / "p.nc")]) == 0


def test_simulations_are_censored_as_the_data_are():
    counts = np.random.default_rng(2).poisson(6, 200)
    cells = ["<3" if count < 3 else "<5" if count < 5 else str(count) for count in counts]
    text = "data by t censored; param r = 6 positive; y ~ Poisson(r); probe level = mean(y)"
    model = pompdsl.compile(text, pd.DataFrame({"t": range(200), "y": cells}))
    level = pompdsl.probe(model, simulations=400, seed=1, threads=1).to_dict()["probes"]["level"]
    assert level["observed"] == pytest.approx(np.where(counts < 5, 0, counts).mean())
    assert level["mean"] == pytest.approx(6 * stats.poisson.sf(3, 6), abs=4.6 * level["sd"] / 20)

"""Counts that remember, delays, lagged covariates and the calendar, against scipy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from model_support import assert_loglik, assert_mean, model_of, paths_of
from scipy import integrate, interpolate, stats

import pompdsl
from pompdsl.engine.paths import exact_log_likelihoods

RAMP = "start 0; process ode; state X = 0; none -> X at 2*t; count C = none -> X"  # C is 1, 3, 5, ...
LAWS = {
    "LogNormal(a, b)": lambda a, b: stats.lognorm(b, scale=np.exp(a)),
    "Gamma(shape=a, scale=b)": lambda a, b: stats.gamma(a, scale=b),
    "Weibull(shape=a, scale=b)": lambda a, b: stats.weibull_min(a, scale=b),
    "Normal(a, b)": stats.norm,
    "Uniform(a, a + b)": stats.uniform,
    "Beta(a, b)": stats.beta,
    "StudentT(3*a, 2, b)": lambda a, b: stats.t(3 * a, 2, b),
}


def weights(law, last, interval=1.0):
    ends = np.arange(-1, last + 2) * interval
    areas, _ = integrate.quad_vec(lambda u: law.cdf(ends[:-1] + u), 0, interval, epsabs=1e-10)
    return np.diff(areas) / np.diff(areas).sum()


def each_row(model, **table):
    table = {name: np.array(column, float) for name, column in table.items()}
    return exact_log_likelihoods(model._system.compiled, model._system.values(), table)


def test_every_law_shared_and_per_particle():
    lines = [f"y{k} ~ Normal(delayed(C, {law}, 34), 1)" for k, law in enumerate(LAWS)]
    times = np.arange(1, 41) / 2
    columns = {f"y{k}": np.zeros(40) for k in range(len(LAWS))}
    model = model_of(
        "\n".join([RAMP, "param a = 1.3 positive, b = 0.7 positive", *lines]), **columns, time=times
    )
    counts, a, b = np.diff(times**2, prepend=0), [1.3, 0.4, 6.0], [0.7, 2.5, 1.5]
    means = [
        [np.convolve(counts, weights(law(*at), 34, 0.5))[:40] for law in LAWS.values()]
        for at in zip(a, b, strict=True)
    ]
    truth = stats.norm.logpdf(0, means).sum(axis=(1, 2))
    np.testing.assert_allclose(each_row(model, a=a, b=b).log_likelihoods, truth, rtol=1e-7)
    for k in range(3):
        assert pompdsl.pfilter(model, params={"a": a[k], "b": b[k]}).loglik == pytest.approx(
            truth[k], rel=1e-7
        )
    with pytest.raises(pompdsl.UsageError, match="evenly spaced"):
        paths_of(model, [1, 2, 4])


@pytest.mark.parametrize("process", ["euler", "gillespie"])
def test_the_past_is_resampled_with_its_particle(process):
    """Each count is thinned twice, a day apart, so the likelihood is a product over the days' counts."""
    text = "start 0; state X = 0; none -> X at 6; count C = none -> X\n"
    text += "y ~ Binomial(C, 0.5); z ~ Binomial(lag(C, 2), 0.7)"
    y, z, n = np.array([2, 5, 1, 4, 3, 3]), np.array([0, 0, 3, 6, 2, 5]), np.arange(60)[:, None]
    later = np.hstack([stats.binom.pmf(z[2:], n, 0.7), np.ones((60, 2))])
    truth = np.log((stats.poisson.pmf(n, 6) * stats.binom.pmf(y, n, 0.5) * later).sum(axis=0)).sum()
    model = model_of(text, process=process, y=y, z=z)
    assert_loglik(pompdsl.pfilter(model, 2000, 10, seed=1, threads=1), truth)
    chances = stats.poisson.pmf(n, 6) * stats.binom.pmf(3, n, 0.5)
    ahead = pompdsl.forecast(model, times=[7], seed=1, threads=1).observations["z"][:, 0]
    assert ahead.mean() == pytest.approx(0.7 * (n * chances).sum() / chances.sum(), abs=0.2)


def test_a_count_since_the_last_report():
    y = np.array([1, np.nan, np.nan, 15, 9])
    model = model_of(RAMP + " since last y; y ~ Normal(C + 100*lag(C, 1), 1e-3)", y=y)
    simulated = pompdsl.simulate(model, 1, seed=1)
    np.testing.assert_allclose(simulated.states["C"][0], [1, 3, 8, 15, 9])
    np.testing.assert_allclose(simulated.observations["y"][0], [1, 103, 108, 115, 1509], atol=0.01)
    states = model.rinit(1)
    for start in range(5):
        states = model.rprocess(states, start, start + 1)
    np.testing.assert_allclose([states["C"], states["lag(C, 1)"]], [[9], [15]])
    np.testing.assert_allclose(paths_of(model, [1, 2, 4, 6, 7])["C"][0], [1, 3, 15, 20, 13])


def test_a_state_that_resets_remembers_nothing_of_its_initial_value():
    model = model_of(
        "start 0; process euler; state M = 7 resets; d/dt M = 1; y ~ Normal(delayed(M, [0, 1]), 1e-9)"
    )
    np.testing.assert_allclose(paths_of(model, [2, 5, 6])["y"][0], [0, 2, 3], atol=1e-6)


@pytest.mark.parametrize("stepwise", ["", "stepwise"])
def test_a_covariate_lagged_by_a_parameter(stepwise):
    table = pd.DataFrame({"time": [-3, -1, 0.5, 2, 6], "rain": [4, 0, 9, 2, 5]})
    text = f"""start 0; process ode; covariate rain from "unused.csv" by time {stepwise}; param wait = 1.5 positive
    state X = 0; d/dt X = lag(rain, wait); y ~ Normal(X + lag(rain, 2*wait), 1)"""
    model = model_of(text, covariates=table, y=np.zeros(4))

    def rain(t):
        return (
            table.rain[np.searchsorted(table.time, t, "right") - 1]
            if stepwise
            else np.interp(t, table.time, table.rain)
        )

    def truth(wait):
        means = [
            integrate.quad(rain, -wait, t - wait, points=table.time)[0] + rain(t - 2 * wait)
            for t in range(1, 5)
        ]
        return stats.norm.logpdf(0, means).sum()

    assert pompdsl.pfilter(model).loglik == pytest.approx(truth(1.5), rel=1e-7)
    found = each_row(model, wait=[0.3, 1, 2, 2.5])
    np.testing.assert_allclose(found.log_likelihoods, [truth(0.3), truth(1), truth(2), np.nan], rtol=1e-7)
    assert "needs `rain` at -4, and it is known from -3 to 6" in str(found.first_fault)


@pytest.mark.parametrize(("process", "n"), [("ode", 1), ("gillespie", 3000), ("euler", 3000)])
def test_weekdays_and_pieces_are_met_between_observations(process, n):
    text = """data by date in days; start 0; param effect[1 to 7] = [1, 2, 3, 4, 5, 6, 7] positive; state X = 0
    none -> X at effect[weekday(t)]*piecewise(t, [date("2024-01-08")], [1, 3]); y ~ Poisson(X)"""
    data = pd.DataFrame({"date": ["2024-01-04", "2024-01-14"], "y": [0, 100]})  # from a Thursday
    model = pompdsl.compile(text, data, process=process)
    totals, truth = paths_of(model, [10], n)["X"][:, 0], 4 + 5 + 6 + 7 + 3 * 21
    assert totals[0] == pytest.approx(truth, rel=1e-12) if n == 1 else assert_mean(totals, truth) is None


def test_a_subscript_out_of_range_faults_only_where_it_is_used():
    text = """start 0; process discrete; param c[1 to 3] = [5, 6, 7]; param more = 0; state K = 1; next K = K + 1
    y ~ Normal(c[K] if K <= 3 + more else 0, 1)"""
    model = model_of(text, y=[6, 7, 0])
    found = each_row(model, more=[0, 1])
    np.testing.assert_allclose(found.log_likelihoods, [3 * stats.norm.logpdf(0), np.nan])
    assert "the subscript of `c` is 4" in str(found.first_fault)


def test_a_spline_is_scipys():
    c, times = [1, 4, 2, 8, 5, 7], np.linspace(0.5, 9.5, 19)
    model = model_of(f"start 0; const c[1 to 6] = {c}; y ~ Normal(spline(t, c, 2, 8), 1e-12)")
    truth = interpolate.BSpline(np.arange(-4, 15, 2), c, 3)(np.clip(times, 2, 8))
    np.testing.assert_allclose(paths_of(model, times)["y"][0], truth)


def test_the_first_month_is_counted_whole():
    data = pd.DataFrame({"month": ["2023-02", "2023-03", "2023-04", "2023-05"], "y": [28, 31, 30, 31]})
    text = "data by month as months in days\n"
    text += "process ode; state X = 0; none -> X at 1; count C = none -> X; y ~ Poisson(C)"
    np.testing.assert_allclose(pompdsl.simulate(pompdsl.compile(text, data), 1).states["C"][0], data.y)

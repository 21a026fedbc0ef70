import json

import gaussian_support as exact
import numpy as np
import pandas as pd
import pytest
from model_support import assert_loglik
from scipy import stats
from support import SHARED, needs_shared

import pompdsl
from pompdsl.cli.main import run


def kalman(model, **options):
    return pompdsl.pfilter(model, method="kalman", **options)


@needs_shared
@pytest.mark.parametrize(("name", "loglik"), [("gompertz", 34.33941), ("ou2", -476.57737)])
def test_reference_values(name, loglik):
    assert kalman(pompdsl.load(SHARED / "models" / f"{name}.pomp")).loglik == pytest.approx(loglik, abs=1e-5)


def test_any_parameters_agree_with_a_plain_kalman_filter():
    random, gompertz, ou2 = np.random.default_rng(1), pompdsl.load("gompertz"), pompdsl.load("ou2")
    for _ in range(4):
        values = dict(zip(("r", "sigma", "tau"), random.lognormal(-2, 1, 3), strict=True))
        assert kalman(gompertz, params=values).loglik == pytest.approx(exact.gompertz(gompertz, **values)[0])
        values = dict(zip(("a11", "a12", "a21", "a22"), random.uniform(-1, 1, 4), strict=True))
        assert kalman(ou2, params=values).loglik == pytest.approx(exact.ou2(ou2, **values)[0])


def test_summaries_on_the_log_scale_are_lognormal():
    model = pompdsl.load("gompertz")
    _, mean, covariance = exact.gompertz(model)
    truth = stats.lognorm(np.sqrt(covariance[0, 0]), scale=np.exp(mean[0]))
    result = kalman(model, quantiles=(0.025, 0.5, 0.9))
    assert result.filtered_mean["X"][-1] == pytest.approx(truth.mean())
    assert result.filtered_quantiles["X"][:, -1] == pytest.approx(truth.ppf([0.025, 0.5, 0.9]))
    assert result.predicted_quantiles["X"][:, 0] == pytest.approx(stats.lognorm(0.1).ppf([0.025, 0.5, 0.9]))
    assert (result.method, result.se, result.particles) == ("kalman", 0, 0)
    assert result.conditional_loglik.sum() == pytest.approx(result.loglik)


def test_the_log_scale_is_found_in_products_and_powers():
    text = """data by time; process discrete; param r = 0.1 positive
    state X = 1; noise e ~ Normal(0, 0.06); noise w ~ LogNormal(0, 0.16)
    let kept = X^exp(-r)
    next X = kept*exp(e)*sqrt(w)
    Y ~ LogNormal(log(X), 0.1)"""
    ready = pompdsl.load("gompertz")
    assert kalman(pompdsl.compile(text, ready.data)).loglik == pytest.approx(exact.gompertz(ready)[0])


TABLE = pd.DataFrame(
    {
        "t": [1.0, 2.0, 3.3, 4.0, 6.0],
        "y": [0.9, np.nan, 2.1, 1.2, np.nan],
        "z": [1.0, 0.7, np.nan, 1.9, 2.5],
        "u": [0.0, 1.0, -1.0, 2.0, 0.5],
    }
)
EULER = """data by t; start 0; process euler step 0.25; covariate u extend
param a = 0.7 positive
state X ~ Normal(1, 0.5); state V = 2*X; state M = 0 resets
noise w ~ WhiteNoise()
d/dt X = -a*X + u + sin(t) + (0.8 if t < 3 else 0.3)*w
d/dt M = X
at 2.5: X = X/2 + V
y ~ Normal(X + 0.1*previous(z, 0), 0.5)
z ~ Normal(M - V/10, 0.4 + t/10)
"""


def test_euler_steps_agree_with_the_joint_normal_distribution():
    # Each quantity is a vector: its mean, and then its weight on each independent shock.
    basis = np.eye(100)
    one, shocks = basis[0], iter(basis[1:])
    x = one + 0.5 * next(shocks)
    v, now, earlier_z, rows, data = 2 * x, 0.0, 0.0, [], []
    for time, y, z, _ in TABLE.to_numpy():
        m = 0 * one
        for end in [2.5, time] if now < 2.5 < time else [time]:
            x = x / 2 + v if now == 2.5 else x
            count = int(np.ceil((end - now) / 0.25 - 1e-9))
            dt = (end - now) / count
            for t in now + dt * np.arange(count):
                drift = -0.7 * x + (np.interp(t, TABLE.t, TABLE.u) + np.sin(t)) * one
                x, m = x + drift * dt + (0.8 if t < 3 else 0.3) * np.sqrt(dt) * next(shocks), m + x * dt
            now = end
        rows += [
            x + 0.1 * earlier_z * one + 0.5 * next(shocks),
            m - v / 10 + (0.4 + time / 10) * next(shocks),
        ]
        data += [y, z]
        earlier_z = earlier_z if np.isnan(z) else z
    seen = ~np.isnan(data)
    rows = np.array(rows)[seen]
    truth = stats.multivariate_normal(rows[:, 0], rows[:, 1:] @ rows[:, 1:].T).logpdf(np.array(data)[seen])
    assert kalman(pompdsl.compile(EULER, TABLE)).loglik == pytest.approx(truth)


def test_the_particle_filter_means_the_same_model():
    model = pompdsl.compile(EULER, TABLE)
    filtered = pompdsl.pfilter(model, 20_000, 30, seed=1)
    assert abs(filtered.loglik - kalman(model).loglik) < 4.5 * filtered.se < 0.2


def test_a_threshold_on_the_step_grid_is_met_exactly():
    text = "data by t; start 0; process euler step 0.1; state X = 0; d/dt X = (t > 0.3); y ~ Normal(X, 1)"
    model = pompdsl.compile(text, pd.DataFrame({"t": [1], "y": [0]}))
    for method in ("kalman", "particle"):
        assert pompdsl.pfilter(model, method=method, means=True).filtered_mean["X"] == pytest.approx([0.6])


def test_lags_and_their_history():
    text = """data by t; process discrete; state X = 1; history X = [2, 3]
    next X ~ Normal(0.5*X + 0.3*lag(X, 2), 1); y ~ Normal(X - lag(X, 1), 0.5)"""
    y, basis = np.array([0.3, -1.0, 0.4, 2.0, -0.7]), np.eye(6)
    path = [3 * basis[0], 2 * basis[0], basis[0]]
    for shock in basis[1:]:
        path.append(0.5 * path[-1] + 0.3 * path[-3] + shock)
    rows = np.diff(path[2:], axis=0)
    truth = stats.multivariate_normal(rows[:, 0], rows[:, 1:] @ rows[:, 1:].T + 0.25 * np.eye(5)).logpdf(y)
    model = pompdsl.compile(text, pd.DataFrame({"t": range(1, 6), "y": y}))
    assert kalman(model).loglik == pytest.approx(truth)


COUNTS = pd.DataFrame({"t": [1, 2, 3], "y": [1, 2, 3]})
LINEAR = ["data by t", "state X = 1", "noise e ~ Normal(0, 1)", "next X = X + e", "y ~ Normal(X, 1)", ""]


@pytest.mark.parametrize(
    ("line", "text", "words"),
    [
        (2, "state X ~ Uniform(0, 1)", "Uniform is not Gaussian"),
        (3, "noise e ~ StudentT(3, 0, 1)", "StudentT is not Gaussian"),
        (3, "noise e ~ Normal(0, abs(X))", "spread"),
        (3, "noise e ~ LogNormal(0, 1)", "`e` has to be Gaussian"),
        (4, "next X = X*(1 - X) + e", "not linear in `X`"),
        (4, "next X = X*e", "not linear in `X`, `e`"),
        (4, "next X = X + e if X > 0 else e", "not linear"),
        (4, "next X = log(X) + e", "line 5 needs `X`"),
        (5, "y ~ Poisson(exp(X))", "Poisson is not Gaussian"),
        (5, "y ~ Normal(X, 1) tolerance 1e-18", "tolerance"),
        (6, "reject if X < 0", "reject"),
        (6, "at 2: X = X^2", "not linear"),
        (6, "process ode", "process ode"),
        (6, "state A = 5; A -> none at 1", "compartments"),
    ],
)
def test_the_error_points_at_the_line_that_is_not_linear_or_gaussian(line, text, words):
    model = pompdsl.compile("\n".join([*LINEAR[: line - 1], text, *LINEAR[line:]]), COUNTS)
    with pytest.raises(pompdsl.ModelError) as raised:
        kalman(model)
    (found,) = raised.value.diagnostics
    assert (found.code, found.line) == ("not-linear-gaussian", line) and words in found.message


def test_an_invalid_value_is_an_error_with_its_time():
    text = "data by t; process discrete; state X = 1\nnext X ~ Normal(X/(t - 1), 1)\ny ~ Normal(X, 1)"
    with pytest.raises(pompdsl.ModelError, match=r":2:.* at t 1 "):
        kalman(pompdsl.compile(text, COUNTS))


def test_the_command(capsys, tmp_path):
    outputs = [
        "--out",
        str(tmp_path / "a.nc"),
        "--plot",
        str(tmp_path / "a.png"),
        "--store",
        str(tmp_path / "s"),
    ]
    assert run(["pfilter", "ou2", "--method", "kalman", "--states", "--json", *outputs]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["method"] == "kalman"
    assert printed["loglik"] == pytest.approx(exact.ou2(pompdsl.load("ou2"))[0])
    assert run(["pfilter", "boarding_school", "--method", "kalman"]) == 1
    assert run(["pfilter", "ou2", "--method", "kalman", "--trajectories", "2"]) == 2


DELAYED = """data by t; start 0; process euler step 1; covariate u extend
index part = 1 to 2; const weight[part] = [1, 3]
state X = 0; state M = 5 resets; noise w ~ WhiteNoise()
d/dt X = w - X/2 + lag(u, 1.5)
d/dt M = X
y ~ Normal(weight[1 + (t > 5)]*delayed(M, Exponential(mean=3), 2) + lag(M, 3), 0.5)
"""


def test_delays_and_lags_of_a_state_that_resets():
    table = pd.DataFrame({"t": [2, 4, 6, 8, 10], "y": [0.3, 1.0, np.nan, 4.0, 2.0], "u": [1, 0, 2, -1, 1]})
    # An event is uniform within its interval, and the delay moves it on by k of them.
    offsets = (np.arange(4000) + 0.5) / 2000
    weights = np.diff([stats.expon(scale=3).cdf(2 * k - offsets).mean() for k in range(4)])
    basis = np.eye(11)
    x, totals, rows = 0 * basis[0], [0 * basis[0]] * 3, []
    for time in table.t:
        m = 0 * x
        for t in (time - 2, time - 1):
            x, m = x / 2 + basis[1 + t] + np.interp(t - 1.5, table.t, table.u) * basis[0], m + x
        totals.insert(0, m)
        rows.append((3 if time > 5 else 1) * weights @ totals[:3] / weights.sum() + totals[3])
    rows = np.array(rows)[table.y.notna()]
    truth = stats.multivariate_normal(rows[:, 0], rows[:, 1:] @ rows[:, 1:].T + 0.25 * np.eye(4))
    model = pompdsl.compile(DELAYED, table)
    assert kalman(model).loglik == pytest.approx(truth.logpdf(table.y.dropna()), abs=1e-5)
    for method in ("particle", "direct"):
        assert_loglik(pompdsl.pfilter(model, 20_000, method=method, seed=1), kalman(model).loglik)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state A = 5, B = 5; A + B -> 2 B at total A*B; y ~ Normal(B, 1)", "compartments"),
        (
            "state A = 5; A -> none at 1; count C = A -> none since last y; y ~ Normal(lag(C, 1), 1)",
            "compartments",
        ),
        ("y ~ ZeroInflated(0.5, Poisson(2))", "not Gaussian"),
        ("(y, z) ~ Multinomial(4, [0.5, 0.5])", "share out a total"),
        ("state X ~ Normal(0, 1); y ~ Normal(spline(X, [1, 2, 4, 3], 0, 1), 1)", "not linear"),
    ],
)
def test_forms_that_are_not_gaussian_are_refused(text, words):
    model = pompdsl.compile(f"data by t; process euler step 1\n{text}", COUNTS.assign(z=[3, 2, 1]))
    with pytest.raises(pompdsl.ModelError, match=words):
        kalman(model)

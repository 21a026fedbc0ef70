"""The scripts are run, and compared with the compiled model and with likelihoods in closed form."""

import ast
import dataclasses
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from differential.judging import Version
from differential.plans import random_plan
from export_support import assert_agrees, case, cases, exact_loglik, expected_loglik, published_files
from scipy import stats
from support import MODELS, SERIES

import pompdsl
from pompdsl.cli.main import run
from pompdsl.debugging.preparation import interpreter_for
from pompdsl.errors import UsageError
from pompdsl.model.model import model_of, system_of

READY = list(SERIES)
# The defaults of these are far from their data, where a filter is too noisy to test anything.
BETTER = {
    "boarding_school": {"Beta": 3.6, "mu_I": 2, "rho": 0.93},
    "consett": {"Beta": 22, "mu_IR": 1.1, "rho": 0.4, "eta": 0.07, "k": 4},
}


@pytest.fixture(autouse=True)
def restore_numpy_warnings():
    with np.errstate():
        yield


def loaded(model):
    names = {"__name__": "script"}
    exec(model.to_numpy_script(), names)
    return names


def compare(model, particles, reps, most_error):
    pfilter = loaded(model)["pfilter"]
    if model.is_deterministic:
        assert pfilter() == pytest.approx(exact_loglik(model), rel=1e-6, abs=1e-4)
    else:
        assert_agrees([pfilter(particles) for _ in range(reps)], model, particles, most_error)


def ready(name):
    return pompdsl.load(MODELS / f"{name}.pomp", params=BETTER.get(name))


def shortened(model, rows):
    system = system_of(model)
    data = system.dataset
    kept = {name: column[:rows] for name, column in data.observations.items()}
    return model_of(
        system.with_dataset(dataclasses.replace(data, times=data.times[:rows], observations=kept))
    )


@pytest.mark.parametrize("name", READY)
def test_every_ready_model(name):
    model = ready(name)
    rows = 2 if "gillespie" in model.text else 5
    compare(model if model.is_deterministic else shortened(model, rows), 1500, 5, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", READY)
def test_every_ready_model_on_all_its_data(name):
    compare(ready(name), 1000, 4, 5)


@pytest.mark.parametrize("name", cases("lags", "reports discrete", "reports ode", "events ode", "stiff"))
def test_features_together(name):
    compare(case(name), *((100, 4, 0.2) if name == "random start" else (2000, 6, 0.15)))


def weighed_paths(script, size, count):
    """The log likelihood of the first observations along each path, with no resampling."""
    states = script["rinit"](size) | {"path number": np.arange(size)}
    total, now = np.zeros(size), script["start"]
    for k, time in enumerate(script["times"][:count]):
        observed = {name: column[k] for name, column in script["data"].items()}
        states, now = script["rprocess"](states, now, time), time
        total[states["path number"]] += script["dmeasure"](states, observed, time)
        states = script["remember"](states, observed) if "remember" in script else states
    return np.where(np.isin(np.arange(size), states["path number"]), total, -np.inf)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 24))]
)
def test_random_models_against_the_interpreter(seed):
    model = Version(random_plan(seed)).model
    solves = system_of(model).resolved.process.kind == "ode"
    size, count = (1 if model.is_deterministic else 4 if solves else 1000), 4
    ours = weighed_paths(loaded(model), size, count)
    theirs = interpreter_for(system_of(model), np.random.default_rng(seed)).weigh(size, count)
    if model.is_deterministic:
        assert ours == pytest.approx(theirs, rel=1e-5)
    else:
        assert stats.ks_2samp(ours.round(5), theirs.round(5), method="asymp").pvalue > 1e-4


@pytest.mark.parametrize(
    "path", published_files("reporting_delay", "weekend_batch", "suppressed", "denominator")
)
def test_files_as_published(path):
    assert loaded(pompdsl.load(path))["pfilter"]() == pytest.approx(expected_loglik(path), abs=0.01)


def test_the_boarding_school_is_short_and_runs_by_itself(tmp_path):
    assert not run(["show", "boarding_school", "--code", "numpy", "--out", str(tmp_path / "school.py")])
    script = (tmp_path / "school.py").read_text()
    assert len(script.splitlines()) < 70
    assert re.findall(r"^(?:import|from) (\w+)", script, re.MULTILINE) == ["numpy", "scipy"]
    assert [int(line) for line in re.findall(r"# line (\d+)", script)] == [
        8,
        9,
        11,
        12,
        13,
        14,
        16,
        18,
        19,
        20,
        22,
    ]
    assert "leave(S, Beta*I/N, dt)  # line 18: S -> I at Beta*I/N" in script
    done = subprocess.run([sys.executable, "-I", "school.py"], cwd=tmp_path, capture_output=True, text=True)
    assert re.fullmatch(r"log likelihood -\d+\.\d+\n", done.stdout) and not done.stderr


def rounded_normal(mean, sd):
    return stats.rv_discrete(
        values=(np.arange(40), np.diff(stats.norm(mean, sd).cdf([-np.inf, *np.arange(40) + 0.5])))
    )


LAWS = {
    "Poisson(2.5*k)": stats.poisson(2.5),
    "Binomial(0.07*100*k, 0.3)": stats.binom(7, 0.3),
    "Bernoulli(0.3*k)": stats.bernoulli(0.3),
    "NegBinomial(mean=2.5, size=4*k)": stats.nbinom(4, 4 / 6.5),
    "NegBinomial(mean=2.5, dispersion=k/4)": stats.nbinom(4, 4 / 6.5),
    "NegBinomial(mean=2.5, dispersion=k - 1)": stats.poisson(2.5),
    "BetaBinomial(9, 0.3, size=4*k)": stats.betabinom(9, 1.2, 2.8),
    "ZeroInflated(0.5*k, Bernoulli(0.8))": stats.bernoulli(0.4),
    "RoundedNormal(k, 2)": rounded_normal(1, 2),
    "Normal(-k^2 - -3/(1/2), (-7*k) % 3)": stats.norm(5, 2),
    "LogNormal(logit(0.3*k), 0.5)": stats.lognorm(0.5, scale=3 / 7),
    "StudentT(9, k, 2)": stats.t(9, 1, 2),
    "Gamma(shape=2, rate=4*k)": stats.gamma(2, scale=0.25),
    "Exponential(mean=1/(k + 1))": stats.expon(scale=0.5),
    "Beta(2, (t > 0)/((t > 0) + (t < 5)))": stats.beta(2, 0.5),
    "Uniform(-k - 1, periodic_spline(t/6, [0, 6, 0, 0, 0, 6], 1))": stats.uniform(-2, 6),
    "Poisson(1/(k - 1) if k > 1 else 2^-(1 if k else 2))": stats.poisson(0.5),
}


def test_every_distribution_is_drawn_and_weighed_rightly():
    text = "data by t\nparam k = 1\n" + "".join(f"y{place} ~ {law}\n" for place, law in enumerate(LAWS))
    columns = [f"y{place}" for place in range(len(LAWS))]
    script = loaded(pompdsl.compile(text, pd.DataFrame({"t": [1, 2], **{name: [1, 1] for name in columns}})))
    states = script["rinit"](20_000)
    drawn = script["rmeasure"](states, 1.0)
    for name, law in zip(columns, LAWS.values(), strict=True):
        middle = law.median()
        for y in (middle, law.ppf(0.9)):
            assert np.mean(drawn[name] <= y) == pytest.approx(law.cdf(y), abs=4.5 * 0.5 / 20_000**0.5), name
        expected = law.logpmf(middle) if hasattr(law, "logpmf") else law.logpdf(middle)
        observed = dict.fromkeys(columns, np.nan) | {name: middle}
        assert script["dmeasure"](states, observed, 1.0)[0] == pytest.approx(expected), name


def test_a_multinomial_is_drawn_and_weighed_as_one():
    data = pd.DataFrame({"t": [1, 2], "a": [1, 1], "b": [2, None], "c": [3, 3]})
    script = loaded(pompdsl.compile("data by t\n(a, b, c) ~ Multinomial(6, [2, 3, 5])", data))
    assert script["pfilter"]() == pytest.approx(2 * stats.multinomial(6, [0.2, 0.3, 0.5]).logpmf([1, 2, 3]))
    drawn = np.array(list(script["rmeasure"](script["rinit"](10_000), 1.0).values()))
    assert (drawn.sum(axis=0) == 6).all()
    assert drawn.mean(axis=1) == pytest.approx([1.2, 1.8, 3], abs=4 * (1.5 / 10_000) ** 0.5)


def test_names_and_comments_stay_text():
    names = [
        "lambda",
        "np",
        "len",
        "dict",
        "steps",
        "leave",
        "times",
        "states",
        "β",
        "ϐ",
        "ﬁ",
        "fi",
        "a b",
        "2x",
    ]
    names += ["'''); raise SystemExit #", '"""\\', "_", "__debug__", "S_to_none", "particles", "True"]
    column = "y\"]); raise SystemExit #'\\"
    text = "# -*- coding: rot13 -*-\x0c raise SystemExit\ndata by t\nstate S = 9\nS -> none at 1e-12\n"
    text += "".join(f"param `{name}` = {place + 1}\n" for place, name in enumerate(names))
    text += f"`{column}` ~ Poisson(S + {' + '.join(f'`{name}`' for name in names)})"
    model = pompdsl.compile(text, pd.DataFrame({"t": [1, 2], column: [230, 250]}))
    assert not any(
        isinstance(node, ast.Raise) for node in ast.walk(ast.parse(model.to_numpy_script().encode()))
    )
    assert loaded(model)["pfilter"](5) == pytest.approx(stats.poisson(9 + 231).logpmf([230, 250]).sum())


def test_a_constant_follows_another_unless_it_was_set():
    model = pompdsl.compile(
        "data by t\nconst a = 2, b = 3*a\ny ~ Poisson(b)", pd.DataFrame({"t": [1], "y": [1]})
    )
    assert "b = 3*a" in model.to_numpy_script().replace("# line 2: const a = 2, b = 3*a", "")
    assert loaded(model.with_params({"a": 5}))["b"] == 15 and loaded(model.with_params({"b": 1}))["b"] == 1


def test_a_script_needs_data():
    with pytest.raises(UsageError, match="needs data"):
        pompdsl.compile("y ~ Poisson(1)").to_numpy_script()

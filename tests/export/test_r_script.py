"""Scripts are run under R pomp, where it is installed, and compared with published and exact likelihoods."""

import functools
import math
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from export_support import WEEKS, assert_agrees, case, cases, exact_loglik, expected_loglik, published_files
from scipy import stats
from support import MODELS

import pompdsl
from pompdsl.data.load import load_dataset
from pompdsl.errors import PompError
from pompdsl.export.r.names import r_identifiers
from pompdsl.export.r.script import r_script
from pompdsl.language.frontend import read_source, resolve, source_from_text


@functools.cache
def has_r_pomp():
    check = ["Rscript", "-e", 'quit(status = !nzchar(system.file(package = "pomp")))']
    return bool(shutil.which("Rscript")) and subprocess.run(check, check=False).returncode == 0


@pytest.fixture
def run_r(tmp_path):
    """Gives the numbers that some R code prints after the script, or with no code what the script prints."""
    if not has_r_pomp():
        pytest.skip("R pomp is not installed")

    def run(script, code=None):
        (tmp_path / "model.R").write_text(script, encoding="utf-8")
        (tmp_path / "use.R").write_text(
            f'source("model.R"); set.seed(1)\ncat(format({{{code}}}, digits = 15))'
        )
        command = ["Rscript", "use.R" if code else "model.R"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        return np.array(done.stdout.split(), float) if code else done.stdout

    return run


def script_for(text, data=None, **values):
    model = resolve(source_from_text(text))
    return r_script(model, load_dataset(model, None if data is None else pd.DataFrame(data)), values)


# The reference is from models written by hand for R pomp 6.4, with its standard error. `sd` is that of one
# filter of this size, and the mean of such filters falls short by about sd^2/2.
@pytest.mark.parametrize(
    ("name", "values", "particles", "reps", "sd", "reference", "se"),
    [
        ("boarding_school", {"Beta": 3.6, "mu_I": 2, "rho": 0.93}, 10_000, 4, 1.5, -74.0, 0.25),
        ("consett", {"Beta": 22, "mu_IR": 1.1, "rho": 0.4, "eta": 0.07, "k": 4}, 4000, 4, 0.2, -106.62, 0.02),
        ("london_measles", {}, 1000, 1, 3.2, -3801.5, 0.5),
    ],
)
def test_published_likelihoods(run_r, name, values, particles, reps, sd, reference, se):
    path = MODELS / f"{name}.pomp"
    model = resolve(read_source(path))
    code = f"replicate({reps}, logLik(pfilter(model, Np = {particles})))"
    theirs = run_r(r_script(model, load_dataset(model), values), code).mean()
    assert theirs + sd**2 / 2 == pytest.approx(reference, abs=4 * math.hypot(sd / reps**0.5, se))
    ours = pompdsl.pfilter(pompdsl.load(path), particles=particles, reps=4, params=values, seed=1)
    assert theirs == pytest.approx(np.mean(ours.replicates), abs=4 * sd * math.sqrt(1 / reps + 1 / 4))


def test_every_density_and_awkward_names(run_r):
    observed = {
        "int": ("Poisson(`lik`)", 3, stats.poisson(2.5).logpmf),
        "a": ("Binomial(10, β)", 3, stats.binom(10, 0.3).logpmf),
        "b": ("Bernoulli(β)", 1, stats.bernoulli(0.3).logpmf),
        "c": ("NegBinomial(mean=lik, dispersion=1/beta)", 3, stats.nbinom(4, 4 / 6.5).logpmf),
        "d": ("NegBinomial(mean=lik, dispersion=0)", 3, stats.poisson(2.5).logpmf),
        "e": ("BetaBinomial(9, β, size=beta)", 3, stats.betabinom(9, 1.2, 2.8).logpmf),
        "f": ("Normal(-lik^2 - -beta/(1/2), (-7) % 3)", 3, stats.norm(1.75, 2).logpdf),
        "g": ("LogNormal(logit(β), 2)", 3, stats.lognorm(2, scale=3 / 7).logpdf),
        "h": ("StudentT(beta, 1, 2)", 3, stats.t(4, 1, 2).logpdf),
        "i": ("RoundedNormal(1, 2)", 3, lambda y: np.log(np.diff(stats.norm(1, 2).cdf([2.5, 3.5]))[0])),
        "j": ("Gamma(shape=2, rate=beta)", 3, stats.gamma(2, scale=0.25).logpdf),
        "k": ("Exponential(mean=1/(lik*beta))", 3, stats.expon(scale=0.1).logpdf),
        "l": ("Beta(2, (t > 0)/((t > 0) + (t < 5)))", 0.3, stats.beta(2, 0.5).logpdf),
        'x"); quit() #': (
            "Uniform(0, periodic_spline(1/6, [0, 6, 0, 0, 0, 6], 1))",
            3,
            stats.uniform(0, 4).logpdf,
        ),
    }
    text = "data by t\nparam lik = 2.5 in (1, 3), β = 0.3 in (-inf, 1)\n"
    text += "param beta = 4 in (2, inf) prior Normal(0, 2)\n"
    text += "param (p1, p2) = (1, 3) in simplex\nparam (q1, q2) = (1, 1) in simplex\n"
    text += "".join(f"`{name}` ~ {draw}\n" for name, (draw, _, _) in observed.items())
    data = {"t": [1, 2], **{name: [value, None] for name, (_, value, _) in observed.items()}}
    code = """c(logLik(pfilter(model, Np = 2)), dprior(model, log = TRUE), sum(is.na(obs(simulate(model)))),
        max(abs(partrans(model, coef(model, transform = TRUE), dir = "fromEst") - coef(model))))"""
    expected = [sum(density(y) for _, y, density in observed.values()), stats.norm(0, 2).logpdf(4), 0, 0]
    assert run_r(script_for(text, data), code) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", cases("events euler", "lags", "reports ode"))
def test_the_two_programs_agree(run_r, name):
    model = case(name)
    if model.is_deterministic:
        assert float(run_r(model.to_r()).split()[2]) == pytest.approx(exact_loglik(model), abs=1e-4)
    else:
        particles = 100 if "process ode" in model.text else 2000
        code = f"invisible(simulate(model)); replicate(10, logLik(pfilter(model, Np = {particles})))"
        assert_agrees(run_r(model.to_r(), code), model)


@pytest.mark.parametrize("path", published_files("lagged_rain"))
def test_files_as_published(run_r, path):
    printed = run_r(pompdsl.load(path).to_r())
    assert float(printed.split()[2]) == pytest.approx(expected_loglik(path), abs=0.01)


def test_an_estimated_start_follows_its_parameter(run_r):
    model = pompdsl.load(MODELS / "midwest_flu.pomp")
    code = (
        'sapply(c(-150, -170, -120), function(t0) logLik(pfilter(`coef<-`(model, "t0", value = t0), Np = 1)))'
    )
    ours = [exact_loglik(model.with_params({"t0": start})) for start in (-150, -170, -120)]
    assert run_r(model.to_r(), code) == pytest.approx(ours, rel=1e-5)


def test_previous_reads_the_data_and_so_cannot_be_simulated(run_r):
    script = script_for(
        "data by week\nstate X = 1\nnext X = previous(y, 3)\ny ~ Poisson(X + previous(y, 1))", WEEKS
    )
    assert "rmeasure =" not in script and "no rmeasure" in script
    expected = stats.poisson([4, 8, 18, 14, 10]).logpmf(WEEKS["y"]).sum()
    assert run_r(script, "logLik(pfilter(model, Np = 1))") == pytest.approx([expected])


def test_a_prior_may_use_other_parameters(run_r):
    text = "data by week\nparam m = 1 prior Normal(0, 1), a = 2 prior Normal(twice, 3)\nlet twice = 2*m\ny ~ Poisson(a)"
    expected = stats.norm(0, 1).logpdf(1) + stats.norm(2, 3).logpdf(2)
    assert run_r(script_for(text, WEEKS), "dprior(model, log = TRUE)") == pytest.approx([expected])


def test_an_ode_run_as_a_program_prints_its_exact_likelihood(run_r):
    text = "data by week\nprocess ode\nstate X = 30\nX -> none at 0.3\ncount C = X -> none\ny ~ Poisson(C)"
    means = -np.diff(30 * np.exp(-0.3 * np.arange(6)))
    printed = run_r(script_for(text, WEEKS))
    assert float(printed.split()[2]) == pytest.approx(stats.poisson(means).logpmf(WEEKS["y"]).sum(), abs=1e-5)


def test_a_script_needs_data():
    with pytest.raises(PompError, match="needs data"):
        script_for("y ~ Poisson(1)")


def test_identifiers_are_plain_and_never_clash():
    random, identifiers = np.random.default_rng(1), r_identifiers()
    parts = ["D", "T_", "R_", "S", "β", "beta", "if", "_", "2", " ", '"', "中", "dsl_", "M_PI", "é"]
    names = [identifiers.claim("".join(random.choice(parts, random.integers(1, 4)))) for _ in range(2000)]
    assert all(name.isascii() and name.isidentifier() and name[0] != "_" for name in names)
    assert len({prefix + name for name in names for prefix in ("", "D", "T_")}) == 3 * len(names)
    assert not {"if", "beta", "M_PI"} & set(names)

"""Models that between them combine every form of the language, for the scripts that `show` writes."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import pompdsl

PUBLISHED = ROOT / "tests" / "data" / "published"
WEEKS = {"week": [1, 2, 3, 4, 5], "y": [4, 9, 7, 5, 2], "rain": [1, 2, 0.5, 1, 1.5]}
DAYS = {
    "day": pd.date_range("2021-03-05", periods=6).astype(str),
    "y": ["4", "<5", "7", None, "2", "0"],
    "z": [None, 3, None, 6, None, 4],
    "u": [2, 1, None, 0, None, 3],
    "v": [1, 4, 2, None, None, 3],
    "w": [3, 1, 1, None, None, 0],
    "rain": [1, 2, 0.5, 1, 1.5, 1],
}

_STRATA = """
data by week
start 0
index age = child, adult
const C[age, age] = [[3, 1], [1, 2]]
state S[age] = 50, E[age] = 4, I[age] = 2
S[a] -> E[a] at sum(C[a, b]*I[b]/100 for b in age) for a in age
E[a] -> I[a] at 1.5 in 3 stages for a in age
E[a], I[a] -> none at 0.7 for a in age
none -> S[child] at 2
"""
_EVENTS = """
covariate rain extend
state V = 0
V -> S[adult] at total (rain*V^2/(V + 1) if t > 2.3 else 0)
at 1.25: S[child] -> V with probability 0.2*rain
at 1.25: S[child], E[adult] -> none with probability 0.3
every 2: I[adult] = I[adult] + 3
count new = E[child] -> I[child], S[child] -> V over 0.8
reject if I[child] > 9
y ~ Poisson(new*rain + 1)
"""
_REPORTS = """
data by day in days censored
covariate rain extend
param wait = 0.6 positive, b[1 to 5] = [0.5, 1, 0.2, 0.9, 0.4], m = 1.2 positive
const effect[1 to 7] = [1.2, 1.1, 1, 1, 1, 0.8, 0.6]
let hill(x, k) = x/(k + x)
state prey = 20, fox = 4, dead = 0
prey + fox -> 2 fox at total 0.02*prey*fox*piecewise(t, [date("2021-03-07") + 0.5], [1, 0.5])
2 fox -> fox + 2 dead at total 0.01*fox^2
2 prey -> 3 prey at total 3*hill(prey, 10)*lag(rain, wait)
fox -> dead at 0.2*spline(t, b, 0, 4)
count meals = prey + fox -> 2 fox
count deaths = fox -> dead since last z
y ~ ZeroInflated(0.1, NegBinomial(mean=effect[weekday(t)]*delayed(meals, Gamma(shape=m, scale=1), 3) + 2, size=9))
z ~ Poisson(deaths + lag(deaths, 1)/2 + lag(meals, 2)/2 + 1)
(u, v, w) ~ DirichletMultinomial(6, [prey + 1, fox + 9, dead + 9], size=8)
"""
CASES = {
    **{
        f"events {kind}": f"{_STRATA}{_EVENTS}process {kind} step 0.1"
        for kind in ("euler", "gillespie", "ode")
    },
    **{f"reports {kind}": f"{_REPORTS}process {kind} step 0.25" for kind in ("discrete", "gillespie", "ode")},
    "plain gillespie": _STRATA
    + """process gillespie
        2 I[adult] -> I[child] at total 0.3
        count new = E[child] -> I[child]
        y ~ Poisson(new + 1)""",
    "lags": """data by week
        process discrete
        covariate rain stepwise extend
        state N ~ Poisson(M), M = 5, seen = 2 resets, clock = 0
        history N = [9, 2, 6]
        noise boost ~ ZeroInflated(0.5, Poisson(2))
        next N ~ Poisson(lag(N, 3)*rain/2 + M/4 + boost/4)
        next M = N
        next seen = seen + lag(M, 2)/4
        next clock = t
        y ~ Poisson(N + lag(N, 1)/2 + lag(seen, 1) + 0.1 + clock/9)""",
    "random start": """data by week
        process ode
        param t0 = -0.5
        start t0
        state (A, B) ~ Multinomial(12, [1, 2])
        state X ~ LogNormal(0, 0.2)
        A -> B at 0.2*X
        d/dt X = -0.1*X
        every 1.5: B -> A with probability 0.2
        reject if B > 10
        y ~ Poisson(A + X + 1)""",
    "stiff": """data by week
        process ode
        state A = 1, B = 0, C = 0
        d/dt A = -0.04*A + 1e4*B*C
        d/dt B = 0.04*A - 1e4*B*C - 3e7*B^2
        d/dt C = 3e7*B^2
        y ~ Poisson(50*C + 1e5*B)""",
}


@functools.cache
def case(name):
    return pompdsl.compile(CASES[name], data=pd.DataFrame(DAYS if "by day" in CASES[name] else WEEKS))


def exact_loglik(model):
    return pompdsl.pfilter(model, threads=1).loglik


def assert_agrees(logliks, model, particles=2000, most_error=0.15):
    """The mean of a filter's log likelihood falls short by about half its variance, on either side."""
    theirs = np.asarray(logliks)
    ours = np.array(pompdsl.pfilter(model, particles=particles, reps=20, seed=1, threads=1).replicates)
    variances = [max(theirs.var(ddof=1), ours.var(ddof=1)), ours.var(ddof=1)]
    error = math.sqrt(variances[0] / len(theirs) + variances[1] / len(ours))
    assert error < most_error
    assert theirs.mean() + variances[0] / 2 == pytest.approx(ours.mean() + variances[1] / 2, abs=4 * error)


def cases(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in CASES]


def published_files(*quick):
    return [
        pytest.param(path, id=path.stem, marks=() if path.stem in quick else pytest.mark.slow)
        for path in sorted(PUBLISHED.glob("*.pomp"))
        if not path.stem.endswith("_as_typed")
    ]


def expected_loglik(path):
    return pd.read_csv(PUBLISHED / "expected.csv", index_col="model").loglik[path.name]

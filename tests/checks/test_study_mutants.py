"""A model that uses every form for real studies is clean, and no damage to it makes reading or checking fail."""

import pytest
from checks_support import codes_of, diagnose
from mutations import mutants

from pompdsl.checks.manual import codes

STUDY = """\
data "cases.csv" by date in days since "2020-03-01" gaps missing missing "X", -9
column new = change(total, 0), kept = missing if weekday(t) >= 6 else new
covariate rain from "rain.csv" by date where station == "hills"
index age from "ages.csv"
const N[age] from "ages.csv"
const M[age, age] from "contacts.csv"
start date("2020-03-01")
param m = 0.1, wait = 1 in (0, 2), k = 5 positive
param b[1 to 2] = [0.4, 0.2] positive prior LogNormal(m, 1)
param effect[1 to 7] = 1 positive, (s, i) = (0.9, 0.1) in simplex
let hill(x, half) = x/(half + x)
let Beta = piecewise(t, [date("2020-03-03")], b)*hill(lag(rain, wait), 2)*spline(t, effect, 0, 5)
state (S[a], I[a]) ~ Multinomial(N[a], [s, i]) for a in age
S[a] + I[c] -> I[a] + I[c] at total Beta*M[a, c]*S[a]*I[c]/N[c] for a in age for c in age
I[a] -> none at 0.2 for a in age
count C = I[a] -> none for a in age
count W = S[young] + I[young] -> 2 I[young] since last kept
new ~ ZeroInflated(0.1, Poisson(effect[weekday(t)]*delayed(C, Gamma(shape=k, scale=0.2), 4) + lag(C, 1)))
kept ~ Poisson(W)
(x, y) ~ DirichletMultinomial(5, N, size=k)
"""
FILES = {
    "cases.csv": "date,total,x,y\n2020-03-02,3,1,4\n2020-03-03,5,X,2\n2020-03-04,9,0,5\n2020-03-05,11,2,3\n",
    "rain.csv": "date,station,rain\n2020-02-20,hills,2\n2020-03-20,hills,4\n2020-03-20,coast,1\n",
    "ages.csv": "age,N\nyoung,100\nold,200\n",
    "contacts.csv": ",old,young\nold,1,2\nyoung,3,4\n",
}


def test_the_study_is_clean(tmp_path):
    assert codes_of(STUDY, tmp_path, FILES) == []


@pytest.mark.filterwarnings("error")
def test_its_mutants_get_positioned_diagnostics(tmp_path):
    for text in mutants(STUDY, 60, seed=1):
        for found in diagnose(text, tmp_path, FILES):
            assert found.code in codes() and found.hint and found.line >= 1, text

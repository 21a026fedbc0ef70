"""The mistakes that modellers are known to make, each with the response that it should get."""

import pytest
from checks_support import diagnose

SIR = """const N = 763
param Beta = 2 positive
param rho = 0.5 in (0, 1)
state S = N - 1, I = 1, R = 0
S -> I at Beta*I/N
I -> R at 0.5
count C = I -> R
B ~ Poisson(rho*C)
"""
DATA = 'data "b.csv" by week\n'
WEEKS = "week,B\n1,3\n2,4\n3,5\n"


def changed(old, new):
    assert old in SIR
    return SIR.replace(old, new)


# The model, its data, and each diagnostic as its severity, its code and words that it must contain.
MISTAKES = [
    ("S -> I at Beta*I/N; B ~ Poisson(rho*R1+1e-6)", "", ["error undeclared-names state param Beta R1"]),
    (changed("at Beta", "at Bata"), "", ["error unknown-name `Beta`"]),
    (changed("at Beta", "at Bata").replace("rho*C", "rh*C"), "", ["error unknown-name"] * 2),
    (changed("R at", "R @"), "", ["error foreign-syntax at"]),
    (changed("S -> I", "S => I"), "", ["error foreign-syntax ->"]),
    (SIR + "x <- 1", "", ["error foreign-syntax ="]),
    (changed("Poisson(rho*C)", "dpois(rho*C)"), "", ["error unknown-distribution Poisson"]),
    (changed("B ~ Poisson(rho*C)", "dpois(B, rho*C)"), "", ["error foreign-syntax Poisson"]),
    (changed("rho*C)", "rho*C"), "", ["error unbalanced"]),
    ("data “b.csv” by week\n" + changed("N - 1", "N − 1").replace("->", "→"), WEEKS, []),
    (changed("Beta*I", "Beta*S*I"), "", ["warning rate-has-source Beta*I/N` total"]),
    (changed("at 0.5", "at 1 - Beta"), "", ["warning negative-rate -1 Beta"]),
    (changed(" in (0, 1)", ""), "", ["warning argument-range rho positive"]),
    (changed("at 0.5", "at 1 - rho"), "", []),
    (
        changed("Poisson(rho*C)", "Binomial(I, rho)").replace("in (0, 1)", "positive"),
        "",
        ["warning argument-range"],
    ),
    (changed("Poisson(rho*C)", "Normal(rho*C, 0)"), "", ["error invalid-argument sd"]),
    (changed("N - 1", "0.3*N"), "", ["error invalid-initial-value 228.9 round(0.3*N)"]),
    (changed("N - 1", "1000*rho"), "", ["warning initial-value-range round(1000*rho)"]),
    (changed("2 positive", "1 positive search -1 to 1"), "", ["error outside-domain"]),
    (changed("rho = 0.5", "rho = 1.5"), "", ["error outside-domain"]),
    (SIR + "let a = b; let b = a", "", ["error circular-definition"]),
    (SIR + "const Beta = 1", "", ["error duplicate-name"]),
    (SIR + "next R = 1", "", ["error two-rules"]),
    (changed("rho*C", "rho*C*w") + "noise w ~ GammaNoise(0.1)", "", ["error misplaced-noise"]),
    (SIR + "param mu = 1 positive; R -> none at mu", "", ["warning unobserved-parameter mu"]),
    (changed("at Beta", "at c*Beta") + "param c = 1 positive", "", ["warning confounded-parameters product"]),
    (SIR + "state E = 0; E -> I at 1", "", ["warning empty-compartment"]),
    (SIR + "I -> R at 0.5", "", ["warning duplicate-arrow"]),
    (changed("Poisson(rho*C)", "NegBinomial(rho*C, 2)"), "", ["error unnamed-arguments size= variance"]),
    (DATA + SIR + "start 1", WEEKS, ["warning zero-first-count"]),
    (DATA + SIR + "start -100", WEEKS, ["warning uneven-counts 101 over"]),
    (DATA + SIR, "week,B\n1,3\n2,4\n4,5\n", ["warning uneven-counts gaps"]),
    (
        DATA + changed("at 0.5", "at g") + "covariate g; start 0",
        "week,B,g\n1,3,1\n2,4,1\n",
        ["error covariate-range extend"],
    ),
    (DATA + SIR, "week,cases\n1,3\n", ["error missing-column cases"]),
    (DATA + SIR, "week, b \n1,3\n2,4\n", []),
    (DATA + SIR, "week,B\n1,2.244\n2,4\n", ["error impossible-value 2.244"]),
    (DATA + SIR, "week,B\n1,-3\n2,4\n", ["error impossible-value -3"]),
    (DATA + SIR, "week,B,town\n1,3,a\n1,4,b\n", ["error repeated-time where"]),
]


@pytest.mark.parametrize(("text", "table", "expected"), MISTAKES, ids=range(len(MISTAKES)))
def test_each_mistake_gets_its_response(text, table, expected, tmp_path):
    found = diagnose(text, tmp_path, {"b.csv": table})
    assert [[each.severity, each.code] for each in found] == [line.split()[:2] for line in expected]
    for each, line in zip(found, expected, strict=True):
        assert each.hint and 1 <= each.line <= text.count("\n") + 1
        assert all(word in each.message + each.hint for word in line.split()[2:])

"""Each kind of mistake in its other guises, beside models that resemble it and are right."""

import re

import pytest
from checks_support import codes_of, diagnose

SIR = "const N = 1000; state S = N - 1, I = 1, R = 0; S -> I at 2*I/N; I -> R at 0.5\n"
DECAY = "state I = 100; I -> none at 0.1\n"
AGES = "index age = 1 to 4; state S[age] = 99, I[age] = 1\n"

WRONG = {
    "rate-has-source": [
        "state S = 99, I = 1; let N = S + I; let flow = 2*S*I/N; S -> I at flow",
        "const D = 5; state S = 99, I = 1; S -> I at I/100; I -> none at I/D",
        "state N = 10; none -> N at 2*N; N -> none at 0.5*N",
        "state E = 10, I = 0; E -> I at 0.2*E in 3 stages",
        AGES + "S[a] -> I[a] at sum(S[a]*I[b] for b in age) for a in age",
    ],
    "total-lacks-source": ["state S = 99, I = 1; let N = S + I; S -> I at total 2*I/N"],
    "negative-rate": [
        "param g = 1; state I = 5; I -> none at g",
        "param a = 0.2 positive; state I = 5; I -> none at 1 + a*cos(2*pi*t)",
        "param a = 2 positive; state I = 5; I -> none at log(a)",
        "param a = 2; state I = 5; I -> none at sqrt(a)",
        "noise w ~ WhiteNoise(); process euler step 0.1; state I = 5; I -> none at 1 + w",
        SIR + "R -> S at 1 - I/100",
        AGES + "param q[age] = 1; S[a] -> I[a] at q[a] for a in age",
    ],
    "invalid-rate": ["const c = 0; state I = 5; I -> none at 1/c", "state I = 5; I -> none at total I*(-2)"],
    "argument-range": [
        "param p = 1e-9 positive; y ~ Bernoulli(p)",
        "param s = 1; state X = 0; noise e ~ Normal(0, s); next X = X + e",
        "param s = 1; state X = 0; d/dt X = 1; y ~ Normal(X, s)",
        "param n = 10 positive; y ~ Binomial(n, 0.5)",
        "param m = 3; state X ~ Poisson(m)",
        "param a = 0, b = 1; y ~ Uniform(a, b)",
        "param r = 1; process discrete; state X = 5; next X ~ Poisson(r*X)",
        DECAY + "y ~ Normal(I, 0.1*I)",
        DECAY + "y ~ LogNormal(log(I), 1)",
        DECAY + "every 1: I = I/2",
        DECAY + "param p = 0.5 positive; at 3: I -> none with probability p",
        SIR + "y ~ Poisson(S - I)",
    ],
    "invalid-argument": [
        "param s = 1 positive; y ~ Normal(0, -s)",
        "param p = 0.5 in (0, 1); y ~ Bernoulli(1 + p)",
        "param a = 1 prior Normal(0, 0)",
        "y ~ Uniform(2, 1)",
        "y ~ Binomial(2.5, 0.5)",
        SIR + "at 3: S -> R with probability 30",
        SIR + "at 3: S -> R with probability 0.6; at 3: S -> I with probability 0.7",
    ],
    "invalid-initial-value": [
        "state I = -1; I -> none at 1",
        "process ode; state I = -0.5; I -> none at 1",
        "state I ~ Normal(10, 1); I -> none at 1",
        "param a = 0; state X = log(a)",
    ],
    "initial-value-range": [
        "param n = 5 positive; state I = round(n), S = 100 - I; S -> I at 1",
        "param p = 0.5 in (0, 1); state S = 1e9*p; S -> none at 1",
        "process ode; param n = 5; state I = n; I -> none at 1",
    ],
    "not-finite": ["const a = 0, b = log(a - 1), c = b + 1", "param a = inf"],
    "outside-domain": [
        "param a = 0 positive",
        "param (a, b) = (0, 1) in simplex",
        "param a[1 to 9] = 2 in (0, 1)",
    ],
    "bad-search": ["param a = 1 search 1 to 1", "param a = 1 search 0 to inf"],
    "invalid-timing": ["const h = 0; process euler step h"],
    "unobserved-parameter": [
        "param a = 1, b = 2; let c = a/b; y ~ Normal(a, 1)",
        "param q[1 to 5] = 1; y ~ Normal(q[1], 1)",
        "param r = 5 positive; state I = 9, R = round(r); I -> R at 1; y ~ Poisson(I)",
    ],
    "confounded-parameters": [
        "param a = 1 positive, b = 2 positive; state I = 9; let f = a*I; none -> I at b*f; y ~ Poisson(I)",
        "param a = 1 positive, b = 2 positive; state I = 9; I -> none at a; I -> none at b; y ~ Poisson(I)",
        "param a = 1, b = 2 positive; y ~ Poisson(b*exp(a + t/100))",
    ],
    "empty-compartment": [
        "state S = 99, E = 0, I = 0; S -> E at I; E -> I at 1",
        "state A = 0, B = 0, C = 0; A -> B at 1; B -> C at 1",
        "state X[1 to 5] = 0; X[k] -> none at 1 for k in 1 to 5",
    ],
    "duplicate-arrow": [
        AGES + "S[a] -> I[a] at 1 for a in age for b in age",
        SIR + "at 3: S -> R with probability 0.1\nat 3: S -> R with probability 0.1",
    ],
}

RIGHT = [
    "param r = 0.5 in (0, 1); const N = 99; state S = 98, I = 1; S -> I at I/N*(S/N)^r; y ~ Poisson(I)",
    "state S = 98, I = 1; let N = S + I; S -> I at total sqrt(S)*I/N; y ~ Poisson(I)",
    "param r = 1 positive, K = 9 positive; state N = 5; none -> N at r*N; N -> none at r*N/K; y ~ Poisson(N)",
    "param b = 2 positive, d = 1 positive, c = 0.01 positive; state N = 5\n"
    "none -> N at b*N; N -> none at d; N -> none at c*N; y ~ Poisson(N)",
    "const K = 50; state N = 5; N -> none at N/K",
    "process ode; const K = 9; param r = 1 positive; state N = 5; none -> N at r*N*(1 - N/K); y ~ Poisson(N)",
    "process gillespie; state N = 5; none -> N at N*(1 - N/50); y ~ Poisson(50 - N)",
    "param r = 1 positive; state X = 5; d/dt X = r*X*(1 - X/50); y ~ Poisson(X)",
    "param rho = 1; state X = 5; d/dt X = -X; y ~ Poisson(rho*X)",
    SIR + "S -> R at 10/S",
    SIR + "R -> S at 0",
    SIR + "const doses = 10; S -> R at total doses",
    SIR + "y ~ Poisson(N - S - I); z ~ Binomial(100, I/N); w ~ Binomial(N - S, 0.5)",
    SIR + "none -> S at 0.02*N; S, I, R -> none at 0.02; I -> none at 0.1; z ~ Binomial(100, I/N)",
    SIR + "S, I, R -> none at 0.02; z ~ Binomial(100, I/(S + I + R))",
    SIR + "count C = S -> I; y ~ Binomial(C, 0.5); z ~ Poisson(N - C)",
    SIR + "process ode; count C = S -> I; y ~ Normal(C, 0.1*C); z ~ LogNormal(log(R), 1)",
    SIR + "param v = 0.3 in (0, 1); state V = 0; at 30: S -> V with probability v; V -> I at (1 - v)*I/N",
    SIR + "const nu = 0; state V = 0; S -> V at nu",
    SIR + "param a = 0.2 in (0, 1); R -> S at 1 + a*cos(2*pi*t); y ~ Poisson(I)",
    SIR + "reject if I > 100; R -> S at 1 - I/100",
    SIR + "at 30: S -> R with probability t/50",
    SIR + "at 3: S = S - 1, I = I + 1",
    "state S = 99, I = 0; S -> I at I/100; at 10: I = I + 1",
    "state I = 9; I -> none at 0.1*(I - 1)",
    """const H = 1000, M = 5000, a = 0.3
    param b = 0.5 in (0, 1), c = 0.5 in (0, 1), r = 0.1 positive, g = 0.1 positive
    state Sh = H, Ih = 0, Sm = M - 10, Im = 10
    Sh -> Ih at a*b*Im/H; Ih -> Sh at r; Sm -> Im at a*c*Ih/H; none -> Sm at g*M; Sm, Im -> none at g
    positives ~ Binomial(200, Ih/H)""",
    "param a = 1 positive, b = 0.1 positive, c = 0.5 in (0, 1), d = 1 positive; state X = 50, Y = 5\n"
    "none -> X at a*X; X -> none at b*Y; none -> Y at c*b*X*Y; Y -> none at d; y ~ Poisson(X)",
    "param (p, q, r) = (0.2, 0.3, 0.5) in simplex; y ~ Bernoulli(p + q + r); z ~ Poisson(1 - p - q)",
    "param g = 1 positive; y ~ Binomial(10, 1 - exp(-g)); z ~ Normal(0, exp(-50*g))",
    "param a = 1, b = 2; y ~ Bernoulli(expit(a + b*t)); z ~ NegBinomial(mean=exp(a*t), size=exp(b))",
    "param a = 1 positive, b = 2 positive; y ~ Poisson(a*b if t < 1e6 else a)",
    "param a = 1 positive, b = 2 positive; y ~ Poisson(a*b); z ~ Poisson(a/b)",
    "param p = 0.5 in (0, 1) search 0 to 1; const limit = inf; y ~ Poisson(min(p, limit))",
    "state I = 0.07*100; I -> none at 1",
    "process ode; state I = 0.5; I -> none at 1",
    "state X = 0; noise e ~ Normal(0, 0); next X = X + e",
    "state I ~ Binomial(100, 0.1), S = 100 - I; S -> I at I/100",
    "covariate x; param b = 1; y ~ Poisson(b*x)",
]


@pytest.mark.parametrize(("code", "text"), [(code, text) for code, texts in WRONG.items() for text in texts])
def test_a_mistake_is_reported_once(code, text):
    assert codes_of(text) == [code]


@pytest.mark.parametrize("text", RIGHT)
def test_no_false_alarm(text):
    assert [found.message for found in diagnose(text)] == []


@pytest.mark.parametrize("rate", ["2*S[a]*I[a]/100", "S[a]*I[a]", "I[a]*S[a]/100", "S[a]/100"])
def test_both_corrections_can_be_pasted(rate):
    (found,) = diagnose(f"{AGES}S[a] -> I[a] at {rate} for a in age")
    corrections = re.findall(r"write `(.*?)`", found.hint)
    assert len(corrections) == 2
    assert all(codes_of(AGES + correction) == [] for correction in corrections)


def test_the_witness_is_one():
    (found,) = diagnose("param a = 0.1 positive, b = 3 positive; state I = 5; I -> none at b - 2*a")
    value, a, b = map(float, re.search(r"it is (\S+) when a = (\S+), b = (\S+)", found.message).groups())
    assert a > 0 and b > 0 and value == pytest.approx(b - 2 * a, rel=1e-4) and value < 0


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        ("a*b", "product"),
        ("a/b", "ratio"),
        ("a + b", "sum"),
        ("a - b", "difference"),
        ("a*b^2", "combination"),
    ],
)
def test_the_combination_is_named(mean, words):
    (found,) = diagnose(f"param a = 1, b = 2; y ~ Normal({mean}, 1)")
    assert words in found.message


COUNTED = 'data "d.csv" by time\n' + DECAY + "count C = I -> none\ny ~ Poisson(C)\n"
TALLIED = 'data "d.csv" by time\nstate M = 0 resets; d/dt M = 1; y ~ Poisson(M)\n'


@pytest.mark.parametrize(
    ("text", "rows", "expected"),
    [
        (COUNTED, "31,1 59,1 90,1 120,1", []),
        (COUNTED, "0.019,1 0.038,1 0.058,1", []),
        (COUNTED + "start -100", "1,NA 2,1 3,1", []),
        (COUNTED + "start 1", "1,NA 2,1 3,1", []),
        (COUNTED.replace("(C)", "(I)") + "start 1", "1,1 2,1 9,1", []),
        (COUNTED, "1,1 2,1 4,1 6,1", ["uneven-counts"]),
        (TALLIED + "start 1", "1,1 2,1", ["zero-first-count"]),
        (TALLIED, "1,1 2,1 4,1", ["uneven-counts"]),
    ],
)
def test_count_periods(text, rows, expected, tmp_path):
    assert codes_of(text, tmp_path, {"d.csv": "time,y\n" + rows.replace(" ", "\n")}) == expected


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        ("Poisson(x - 2)", []),
        ("Poisson(x - 3)", ["argument-range"]),
        ("Poisson(4 - t)", []),
        ("Poisson(3 - t)", ["argument-range"]),
        ("Binomial(x, 0.5)", []),
    ],
)
def test_the_data_bound_time_and_covariates(observation, expected, tmp_path):
    files = {"d.csv": "time,y,x\n1,1,5\n2,NA,NA\n3,1,2\n4,1,7\n"}
    assert codes_of(f'data "d.csv" by time; covariate x; y ~ {observation}', tmp_path, files) == expected


@pytest.mark.parametrize(
    ("comment", "expected"),
    [
        ("# ignore", []),
        ("# ignore: negative-rate, rate-has-source", []),
        ("# pairs meet  # ignore: rate-has-source (on purpose)", ["negative-rate"]),
        ("# ignore the first week", ["negative-rate", "rate-has-source"]),
        ("\n# ignore", ["negative-rate", "rate-has-source"]),
        ("# ignore: negative-rate, rate-has-sauce", ["rate-has-source", "unknown-code"]),
    ],
)
def test_silencing(comment, expected):
    assert codes_of(f"param g = 1; state I = 5\nI -> none at g*I {comment}") == expected


def test_errors_and_quoted_text_are_not_silenced():
    assert codes_of("y ~ Normal(0, 0)  # ignore: invalid-argument") == ["invalid-argument"]
    assert codes_of("param a = 1; `# ignore #` ~ Poisson(a)") == ["argument-range"]

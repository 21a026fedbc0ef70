import pytest
from language_support import errors, model

BASE = "param Beta = 1 positive; const N = 9; state S = 9, I = 1; index age = child, adult\n"

# The statement, the code, the text under the caret, and words of the message or the hint.
MISTAKES = [
    ("S -> I at Bata*I/N", "unknown-name", "Bata", "`Beta`"),
    ("S -> i at 1", "unknown-name", "i", "`I`"),
    ("let a = SI", "unknown-name", "SI", "Did you mean"),
    ("let a = Beta²", "unknown-name", "Beta²", "`Beta^2`"),
    ("let a = 1/(u - v)", "undeclared-names", "u", "`u` and `v`"),
    ("let a[i] = 1 for i in ages", "unknown-name", "ages", "`age`"),
    ("S -> I @ Beta", "foreign-syntax", "@", "`at`"),
    ("S => I at Beta", "foreign-syntax", "=>", "`->`"),
    ("S <-> I at Beta", "foreign-syntax", "<->", "two arrows"),
    ("x <- 1", "foreign-syntax", "x <-", "`let x = ...`"),
    ("x = 1", "foreign-syntax", "x =", "`const x = ...`"),
    ("dS/dt = -S", "foreign-syntax", "dS/dt =", "`d/dt S = ...`"),
    ("dpois(B, I)", "foreign-syntax", "dpois", "Poisson(mean)"),
    ("let a = S && I", "foreign-syntax", "&&", "`and`"),
    ("B ~ dpois(I)", "unknown-distribution", "dpois", "Poisson(mean)"),
    ("B ~ Normall(I, 1)", "unknown-distribution", "Normall", "Normal(mean, sd)"),
    ("let a = ln(I)", "unknown-function", "ln", "log(x)"),
    ("let a = Beta(1 - S)", "unknown-function", "Beta", "Beta*(...)"),
    ("B ~ Poisson((I + 1)", "unbalanced", "(", "`)`"),
    ("let a = (I]", "unbalanced", "]", "`[`"),
    ('data "a.csv by day', "unbalanced", '"', "quotation"),
    ("let a = 2S", "syntax-error", "S", "`*`"),
    ("let a = S iffy else 1", "syntax-error", "iffy", "not expected"),
    ("parm a = 1", "syntax-error", "parm", "`param`"),
    ("param a = 1 postive", "syntax-error", "postive", "`positive`"),
    ("const a = 0,5", "syntax-error", "5", "decimal point"),
    ("const a[1 to 2] = [1; -2]", "syntax-error", ";", "commas"),
    ("S -> I", "syntax-error", "", "`at`"),
    ("process eular", "bad-clause", "eular", "`euler`"),
    ('data by day since "2020-01-01"', "bad-clause", '"2020-01-01"', "in days"),
    ('data by day where "place" == "x"', "bad-clause", '"place" == "x"', "no column"),
    ("const dt = 1", "bad-name", "dt", "process euler step"),
    ("B ~ NegBinomial(I, 2)", "unnamed-arguments", "NegBinomial(I, 2)", "mean + mean^2/size"),
    ("B ~ Gamma(shape=1, rate=1, scale=1)", "bad-arguments", "Gamma(shape=1, rate=1, scale=1)", "together"),
    ("B ~ Normal(1, mean=1)", "bad-arguments", "mean=1", "twice"),
    ("B ~ Poisson(previous(B))", "bad-arguments", "previous(B)", "previous(y, 0)"),
    ("B ~ Poisson(B)", "wrong-kind", "B", "previous(B, 0)"),
    ("S -> N at 1", "wrong-kind", "N", "a constant"),
    ("let a[i] = i for i in age", "wrong-kind", "i", "label"),
    ("I ~ Poisson(I)", "duplicate-name", "I", "column"),
    ("let a = 1 for i in age", "duplicate-name", "a", "[i]"),
    ("let a[age] = 1, `a[child]` = 2", "duplicate-name", "`a[child]`", "twice"),
    ("let a[age] = [1, 2, 3]", "wrong-shape", "[1, 2, 3]", "list of 2"),
    ("let a[age, age] = [[1, 2], [3]]", "wrong-shape", "[3]", "2 by 2"),
    ("let a = [1, 2]", "wrong-shape", "[1, 2]", "single value"),
    ("param (a, b) = (1, 2, 3)", "wrong-shape", "(a, b) = (1, 2, 3)", "3 values for 2 names"),
    ("let a = periodic_spline(t, N, 1)", "wrong-shape", "N", "list"),
    ("state X[1 to 3] = 1; X[k] -> X[k + 1] at 1 for k in 1 to 3", "bad-subscript", "X[k + 1]", "k = 3"),
    ("let a[age] = 1, b = a[chlid]", "bad-subscript", "chlid", "`child`"),
    ("let a[age] = 1, b = a", "bad-subscript", "a", "sum(a)"),
    ("let a[age] = 1, b[age] = a[age]", "bad-subscript", "age", "for i in age"),
    ("let a[1 to N] = 1", "not-fixed", "N", "a constant"),
    ("S -> I at 1 in 2.5 stages", "not-fixed", "2.5", "whole"),
    ("process discrete; next S = lag(S, N)", "not-fixed", "N", "a constant"),
    ("process discrete; next S = lag(S, -1)", "bad-lag", "-1", "future"),
    ("next S = lag(S, 1)", "wrong-process", "lag(S, 1)", "process discrete"),
    ("process ode; d/dt I = 1; next S = 1", "wrong-process", "next S = 1", "`d/dt`"),
    ("process gillespie; d/dt I = 1", "wrong-process", "d/dt I = 1", "process euler"),
    ("noise w ~ WhiteNoise(); let a = w; B ~ Normal(a, 1)", "misplaced-noise", "a", "through `a`"),
    ("noise w ~ WhiteNoise(); reject if w > 0", "misplaced-noise", "w", "a noise"),
    ("noise w ~ WhiteNoise(); at 1: S = w", "misplaced-noise", "w", "an event"),
    ("state X ~ GammaNoise(1)", "misplaced-noise", "GammaNoise", "initial value"),
    ("B ~ Poisson(dt)", "not-allowed-here", "dt", "an observation"),
    ("S -> I at 1; count C = S -> I; state X = C", "not-allowed-here", "C", "a count"),
    ("B ~ Poisson(1); state X = previous(B, 0)", "not-allowed-here", "previous(B, 0)", "initial value"),
    ("let a = t; start a", "not-allowed-here", "a", "the time"),
    ("process euler step Beta", "not-allowed-here", "Beta", "a parameter"),
    ("param a = a", "not-allowed-here", "a", "default"),
    ("at S: I = 1", "not-allowed-here", "S", "a state"),
    ("next S = 1; at 1: S -> I with probability 1", "two-rules", "S", "one kind of rule"),
    ("next S = 1; next S = 2", "two-rules", "S", "two `next`"),
    ("at 1: S = 1; at 1: S = 2", "two-rules", "at 1: S = 2", "twice"),
    ("S -> S at 1", "bad-arrow", "S -> S", "itself"),
    ("none -> S at 1 in 2 stages", "bad-stages", "2", "inflow"),
    ("S -> I at 1 in 2 stages; at 1: S = 0", "bad-stages", "at 1: S = 0", "stages"),
    ("S -> I at 1; count C = I -> S", "unknown-move", "I -> S", "`S -> I`"),
]


@pytest.mark.parametrize(("statement", "code", "marked", "words"), MISTAKES, ids=[row[0] for row in MISTAKES])
def test_one_mistake_gives_one_error(statement, code, marked, words):
    (found,) = errors(BASE + statement)
    assert (found.code, found.line) == (code, 2)
    assert statement[found.column - 1 : found.span.end_column - 1] == marked
    assert words in found.message + found.hint


@pytest.mark.parametrize(
    "text",
    [
        "S -> I at Beta*I/N; B ~ Poisson(rho*R1+1e-6)",
        "index g = a, b\nS[i] -> I[i] at sum(C[i, j]*I[j] for j in g)*`a rate` for i in g",
    ],
)
def test_undeclared_names_come_with_declarations_that_work(text):
    (found,) = errors(text)
    assert found.code == "undeclared-names"
    assert model(text + "\n" + found.hint.partition("\n")[2]).arrows


def test_all_mistakes_are_reported_in_one_run_and_none_twice():
    lines = [
        "param a = (1 +",
        "S -> I @ a",
        "let b = Bata*a",
        "count C = S -> I",
        "let c = 2 +",
        "B ~ Poisson(b, c)",
    ]
    found = errors(BASE + "\n".join(lines))
    assert [(each.line, each.code) for each in found] == [
        (2, "unbalanced"),
        (3, "foreign-syntax"),
        (4, "unknown-name"),
        (6, "syntax-error"),
        (7, "bad-arguments"),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "let a = b\nlet b = c\nlet c = a",
        "const a = b\nlet b = c\nconst c = a",
        "noise a ~ Normal(b, 1)\nlet b = c\nnoise c ~ Normal(a, 1)",
        "state a = b\nlet b = c\nstate c ~ Poisson(a)",
    ],
)
def test_a_cycle_points_at_every_place(text):
    (found,) = errors(text)
    assert found.code == "circular-definition"
    assert sorted(span.line for span in (found.span, *found.related)) == [1, 2, 3]


def test_a_duplicate_points_at_both_places():
    (found,) = errors("const a = 1\nparam a = 2")
    assert (found.line, [span.line for span in found.related]) == (2, [1])


def test_lets_of_allowed_things_are_allowed():
    found = model("const a = 2; let b = 2*a; const c = b; param p = b in (0, 2*b); let q = p + c; start q")
    assert found.start.expr.name == "q"

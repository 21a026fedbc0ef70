import random

import pytest
import sympy
from language_support import errors, meaning, model, named, reference_models
from mutations import shipped_texts
from support import SHARED, needs_shared

from pompdsl.errors import UsageError
from pompdsl.language import functions as f
from pompdsl.language.frontend import read_source, resolve
from pompdsl.language.sources import TimeColumn

S = sympy.Symbol
SIR = "param b = 1 positive\nstate S = 9, I = 1, R = 0\nS -> I at b*I\n"
AGE = "index age = young, adult, old\n"


def test_the_boarding_school():
    school = model(shipped_texts()["boarding_school"])
    assert [(arrow.source, arrow.target, arrow.rate.expr) for arrow in school.arrows] == [
        ("I", "R1", S("mu_I")),
        ("R1", None, S("mu_R1")),
        ("S", "I", S("Beta") * S("I") / S("N")),
    ]
    rho = named(school, "rho")
    assert (rho.low, rho.high, [end.expr for end in rho.search]) == (0, 1, [sympy.Float(0.5), 1])
    assert (school.process.kind, school.process.step.expr) == ("euler", sympy.Rational(1, 12))
    assert school.source.quote(school.arrows[2].rate.span) == "Beta*I/N"


@needs_shared
def test_the_reference_models_resolve():
    models = {path.stem: resolve(read_source(path)) for path in (SHARED / "models").glob("*.pomp")}
    assert models["blowflies"].memory_terms == {f.Lag(S("N"), 14)}
    assert models["london_measles"].initial_value_parameters == ("E_0", "I_0", "R_0", "S_0")
    assert models["midwest_flu"].is_deterministic


@pytest.mark.parametrize("text", [*shipped_texts().values(), *reference_models()], ids=lambda text: text[:30])
def test_the_order_of_statements_has_no_meaning(text):
    original = model(text)
    statements = [original.source.quote(statement.span) for statement in original.statements]
    rng = random.Random(2)
    for _ in range(4):
        rng.shuffle(statements)
        assert meaning(model("\n".join(statements))) == meaning(original)


def test_ties_between_arrows_and_events_do_not_follow_the_file():
    lines = [
        "S -> I at 2",
        "S -> I at total 2",
        "at 1: R = 2",
        "every 1: R = 3",
        "reject if S < 0",
        "reject if R",
    ]
    lines += ["at 2: S -> I with probability b", "at 1: S -> I with probability 0.5", "count C = S -> I"]
    assert meaning(model(SIR + "\n".join(lines))) == meaning(model(SIR + "\n".join(reversed(lines))))


def test_continued_lines():
    one = model("param a = 1, b = 2; let c = a + b if a > 0 and b > 0 else (a - b); y ~ Normal(c, sd=1)")
    many = model(
        "param a = 1, # one\n\n b = 2\nlet c = a +\n b if a > 0 and\n b > 0 else (a\n - b)\n"
        "y ~\n Normal(c,\nsd=1,)"
    )
    assert meaning(one) == meaning(many)


WORDS = "count data step total index start state let param at every next history in for if "
WORDS += "to by day first positive stages over from process reject "
WORDS += "sum exp lag Poisson Beta gamma lambda class np E I S N None β d"


@pytest.mark.parametrize("word", WORDS.split())
def test_keywords_and_foreign_words_are_names(word):
    found = model(f"state {word} = 1, Z = 0\n{word} -> Z at 2*{word}\n{word}, Z -> none at {word}\n")
    assert {(arrow.source, arrow.total) for arrow in found.arrows} == {(word, False), ("Z", False)}
    assert model(f"{word} ~ Poisson(1)").observations[0].name == word
    assert model(f"{word}[1 to 2] ~ Poisson(1)").observations[0].name == f"{word}[1]"


def test_total():
    arrows = model(SIR + "const total = 2\nI -> R at total total\nR -> S at total*2\nnone -> S at 1").arrows
    assert [(arrow.source, arrow.total) for arrow in arrows] == [
        (None, True),
        ("I", True),
        ("R", False),
        ("S", False),
    ]


def test_code_in_names_and_strings_stays_text(tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path.as_posix()}/x').touch()"[:200]
    found = model(f'data "{code}" by t\nparam `{code}` = 1\n`a; #b` ~ Poisson(`{code}`)')
    assert found.data.file == found.parameters[0].name == code
    assert found.observations[0].name == "a; #b"
    assert found.observations[0].draw.exprs == {"mean": S(code)}
    assert not list(tmp_path.iterdir())


def test_data_clauses_in_any_order():
    clauses = [
        'by "Report date"',
        "in weeks",
        'since "2014-01-05"',
        "day first",
        "decimal comma",
        'sheet "A b"',
    ]
    clauses += ['encoding "cp1251"', 'where `the place` == "G" and not -1 < week <= 42']
    rng = random.Random(3)
    for _ in range(10):
        rng.shuffle(clauses)
        data = model(r'data "C:\new\a.csv" ' + " ".join(clauses)).data
        assert data.time == TimeColumn("Report date", "weeks", "2014-01-05", "day first")
        assert (data.file, data.decimal, data.encoding, data.sheet) == (
            r"C:\new\a.csv",
            "comma",
            "cp1251",
            "A b",
        )
        place, weeks = data.where.operands
        assert (place.operands[0].name, place.operands[1]) == ("the place", "G")
        assert [test.operator for test in weeks.operands[0].operands] == ["<", "<="]
        assert weeks.operands[0].operands[0].operands[0] == -1


def test_covariates():
    found = model(
        AGE + 'covariate pop[age] from "p.csv" by day in years month first extend\ncovariate z stepwise'
    )
    assert [covariate.name for covariate in found.covariates] == ["pop[young]", "pop[adult]", "pop[old]", "z"]
    first, last = found.covariates[0], found.covariates[-1]
    assert (first.time, first.extend, first.stepwise) == (
        TimeColumn("day", "years", None, "month first"),
        True,
        False,
    )
    assert (last.file, last.time, last.stepwise) == (None, None, True)


def test_parameter_clauses_apply_to_each_member():
    found = model(AGE + "param q[age] = [1, 2, 3] prior Gamma(rate=2, shape=1) search 0 to 5 in (-1, inf)")
    for value, q in enumerate(found.parameters, 1):
        assert (q.default.expr, q.low, q.high, q.search[1].expr) == (value, -1, sympy.oo, 5)
        assert list(q.prior.exprs.items()) == [("shape", 1), ("rate", 2)]


def test_simplexes():
    found = model(AGE + "param p[age] = 1 in simplex\nparam (s[a], i[a]) = (9, 1) in simplex for a in age")
    assert named(found, "p[old]").simplex == ("p[adult]", "p[old]", "p[young]")
    assert named(found, "s[old]").simplex == ("i[old]", "s[old]")
    assert (named(found, "s[old]").low, named(found, "s[old]").high) == (0, 1)


def test_strata_match_the_model_written_out():
    short = model(
        "index g = a, b\nconst C[g, g] = [[1, 2], [3, 4]]\nstate S[g] = 9, I[g] = 1\n"
        "S[i] -> I[i] at sum(C[i, j]*I[j] for j in g) for i in g"
    )
    long = model(
        "index g = a, b\nconst C[b, b] = 4, C[a, b] = 2, C[b, a] = 3, C[a, a] = 1\n"
        "state S[b] = 9, S[a] = 9, I[a] = 1, I[b] = 1\n"
        "S[b] -> I[b] at C[b, a]*I[a] + C[b, b]*I[b]\nS[a] -> I[a] at C[a, a]*I[a] + C[a, b]*I[b]"
    )
    assert meaning(short) == meaning(long)
    assert (named(short, "C[b,a]").position, named(short, "C[b,a]").value.expr) == ((1, 0), 3)


def test_index_variables_settle_branches_first():
    found = model(
        "index age = 0, 1, older\nstate X[k] = k for k in 1 to 11\n"
        "let u[k] = X[k - 1] if k > 1 else 0 for k in 1 to 2\n"
        "let v[k] = k > 1 and X[k - 1] > 0 for k in 1 to 2\nlet w[a] = a == older for a in age"
    )
    assert [let.value.expr for let in found.lets] == [0, S("X[1]"), 0, f.Less(0, S("X[1]")), 0, 0, 1]
    assert [state.initial.expr for state in found.states] == list(range(1, 12))


def test_filters_and_a_count_over_its_for():
    found = model(
        AGE + "state X[age] = 1\nX[a] -> X[b] at 1 for a in age, b in age if a != b\n"
        "count C = X[a] -> X[old] for a in age if a != old"
    )
    assert len(found.arrows) == 6
    assert found.counts[0].moves == (("X[adult]", "X[old]"), ("X[young]", "X[old]"))


def test_rules_stages_and_events():
    found = model(
        SIR + "state X = 0 resets, Y ~ Normal(0, 1), Z = 0, V = 0\nI -> R at 1 in 3 stages\nI -> none at 2\n"
        "next X ~ GammaNoise(1)\nd/dt Y = -Y\nat 1, 2: S, R -> V with probability 0.5\n"
        "every 2 from b: Z = 1, Y = 0\n"
        "count C = S, R -> V, I -> R over 7"
    )
    rules = {state.name: state.rule for state in found.states}
    assert rules == {**dict.fromkeys("SIRV", "arrows"), "X": "next", "Y": "derivative", "Z": "constant"}
    assert named(found, "I").stages == 3
    assert [arrow.staged for arrow in found.arrows if arrow.source == "I"] == [False, True]
    assert [(move.source, move.timing.first.expr) for move in found.moves] == [
        ("R", 1),
        ("R", 2),
        ("S", 1),
        ("S", 2),
    ]
    assert [(event.state, event.timing.period.expr) for event in found.assignments] == [("Y", 2), ("Z", 2)]
    assert (len(found.counts[0].moves), found.counts[0].window.expr) == (3, 7)


def test_the_past():
    found = model(
        "process discrete\nstate X[1 to 2] = 1\nhistory X[1 to 2] = [[1, 2], [3, 4]]\n"
        "next X[k] = lag(X[k], k) + lag(X[k], 0) + previous(y, 7) for k in 1 to 2\ny ~ Poisson(sum(X))",
        process="ode",
    )
    last = found.states[1]
    assert last.update.expr == f.Lag(last.symbol, 2) + last.symbol + f.Previous(S("y"), 7)
    assert [value.expr for value in last.history] == [3, 4]


def test_overrides():
    text = SIR + "process euler step 1/7"
    process = model(text, process="ode").process
    assert (process.kind, process.declared, process.step.expr) == ("ode", "euler", sympy.Rational(1, 7))
    assert model(text, step="1/12").process.step.expr == sympy.Rational(1, 12)
    assert float(model(text, step=0.25).process.step.expr) == 0.25
    assert errors(text + "\nnoise w ~ WhiteNoise()", process="gillespie")[0].code == "wrong-process"


@pytest.mark.parametrize(
    "override",
    [{"process": "Euler"}, *({"step": step} for step in ("x", "0", "inf", -1, float("nan"), True, 10**400))],
)
def test_a_bad_override_is_a_usage_error(override):
    with pytest.raises(UsageError):
        model(SIR, **override)

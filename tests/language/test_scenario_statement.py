import pytest
from language_support import errors, model

import pompdsl
from pompdsl.language.fingerprint import meaning

SIR = """index age = young, old; const N = 100; param Beta = 2 positive, rho[age] = 0.5 in (0, 1), I0 = 1, delay = 3
let R0 = Beta/2; state S = N - 1, I = round(I0), V = 0; S -> I at Beta*I/N; V -> I at 0.1*Beta*I/N; I -> none at 1
at delay: I = I + 1; y[a] ~ Binomial(I, rho[a]) for a in age
"""


def test_scenarios_leave_no_trace_in_the_model():
    text = """scenario closure from 4: Beta = 0.5*Beta, N = 2*N
    scenario "mass campaign" every 7: S -> V with probability 0.6
    scenario closure from 4: rho[a] = 1 for a in age; scenario closure at 2, 3: I = 0"""
    for extra in ("", "unit town = a, b\n"):
        found = model(extra + SIR + text)
        assert meaning(found) == meaning(model(extra + SIR))
        assert list(found.scenarios.by_name) == ["closure", "mass campaign"]


def test_scenario_is_free_as_a_name():
    found = model(
        "param scenario = 1; state at = 1; at -> none at scenario; scenario from from 1: scenario = 2"
    )
    assert list(found.scenarios.by_name) == ["from"]


@pytest.mark.parametrize(
    ("statement", "code", "words"),
    [
        ("scenario s from 4: Betta = 1", "unknown-name", "Did you mean `Beta`"),
        ("scenario s from 4: Beta = zeta_two", "undeclared-names", "zeta_two"),
        ("scenario s at 4: S -> Q with probability 1", "undeclared-names", "`Q`"),
        ("scenario s from 4: S = 0", "wrong-kind", "write `at`"),
        ("scenario s from 4: R0 = 1", "wrong-kind", "that it depends on"),
        ("scenario s at 4: Beta = 1", "wrong-kind", "write `from`"),
        ("scenario s from 4: rho = 1", "bad-subscript", "1 subscript"),
        ("scenario s from I: Beta = 1", "not-allowed-here", "a state"),
        ("scenario s from 1: delay = t", "not-allowed-here", "must be a fixed one"),
        ("scenario s from 4: Beta = 1; scenario s from 4: Beta = 2", "two-rules", "two new values"),
        ("scenario baseline from 4: Beta = 1", "bad-name", "as it stands"),
        ("scenario s: Beta = 1", "syntax-error", "then `from`, `at` or `every`"),
        ("scenario s from 4: S -> V with probability 1", "syntax-error", "follows `at` or `every`"),
        ("unit town = p, q; scenario s from 4: Beta[r] = 1", "bad-subscript", "no town `r`"),
        ("unit town = 1 to 3; scenario s from 4: Beta[4] = 1", "bad-subscript", "no town 4"),
        ("unit town = p, q; scenario s at 4: S[p] -> S[q] with probability 1", "bad-unit", "nobody moves"),
    ],
)
def test_mistakes(statement, code, words):
    (found,) = errors(SIR + statement)
    assert found.code == code and words in f"{found.message} {found.hint}"


def test_the_checks_and_the_summary_know_of_scenarios():
    def codes(text):
        return {found.code for found in pompdsl.compile(SIR + text).warnings}

    filled = "count doses = S -> V; scenario s at 4: S -> V with probability 0.6\n"
    assert codes("") - codes(filled) == {"empty-compartment"} and codes(filled) <= codes("")
    assert codes(filled + "scenario s from 1: I0 = 5") - codes(filled) == {"idle-scenario"}
    assert codes(filled + "scenario s from 1: rho[old] = 3*rho[old]") - codes(filled) == {
        "scenario-outside-domain"
    }
    with pytest.raises(pompdsl.ModelError, match="probability"):
        pompdsl.compile(SIR + filled.replace("0.6", "60"))
    loaded = pompdsl.compile(SIR + filled)
    assert "Scenarios\n  scenario s at 4: S -> V with probability 0.6" in str(loaded.summary())
    assert "doses" in loaded.equations() and "doses" in loaded.code() and "<svg" in loaded.diagram()

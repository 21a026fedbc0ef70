import pytest
from language_support import errors, model, named

from pompdsl.language import limits
from pompdsl.language.values import Values

X = "param x = 1.5\n"

REFUSED = {
    "brackets": ("let a = " + "(" * 5000 + "x" + ")" * 5000, "too-deep"),
    "signs": ("let a = " + "-" * 5000 + "x", "too-deep"),
    "powers": ("let a = " + "x^" * 2000 + "x", "too-deep"),
    "choices": ("let a = " + "1 if x else " * 2000 + "x", "too-deep"),
    "remainders": ("let a = x" + " % x" * 2000, "too-deep"),
    "nested remainders": ("let a = " + "(2*" * 25 + "x" + "*x%3*x%5*x%7*x%9)" * 25, "too-deep"),
    "lets": ("let a[1] = x; let a[k] = a[k - 1] + 1 for k in 2 to 2000", "too-deep"),
    "constants": ("const a[1] = 1; const a[k] = a[k - 1] for k in 2 to 2000", "too-deep"),
    "doubling comparisons": ("let a = " + "(0 < " * 28 + "x" + " < 1)" * 28, "too-large"),
    "file": ("#" * limits.FILE_SIZE, "too-large"),
    "index": ("index k = 1 to 1e15", "too-large"),
    "variables": ("const a[1 to 1000, 1 to 1000] = 1", "too-large"),
    "states": ("state a[1 to 50000] = 1", "too-large"),
    "states in stages": (
        "state a[1 to 100] = 1; a[k] -> none at x in 200 stages for k in 1 to 100",
        "too-large",
    ),
    "terms": ("let a = sum(sum(x for i in 1 to 9999) for j in 1 to 9999)", "too-large"),
    "triangle": ("let a = sum(x for j in 1 to 9999 for i in 1 to j)", "too-large"),
    "loops": ("let a = x" + "".join(f" for i{n} in 1 to 1" for n in range(9)), "too-large"),
    "stages": ("state a = 1; a -> none at x in 1e9 stages", "too-large"),
    "lag": ("process discrete; state a = 1; next a = lag(a, 1e9)", "too-large"),
    "name": (f"let {'a' * 201} = 1", "bad-name"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_past_a_limit_is_a_refusal(case):
    text, code = REFUSED[case]
    assert [found.code for found in errors(X + text)] == [code]


ACCEPTED = {
    "long sum": ("let a = " + " + ".join(f"x*(t + {n})" for n in range(10_000)), 1.5 * 9999 * 10_000 / 2),
    "long or": ("let a = " + " or ".join(f"x == {n}/2" for n in range(3000)), 1),
    "many to choose from": ("let a = max(x*k for k in 1 to 3000)", 4500),
    "a choice for each week": ("let a = " + "".join(f"{n} if 34*x < {n} else " for n in range(53)) + "0", 52),
    "longest chain": ("let b[1] = x; let b[k] = b[k - 1] + 1 for k in 2 to 109; let a = b[109]", 109.5),
    "longest chain of names": ("let b[1] = x; let b[k] = b[k - 1] for k in 2 to 164; let a = b[164]", 1.5),
}


@pytest.mark.parametrize("case", ACCEPTED)
def test_what_is_accepted_can_be_evaluated(case):
    text, value = ACCEPTED[case]
    found = model(X + text)
    symbol = named(found, "a").symbol
    assert named(found, "x").symbol in found.inputs(symbol)
    assert Values(found, {"t": 0})[symbol] == value


def test_a_file_of_mistakes_gives_a_bounded_list():
    assert len(errors("@\n" * 5000)) == limits.PROBLEMS

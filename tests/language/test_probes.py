import pytest
from scoring_support import AUTOREGRESSION, autoregression

import pompdsl

STRATA = """
index age = young, old
const level = 3
y[a] ~ Poisson(level) for a in age
"""


def test_probes_are_named_by_stratum_and_result_and_shown():
    text = """
    probe peak[age] = max(y[age]), total = sum(sum(y))
    probe terms[a] = autoregression(y[a], [1, 2], [1, 1]) for a in age
    probe above = mean(max(y[young], y[old]) > level)
    """
    model = pompdsl.compile(STRATA + text)
    names = [each["name"] for each in model.summary().to_dict()["probes"]]
    terms = [f"terms[{age},{k}]" for age in ("young", "old") for k in (1, 2)]
    assert names == ["peak[young]", "peak[old]", "total", *terms, "above"]
    assert "total = sum(sum(y))" in str(model.summary()) and not model.warnings
    assert model.equations() and model.diagram("dot")


def test_probes_change_no_likelihood_and_the_word_stays_a_name():
    assert autoregression([1.0], "probe m = mean(y)").fingerprint == autoregression([1.0]).fingerprint
    assert pompdsl.compile("state probe = 9\nprobe -> none at 1\ny ~ Poisson(probe)").state_names == (
        "probe",
    )


def test_a_probe_sees_only_its_own_unit():
    text = "unit town = a, b; y ~ Poisson(3); probe p = "
    assert pompdsl.compile(text + "mean(y[town])").units == ("a", "b")
    with pytest.raises(pompdsl.ModelError, match="cannot look at other units"):
        pompdsl.compile(text + "mean(sum(y[v] for v in town))")


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("probe p = 3", "bad-probe", "constant"),
        ("probe p = mean(t)", "bad-probe", "constant"),
        ("probe p = y", "bad-probe", "a value at each time"),
        ("probe p = mean(mean(y))", "bad-probe", "needs a series"),
        ("probe p = 2*marginal(y)", "bad-probe", "several numbers"),
        ("probe p = mean(X)", "not-allowed-here", "cannot use `X`"),
        ("probe p = mean(y)*a", "not-allowed-here", "cannot use `a`"),
        ("probe p = mean(previous(y, 0))", "not-allowed-here", "previous"),
        ("probe p = varianse(y)", "unknown-function", "Did you mean `variance`"),
        ("probe p = quantile(y, 2)", "bad-arguments", "between 0 and 1"),
        ("probe p = acf(y)", "bad-arguments", "acf(x, lag)"),
        ("probe p = autoregression(y, [1, 2], [1])", "bad-arguments", "equally long"),
        ("probe p = mean(y), p = sd(y)", "duplicate-name", "twice"),
        ("probe p = mean(z)", "undeclared-names", "`z`"),
        ("probe p ~ Normal(0, 1)", "bad-clause", "takes a value"),
    ],
)
def test_mistakes_are_explained(line, code, words):
    with pytest.raises(pompdsl.ModelError) as caught:
        pompdsl.compile(AUTOREGRESSION + line)
    assert [each.code for each in caught.value.diagnostics] == [code] and words in str(caught.value)

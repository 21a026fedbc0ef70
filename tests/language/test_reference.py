import re

import pytest
from language_support import model, reference_models
from support import ROOT

from pompdsl.language import limits
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.distributions import DISTRIBUTIONS
from pompdsl.language.frontend import source_from_text
from pompdsl.language.parsing.parser import parse
from pompdsl.language.problems import Problems
from pompdsl.language.resolving.calling import calls

PAGE = (ROOT / "docs" / "language.md").read_text(encoding="utf-8")
MANUAL = (ROOT / "docs" / "diagnostics" / "language.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(
    r"## (\S+)\n[^#]*?Wrong:\s*```pomp\n((?:(?!```).)*)```\s*Right:\s*```pomp\n(.*?)```", MANUAL, re.DOTALL
)


@pytest.mark.parametrize("text", reference_models(), ids=lambda text: text[:30])
def test_each_model_of_the_reference_resolves_without_data(text):
    found = model(text)
    assert found.observations
    assert not (found.data or found.covariates or found.warnings)


def test_the_statements_that_name_files_resolve():
    blocks = re.findall(r"```text\n(.*?)```", PAGE, re.DOTALL)
    assert blocks
    for block in blocks:
        problems = Problems(source_from_text(block))
        assert parse(problems).complete and not problems
        # Those that read labels, values or dates are run in test_lookups.py.
        for line in block.splitlines() if "const " not in block else ():
            found = model(f"index age = a, b\n{line}")
            assert found.data or found.covariates


def test_the_reference_is_complete():
    assert {*DISTRIBUTIONS, *calls.FUNCTIONS} <= set(re.findall(r"\w+", PAGE))
    stated = {
        value for name, value in vars(limits).items() if name.isupper() and name != "LEVELS_PER_DEFINITION"
    }
    assert {int(figure.replace(",", "")) for figure in re.findall(r"\| ([0-9,]+) \|\n", PAGE)} == stated


@pytest.mark.parametrize(("code", "wrong", "right"), EXAMPLES, ids=[example[0] for example in EXAMPLES])
def test_the_manual_of_errors(code, wrong, right):
    try:
        found = model(wrong).warnings
    except ModelError as failure:
        found = failure.diagnostics
    assert {diagnostic.code for diagnostic in found} == {code}
    assert not model(right).warnings


def test_every_code_is_in_the_manual():
    sources = "".join(
        path.read_text(encoding="utf-8") for path in (ROOT / "pompdsl" / "language").rglob("*.py")
    )
    codes = re.findall(
        r'(?:\.add\(|\.abandon\(|\.warn\(|error\(|return \(?)\s*"([a-z]{2,}(?:-[a-z]+)*)",', sources
    )
    assert set(codes) <= set(re.findall(r"^## (\S+)", MANUAL, re.MULTILINE))
    assert len(set(codes)) > 25

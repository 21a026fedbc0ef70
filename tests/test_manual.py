"""Every code has an entry in the manual, and the entry's examples do what it says."""

import ast
import re

import pytest
from checks_support import codes_of, diagnose
from support import ROOT

from pompdsl.checks.manual import codes, explain
from pompdsl.errors import UsageError

PAGES = sorted((ROOT / "docs" / "diagnostics").glob("*.md"))
HEADINGS = [
    (page.name, code)
    for page in PAGES
    for code in re.findall(r"^## ([a-z0-9-]+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
]
BEFORE_RUNNING = [code for page, code in HEADINGS if page != "running.md"]
# The calls whose first argument is a code.
REPORTERS = {"error", "warning", "Diagnostic", "TableError", "add", "abandon", "warn", "doubt", "_fail"}


def example(text):
    (model,) = re.findall(r"^```pomp\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return model, dict(re.findall(r"^```csv (\S+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


@pytest.mark.parametrize("code", BEFORE_RUNNING)
def test_examples(code, tmp_path_factory):
    entry = explain(code)
    if "\nNo example:" in entry:
        assert "```pomp" not in entry
        return
    explanation, wrong, right = re.split(r"^(?:Wrong|Right):$", entry, flags=re.MULTILINE)
    assert len(explanation.split()) > 8
    model, files = example(wrong)
    found = diagnose(model, tmp_path_factory.mktemp("wrong"), files)
    assert code in [each.code for each in found]
    assert all(each.hint and each.message for each in found)
    model, files = example(right)
    assert codes_of(model, tmp_path_factory.mktemp("right"), files) == []


def codes_in_source():
    for path in (ROOT / "pompdsl").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and node.args and len(node.args) + len(node.keywords) >= 3:
                name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
                first = node.args[0]
                for choice in (first.body, first.orelse) if isinstance(first, ast.IfExp) else (first,):
                    text = getattr(choice, "value", None)
                    if (
                        name in REPORTERS
                        and isinstance(text, str)
                        and re.fullmatch(r"[a-z]+(-[a-z]+)*", text)
                    ):
                        yield text


def test_every_code_in_the_source_has_an_entry():
    used = set(codes_in_source())
    assert {"unknown-name", "missing-column", "negative-rate", "off-grid"} <= used
    assert used - set(codes()) == set()


def test_each_code_has_one_entry():
    assert sorted(code for _, code in HEADINGS) == codes()


def test_explain_gives_one_whole_entry():
    entry = explain("negative-rate")
    assert entry.startswith("## negative-rate\n") and entry.count("## ") == 1 and entry.endswith("```\n")
    assert explain("warning[negative-rate]") == entry


def test_an_unknown_code_gets_a_suggestion():
    with pytest.raises(UsageError, match="Did you mean `negative-rate`"):
        explain("negative-rates")
    with pytest.raises(UsageError, match="square brackets"):
        explain("../README")

"""The manual's examples: the tutorial and the how-to pages are followed, and every other call must be a valid one."""

import ast
import inspect
import re
import shlex

import click
import pytest
from manual_support import BLOCK, commands_in, follow
from support import ROOT

import pompdsl
from pompdsl.cli.main import group

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
LONG = {"tutorial", "published-file", "twenty-towns", "cases-averted"}
FOLLOWED = [
    pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in LONG))
    for page in [DOCS / "tutorial.md", *sorted(DOCS.glob("how-to/*.md"))]
]


def wording(line):
    """Figures may differ between processors."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "#", line).split()


@pytest.mark.parametrize("page", FOLLOWED)
def test_a_page_can_be_followed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = list(follow(page))
    assert steps
    for line, shown, printed in steps:
        said = [*map(wording, printed), ["..."], []]
        assert [each for each in shown if wording(each) not in said] == [], (line, printed)


def blocks():
    return [block for page in PAGES for block in BLOCK.findall(page.read_text(encoding="utf-8"))]


def test_every_command_takes_the_flags_that_are_shown():
    lines = [line for kind, _, text in blocks() for line, _ in commands_in(kind, text)]
    assert len(lines) > 50
    for line in lines:
        _, name, *words = shlex.split(line, comments=True)
        command = group.get_command(click.Context(group), name) or group
        flags = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        assert command is not group or name in flags, line
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= flags | {"--help"}, line


def test_every_function_takes_the_arguments_that_are_shown():
    calls = [
        node
        for kind, _, text in blocks()
        if kind == "python"
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call) and re.fullmatch(r"pompdsl\.\w+", ast.unparse(node.func))
    ]
    assert len(calls) > 30
    for call in calls:
        named = {keyword.arg: None for keyword in call.keywords if keyword.arg}
        inspect.signature(getattr(pompdsl, call.func.attr)).bind_partial(*call.args, **named)

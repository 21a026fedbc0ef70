import json
import re

import pytest
from language_support import reference_models
from mutations import shipped_texts
from pygments.token import Keyword, Name, Text

from pompdsl.language import highlight
from pompdsl.language.probes import SUMMARIES
from pompdsl.language.resolving.calling import calls
from pompdsl.resources import shipped

TEXTS = [*shipped_texts().values(), *reference_models()]
TEXTMATE = json.loads((shipped("grammar") / "pomp.tmLanguage.json").read_text(encoding="utf-8"))
SAMPLE = 'count C = S -> I over 7 # a\ncount ~ Beta(Beta, exp(1e-6)); data "x # y.csv" by t'


def scopes(text):
    """Each piece with its scope, as an editor finds them: the first pattern that matches at each place."""
    patterns = [(re.compile(rule["match"]), rule) for rule in TEXTMATE["patterns"]]
    for line in text.splitlines():
        place = 0
        while place < len(line):
            found, rule = next(((m, r) for p, r in patterns if (m := p.match(line, place))), (None, None))
            if found is None:
                yield from [(line[place], None)] if line[place].strip() else []
            else:
                for group, capture in rule.get("captures", {"0": rule}).items():
                    yield found[int(group)], capture["name"]
            place = found.end() if found else place + 1


@pytest.mark.parametrize("text", TEXTS, ids=lambda text: text[:30])
def test_every_character_is_recognised_and_both_agree(text):
    tokens = list(highlight.PompLexer().get_tokens(text))
    assert "".join(value for _, value in tokens) == text
    assert not [value for kind, value in tokens if kind is Text]
    pieces = list(scopes(text))
    assert all(scope for _, scope in pieces)
    assert [value for value, _ in pieces] == [value for _, value in tokens if value.strip()]
    keywords = [value for value, scope in pieces if scope == "storage.type.pomp"]
    assert keywords == [value for kind, value in tokens if kind is Keyword.Declaration]


def test_a_word_is_coloured_by_its_use():
    tokens = list(highlight.PompLexer().get_tokens(SAMPLE))
    assert [kind for kind, value in tokens if value == "count"] == [Keyword.Declaration, Name]
    assert [kind for kind, value in tokens if value == "Beta"] == [Name.Class, Name]
    pieces = list(scopes(SAMPLE))
    assert [scope for value, scope in pieces if value == "count"] == [
        "storage.type.pomp",
        "variable.other.pomp",
    ]
    assert ('"x # y.csv"', "string.quoted.pomp") in pieces


def test_the_word_lists_follow_the_language():
    grammar = re.sub(r"//.*", "", (shipped("grammar") / "pomp.lark").read_text(encoding="utf-8"))
    listed = {*highlight.STATEMENTS.split(), *highlight.CLAUSES.split(), *" ".join(highlight.PHRASES).split()}
    assert set(re.findall(r'"([a-z]+)"', grammar)) == listed | {"and", "or", "cells"}
    assert set(highlight.FUNCTIONS.split()) == {*calls.FUNCTIONS, "change"}
    assert set(highlight.SUMMARIES.split()) == SUMMARIES.keys() - set(calls.FUNCTIONS)
    assert listed | set(SUMMARIES) | set(calls.FUNCTIONS) <= set(re.findall(r"\w+", json.dumps(TEXTMATE)))

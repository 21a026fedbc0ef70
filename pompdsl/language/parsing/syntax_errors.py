"""Says why a statement could not be read, and recognises the habits of other languages."""

from __future__ import annotations

import re
import unicodedata

from pompdsl.language.diagnostics import Span, closest, printable
from pompdsl.language.parsing.splitting import NAME, Layout, Piece
from pompdsl.language.spellings import distribution_hint

Explanation = tuple[str, Span, str, str]

_FORMS = {
    "data": 'data "cases.csv" by week',
    "covariate": 'covariate pop from "population.csv" by year',
    "column": "column cases = change(total)",
    "probe": "probe peak = max(cases)",
    "start": "start 0",
    "process": "process euler step 1/12",
    "index": "index age = child, adult",
    "unit": "unit town",
    "const": "const N = 763, mu = 0.02",
    "param": "param rho = 0.9 in (0, 1) search 0.5 to 1",
    "let": "let R0 = Beta/gamma",
    "state": "state S = N - 1, I = 1",
    "noise": "noise w ~ GammaNoise(sigma)",
    "count": "count C = S -> I",
    "next": "next X = r*X",
    "d/dt": "d/dt X = -a*X",
    "history": "history N = [450, 504]",
    "at": "at 30: S -> V with probability 0.3",
    "every": "every 1 from 0.7: X = X/2",
    "reject": "reject if S < 0",
    "scenario": "scenario closure from 4: Beta = 0.5*Beta",
}
_ARROW = "S -> I at Beta*I/N"
_OBSERVATION = "cases ~ Poisson(rho*C)"
_CLAUSES = [
    "positive",
    "search",
    "prior",
    "simplex",
    "resets",
    "tolerance",
    "stages",
    "stepwise",
    "extend",
    "where",
    "since",
    "over",
    "probability",
    "step",
    "from",
    "with",
    "else",
    "first",
    "decimal",
    "encoding",
    "sheet",
    "total",
    "starting",
    "observed",
    "gaps",
    "missing",
    "censored",
    "summed",
    "tally",
    "cells",
    "whole",
]
_SYNONYMS = {
    **dict.fromkeys(("parameter", "parameters", "params", "par"), "param"),
    **dict.fromkeys(("constant", "constants", "fixed"), "const"),
    **dict.fromkeys(("var", "def", "double", "float", "int"), "let"),
    **dict.fromkeys(("init", "initial", "compartment"), "state"),
    **dict.fromkeys(("step", "dt"), "process"),
    "update": "next",
    "deriv": "d/dt",
    "t0": "start",
}
_DECLARE = "Say what it is: `const {0} = ...`, `param {0} = ...`, `let {0} = ...` or `state {0} = ...`."
_TARGET = rf"({NAME}(?:\[[^\]\n]*\])?)"
_NOT_DERIVATIVE = "this is not how a derivative is written"
_NOT_STEP = "this is not how a step is written"
_CHOICE = "A choice is written `a if test else b`."

# Whole statements: the pattern, what is wrong, and what to write, with the pattern's groups filled in.
_STATEMENTS = (
    (rf"d{_TARGET} */ *dt *(?:=|<-)", _NOT_DERIVATIVE, "Write `d/dt {0} = ...`."),
    (rf"{_TARGET} *['′’] *=", _NOT_DERIVATIVE, "Write `d/dt {0} = ...`."),
    (rf"(?:d/dt|deriv) *\( *{_TARGET} *\)", _NOT_DERIVATIVE, "Write `d/dt {0} = ...`."),
    (rf"update *\( *{_TARGET} *\)", _NOT_STEP, "Write `next {0} = ...`."),
    (rf"{NAME}\[ *t *\+ *1 *\] *(?:=|<-)", _NOT_STEP, "Write it like `next X = r*X`."),
    (rf"initial *\( *{_TARGET} *\)", "this is not how a state is declared", "Write `state {0} = ...`."),
    (r"(start|step) *(?:=|<-|:)", "`{0}` takes no `=`", "Write `start 0` or `process euler step 1/12`."),
    (rf"{_TARGET} *[-+*/]=", "a model is a set of equations, so nothing is changed in place",
     f"Move individuals with an arrow, like `{_ARROW}`, or write `next {{0}} = ...`."),
    (rf"{_TARGET} *(?:<-(?!>)|←|:=)", "a value is given with a keyword and `=`", _DECLARE),
    (rf"{_TARGET} *=(?![=>])", "`{0}` is given a value, but no keyword says what it is", _DECLARE),
    (r"//|/\*|%|--", "this is not how a comment is written", "A comment starts with `#`."),
    (r"for\b", "`for` comes at the end of a statement", "Write it like `S[a] -> I[a] at r for a in age`."),
    (r"if *\(|if .*:", "`if` is not a statement", _CHOICE),
)  # fmt: skip

# Signs and words, recognised at or just before the place where reading stopped.
_SIGNS = (
    ("@", "A rate follows `at`: `S -> I at rate`."),
    ("<->|<=>|↔|⇌|⇄", "Write two arrows, one for each direction: `S -> I at a` and `I -> S at b`."),
    ("=+>|--+>|- +>|~>|⇒", "An arrow is written `->`, as in `S -> I at rate`."),
    ("<-|←|:=", "A value is given with `=`."),
    (r"&&?", "Write `and`."),
    (r"\|\|?", "Write `or`; an absolute value is `abs(x)`."),
    ("<>|~=|/=", "Write `!=`."),
    ("=<", "Write `<=`."),
    ("!(?!=)", "Write `not`."),
    (r"\?|\bthen\b", _CHOICE),
    ("//", "A comment starts with `#`, and division that rounds down is `floor(a/b)`."),
    (r"%\*%", "Write the product out, like `sum(C[a, b]*I[b] for b in age)`."),
    ("%%", "The remainder is `a % b`."),
    (r"\.[*/^]", "Leave out the dot."),
    ("[{}]", "Use round brackets to group, and square ones for lists and subscripts."),
    ("∞", "Write `inf`."),
    ("√", "Write `sqrt(x)`."),
    ("∑", "Write it like `sum(I[a] for a in age)`."),
    ("∈", "Write `in`."),
    ("∅", "Write `none`."),
    (r"\\", "To continue a statement on the next line, end this one with an operator or a comma."),
    (r"(?<=[0-9]):(?= ?\w+ *(?:\]|$))|\.\.", "A range is written `1 to 6`."),
    (r"(?<=\w)\.(?=[^\W\d])", "A name cannot hold a dot: use `_`, or put the name in backticks."),
)
_TOKEN = re.compile(rf'{NAME}|"[^"\n]*"|[0-9.]+|->|[<>=!]=|\*\*|.', re.DOTALL)


def explain(layout: Layout, piece: Piece, position: int) -> Explanation:
    """The code, span, message and hint for a statement that the parser gave up on at `position`."""
    text, at = layout.plain[piece.start : piece.end], position - piece.start

    def span(start: int, end: int) -> Span:
        return layout.span(piece.start + start, piece.start + end)

    def typed(start: int, end: int) -> str:
        return printable(layout.text[piece.start + start : piece.start + end])[:60]

    for pattern, message, hint in _STATEMENTS:
        if found := re.match(pattern, text):
            groups = [typed(*found.span(1))] if found.groups() else []
            call = re.match(r" *(\w+) *\(", text[found.end() :])
            advice = (call and distribution_hint(call[1])) or hint.format(*groups)
            return "foreign-syntax", span(0, found.end()), message.format(*groups), advice
    if (found := re.match(r"(\w+) *\(", text)) and (known := distribution_hint(found[1])):
        return "foreign-syntax", span(*found.span(1)), f"`{found[1]}` cannot start a statement", known

    first = _TOKEN.findall(text[:300])[0]
    keyword = "d/dt" if text.startswith("d/dt") else first
    if at == 0 and keyword not in _FORMS and (found := re.match(rf"{NAME} *(?=[^\w\s`\"(])", text)):
        at = found.end()  # the name may be right, and the sign after it wrong
    for pattern, hint in _SIGNS:
        for found in re.compile(pattern).finditer(text, max(0, at - 3), at + 40):
            if found.start() <= at <= found.end():
                message = f"`{typed(*found.span())}` is not part of the model language here"
                return "foreign-syntax", span(*found.span()), message, hint

    token = found[0] if (found := _TOKEN.match(text, at)) else ""
    here = span(at, at + len(token))
    if len(token) == 1 and token in "\"'`“”„‘’":
        return "unbalanced", here, "this quotation mark has no partner on its line", "Close the quotation."
    if (
        len(token) == 1
        and not (token.isascii() and token.isprintable())
        and not token.isalnum()
        and token not in "→≤≥≠"
    ):
        name = unicodedata.name(token, "a control character").lower()
        message = f"the character U+{ord(token):04X} ({name}) has no meaning in a model"
        return "syntax-error", here, message, "Delete it, or type this part again."
    if piece.unclosed is not None:
        bracket = layout.plain[piece.unclosed]
        hint = f"Add the missing `{')' if bracket == '(' else ']'}`."
        return (
            "unbalanced",
            layout.span(piece.unclosed, piece.unclosed + 1),
            f"this `{bracket}` is never closed",
            hint,
        )
    if token in (")", "]"):
        opening = "(" if token == ")" else "["
        if text.count(opening, 0, at) <= text.count(token, 0, at):
            message = f"this `{token}` has no `{opening}` to close"
            return (
                "unbalanced",
                here,
                message,
                "Make the brackets match: each needs a partner of its own shape.",
            )
    if at == 0:
        return (
            "syntax-error",
            here,
            f"a statement cannot start with `{typed(0, len(token))}`",
            _opening_hint(text, token),
        )
    form = _FORMS.get(keyword) or (_OBSERVATION if "~" in text else _ARROW)
    hint = " ".join(filter(None, [_local_hint(text[:at].rstrip(), token, keyword), f"An example: `{form}`."]))
    if not token:
        return "syntax-error", here, "the statement ends too early", hint
    return "syntax-error", here, f"`{typed(at, at + len(token))}` is not expected here", hint


def _opening_hint(text: str, token: str) -> str:
    if token in ("+", "-", "*", "/", "^", "and", "or", "else", "if", *_CLAUSES) and token != "step":
        return "To continue the line above, join the two lines or end that one with an operator or a comma."
    if meant := _SYNONYMS.get(token.lower()) or (len(token) > 2 and closest(token, _FORMS)):
        return f"Did you mean `{meant}`? An example: `{_FORMS[meant]}`."
    if "~" in text:
        return (
            "One column's name, or several in brackets, come before `~`. Put a name with spaces in backticks."
        )
    return f"Write an arrow, `{_ARROW}`, an observation, `{_OBSERVATION}`, or one of: {', '.join(_FORMS)}."


def _local_hint(before: str, token: str, keyword: str) -> str:
    tail = before[-300:]
    word = re.fullmatch(NAME, token) is not None
    if (keyword == "data" and before == "data") or (keyword == "covariate" and tail.endswith(" from")):
        return "Put the file's name in double quotes."
    if keyword in ("data", "covariate") and tail.endswith(" since"):
        return 'Put the date in double quotes: `since "1948-01-01"`.'
    if tail.endswith(" from") and keyword in ("index", "const", "param", "let", "state"):
        return "Put the file's name in double quotes."
    if keyword == "scenario" and ":" not in before:
        return "A scenario has a name of one word, then `from`, `at` or `every` with a time, and then `:`."
    if keyword == "scenario" and token in ("->", "→"):
        return "A move is an event, so it follows `at` or `every`, not `from`."
    if keyword == "count" and tail.endswith(" since"):
        return "Write `since last` and the name of an observation."
    if keyword in ("data", "covariate") and tail.endswith(" missing"):
        return 'Put each spelling in double quotes: `missing "X", "-"`.'
    if keyword == "param" and token == "[" and tail.endswith(" in"):
        return "A domain leaves out its ends, so it has round brackets: `in (0, 1)`."
    if keyword == "param" and token == "~":
        return "Give a default and then the prior: `param a = 1 prior Normal(0, 1)`."
    if keyword in ("param", "const", "state", "let") and not re.search(r'[=~]| from "', before):
        return "Each name needs `=` and a value of its own."
    if re.search(r"(?:->|→)(?: *at)?$", tail):
        return "An arrow ends at a state, or at `none` for those who leave."
    if re.search(rf"(?:->|→) *{_TARGET}$", tail):
        if keyword == "count":
            return "Separate a count's moves with commas, and give no rate."
        if keyword in ("at", "every", "scenario"):
            return "An event's move ends with `with probability` and a value."
        return "An arrow has one target, followed by `at` and its rate."
    if token == "=" and re.search(r"\b(?:if|where|and|or)\b", tail):
        return "A test for equality is written `==`."
    if token == ";":
        return "Inside brackets, separate with commas. A matrix is written `[[1, 2], [3, 4]]`."
    if re.search(r"[0-9],?$", tail) and re.match(r"_?[0-9]", token):
        return "Write numbers with a decimal point and no separators: `1500.5`."
    if not token and re.search(r"\bif\b(?!.*\belse\b)", tail) and keyword != "reject":
        return _CHOICE
    if re.search(r"~ *\w*$", tail):
        return "After `~` comes a distribution with its arguments in brackets."
    if token == "~" and keyword not in _FORMS:
        return "Put each statement on its own line, or separate them with `;`."
    if word and token not in _CLAUSES and len(token) > 3 and (meant := closest(token, _CLAUSES)):
        return f"Did you mean `{meant}`?"
    if word and token in _FORMS and token != "at":
        return "Put each statement on its own line, or separate them with `;`."
    if keyword in ("data", "covariate"):
        return "Put a column's name in backticks or quotes if it has spaces or signs in it." if token else ""
    is_keyword = token in (*_CLAUSES, "at", "in", "to", "for", "if", "by")
    if (word or token == "(" or token[:1].isdigit()) and not is_keyword and re.search(r"[\w)\]]$", tail):
        return "Is an operator or a comma missing before it? A product needs its `*`."
    return ""

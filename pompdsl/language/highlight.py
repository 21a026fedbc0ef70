"""Syntax colouring for Pygments, and so for Sphinx, MkDocs and notebooks."""

from __future__ import annotations

from typing import Any, ClassVar

from pygments.lexer import RegexLexer, bygroups
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

# This module imports nothing else of ours, so that colouring a file does not load sympy. Tests keep these
# lists in step with the grammar and the tables.
STATEMENTS = (
    "data covariate column start process index unit const param let state noise next history count every "
    "reject scenario probe"
)
CLAUSES = (
    "at by from since where encoding sheet decimal stepwise extend step positive simplex search prior resets "
    "stages stage over with probability tolerance for in to if else as starting observed gaps missing tally "
    "censored summed interpolated"
)
FUNCTIONS = (
    "exp log log1p expm1 sqrt abs floor ceil round sin cos tanh logit expit sum min max lag previous "
    "periodic_spline spline piecewise date weekday delayed change"
)
SUMMARIES = "mean variance sd median peak_time zeros growth quantile acf ccf spectrum autoregression marginal"
# Each of these words is too common a name to be coloured on its own.
PHRASES = ("day first", "month first", "whole days", "not cumulative", "true zeros", "since last")

_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_AS_NAME = r"(?![ \t]*(?:[=~,\[*/^→]|->|$))"  # what follows shows that the word is being used as a name


def _any_of(words: str) -> str:
    return rf"(?:{'|'.join(words.split())})\b"


class PompLexer(RegexLexer):
    """The `.pomp` model language."""

    name = "pomp"
    aliases: ClassVar[list[str]] = ["pomp"]
    filenames: ClassVar[list[str]] = ["*.pomp"]

    tokens: ClassVar[dict[str, Any]] = {
        "root": [
            (r"#.*", Comment.Single),
            (r"(?:^|(?<=;))([ \t]*)(d/dt\b)", bygroups(Whitespace, Keyword.Declaration)),
            (
                rf"(?:^|(?<=;))([ \t]*)({_any_of(STATEMENTS)}){_AS_NAME}",
                bygroups(Whitespace, Keyword.Declaration),
            ),
            (r"\n|[^\S\n]+", Whitespace),
            (r""""[^"\n]*"|'[^'\n]*'|“[^”\n]*”""", String),
            (r"`[^`\n]*`", Name),
            (r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?", Number),
            (r"(?<=process )(?:euler|discrete|gillespie|ode)\b", Keyword.Constant),
            (r"(?<=in |as )(?:days|(?:iso +|epi +)?weeks|months|quarters|years)\b", Keyword.Constant),
            (r"(?<=decimal )(?:comma|point)\b|(?<=gaps )(?:zero|missing|accumulate)\b", Keyword.Constant),
            (
                rf"(?:{'|'.join(PHRASES).replace(' ', ' +')})\b|(?<=at )total(?= +[\w(`.])|cells(?= +[\w`])",
                Keyword,
            ),
            (r"(~|prior\b)([ \t]*)(\w+)(?=[ \t]*\()", bygroups(Keyword, Whitespace, Name.Class)),
            (r"(?:and|or|not)\b", Operator.Word),
            (rf"{_any_of(CLAUSES)}(?![ \t]*(?:[=~*/^→]|->))", Keyword),
            (rf"{_any_of(FUNCTIONS + ' ' + SUMMARIES)}(?=[ \t]*\()", Name.Builtin),
            (r"(?:t|dt|pi|inf|none)\b", Name.Builtin.Pseudo),
            (_NAME, Name),
            (r"->|\*\*|[<>=!]=|[-+*/%^<>=~→−×≤≥≠]", Operator),
            (r"[()\[\],;:]", Punctuation),
            (r".", Text),
        ]
    }

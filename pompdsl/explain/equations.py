"""A model's equations as a LaTeX document or as Markdown."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Literal

from pompdsl.errors import UsageError
from pompdsl.explain.typeset import Math, latex_text
from pompdsl.explain.write_up import Passage, description_of, title_of, write_up
from pompdsl.language.diagnostics import printable
from pompdsl.language.model import ResolvedModel

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage{lmodern}
\usepackage{amsmath}
\usepackage{graphicx}
\usepackage[margin=2.2cm]{geometry}
\allowdisplaybreaks
\setlength{\jot}{6pt}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em}
\begin{document}"""
_PAGE = 92  # letters that fit across
_LINES_AT_ONCE = 40  # TeX holds a whole alignment in memory


def equations(model: ResolvedModel, format: Literal["latex", "markdown"] = "latex") -> str:
    if format not in ("latex", "markdown"):
        raise UsageError(f"Equations come as `latex` or `markdown`, not `{printable(str(format))}`.")
    return "\n\n".join(filter(None, _latex(model) if format == "latex" else _markdown(model))) + "\n"


def _blocks(passage: Passage) -> Iterator[list[tuple[Math, Math]]]:
    for start in range(0, len(passage.lines), _LINES_AT_ONCE):
        yield passage.lines[start : start + _LINES_AT_ONCE]


def _fitted(math: Math, room: float) -> str:
    if math.width <= room:
        return math.tex
    return rf"\resizebox{{{room / _PAGE:.2f}\linewidth}}{{!}}{{$\displaystyle {{}}{math.tex}$}}"


def _latex(model: ResolvedModel) -> Iterator[str]:
    yield _PREAMBLE
    yield rf"\section*{{{latex_text(title_of(model))}}}"
    yield latex_text(description_of(model))
    for title, passages in write_up(model).items():
        yield rf"\subsection*{{{title}}}"
        for passage in passages:
            parts = ["".join(latex_text(p) if isinstance(p, str) else f"${p.tex}$" for p in passage.prose)]
            for lines in _blocks(passage):
                margin = min(max(left.width for left, _ in lines), _PAGE / 2)
                body = " \\\\\n".join(
                    f"  {_fitted(left, margin)} &{_fitted(right, _PAGE - margin)}" for left, right in lines
                )
                parts.append(f"\\begin{{align*}}\n{body}\n\\end{{align*}}")
            yield "\n".join(filter(None, parts))
    yield r"\end{document}"


def _markdown_text(text: str) -> str:
    """Character references stay text in every dialect, where backslashes would not."""
    marks = r"[\\`*_{}\[\]<>#$&|~^@]|^[-+=:]|(?<=^\d)[.)]|:(?=//)"
    return re.sub(marks, lambda found: f"&#{ord(found[0])};", printable(text))


def _markdown(model: ResolvedModel) -> Iterator[str]:
    yield f"# {_markdown_text(title_of(model))}"
    yield _markdown_text(description_of(model))
    for title, passages in write_up(model).items():
        yield f"## {title}"
        for passage in passages:
            yield "".join(
                part if isinstance(part, str) else f"${part.web.strip()}$" for part in passage.prose
            )
            for lines in _blocks(passage):
                body = " \\\\\n".join(f"{left.web} &{right.web}" for left, right in lines)
                yield f"$$\n\\begin{{aligned}}\n{body}\n\\end{{aligned}}\n$$"

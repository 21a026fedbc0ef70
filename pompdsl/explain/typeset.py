"""Mathematics built once for three readers: pdflatex, the TeX of Markdown viewers, and MathML."""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from pompdsl.language.diagnostics import printable

_SMALL = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
GREEK = {chr(ord("α") + k): name for k, name in enumerate(_SMALL.split()) if name != "-"}
GREEK |= {letter: GREEK[letter.lower()].capitalize() for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_TEX_TEXT = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}", "[": "{[}", "]": "{]}"},
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ø": r"\o{}", "Ø": r"\O{}", "œ": r"\oe{}", "ł": r"\l{}"},
    **{"–": "--", "—": "---", "’": "'", "‘": "`", "“": "``", "”": "''", "°": r"\textdegree{}", "Ł": r"\L{}"},
    **{letter: rf"\ensuremath{{\{name}}}" for letter, name in GREEK.items()},
}


def latex_text(text: str) -> str:
    """For text mode. A character that pdflatex has no glyph for is shown by its code point."""
    parts = []
    for character in unicodedata.normalize("NFKC", printable(text)):
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character in _TEX_TEXT or character.isascii():
            parts.append(_TEX_TEXT.get(character, character))
        elif base in string.ascii_letters and len(marks) == 1 and marks[0] in _ACCENTS:
            parts.append(f"\\{_ACCENTS[marks[0]]}{{{base}}}")
        else:
            parts.append(f"{{[}}U+{ord(character):04X}{{]}}")
    return "".join(parts)


def _web_text(text: str) -> str:
    """Viewers disagree on escapes inside `\\text`, so a character with a meaning becomes its wide twin."""
    return re.sub(r"[\\{}$#%&_^~<>`*\[\]|]", lambda found: chr(ord(found[0]) + 0xFEE0), printable(text))


@dataclass(frozen=True)
class Math:
    """`xml` is one MathML element. `width` is rough, in letters."""

    tex: str
    web: str
    xml: str
    width: float

    def __bool__(self) -> bool:
        return bool(self.tex)


def _atom(tex: str, xml: str, width: float) -> Math:
    return Math(tex, tex, xml, width)


def _build(tex: str, xml: str, width: float, *parts: Math) -> Math:
    """The templates have a `%s` for each part."""
    return Math(
        tex % tuple(part.tex for part in parts),
        tex % tuple(part.web for part in parts),
        xml % tuple(part.xml for part in parts),
        width,
    )


def row(*parts: Math) -> Math:
    parts = tuple(part for part in parts if part)
    xml = "<mrow>" + "%s" * len(parts) + "</mrow>"
    return _build("%s" * len(parts), xml, sum(part.width for part in parts), *parts)


def joined(separator: Math, parts: Sequence[Math]) -> Math:
    return row(*[piece for part in parts for piece in (separator, part)][1:])


def text(words: str) -> Math:
    xml = f"<mtext>{escape(printable(words)).replace(' ', '&#160;')}</mtext>"
    return Math(rf"\text{{{latex_text(words)}}}", rf"\text{{{_web_text(words)}}}", xml, 0.9 * len(words))


def word(name: str) -> Math:
    """A letter in italics, or a longer name upright."""
    if name in GREEK:
        return _atom(f"\\{GREEK[name]} ", f"<mi>{name}</mi>", 1)
    if not re.fullmatch(r"[A-Za-z0-9_]+", name):
        return text(name)
    if name.isdigit():
        return _atom(name, f"<mn>{name}</mn>", len(name))
    tex = name if len(name) == 1 and name != "_" else r"\mathrm{" + name.replace("_", r"\_") + "}"
    return _atom(tex, f"<mi>{name}</mi>", len(name))


def number(written: str) -> Math:
    digits, _, exponent = written.lower().partition("e")
    plain = _atom(digits, f"<mn>{digits}</mn>", len(digits))
    if not exponent:
        return plain
    size = row(prefix("-") if exponent[0] == "-" else NOTHING, word(exponent.lstrip("+-0") or "0"))
    scale = power(word("10"), size)
    return scale if digits == "1" else row(plain, sign("×"), scale)


_SIGNS = {
    **{"-": ("-", "−"), "×": (r"\times", "×"), "·": (r"\cdot", "⋅"), "%": (r"\bmod", "mod")},
    **{"<": (r"<", "&lt;"), ">": (r">", "&gt;"), "<=": (r"\le", "≤"), ">=": (r"\ge", "≥")},
    **{"==": ("=", "="), "!=": (r"\ne", "≠"), "~": (r"\sim", "∼"), "in": (r"\in", "∈")},
    **{
        "->": (r"\to", "→"),
        "<-": (r"\leftarrow", "←"),
        "+": ("+", "+"),
        "∝": (r"\propto", "∝"),
        "(": ("(", "("),
        ")": (")", ")"),
        "=": ("=", "="),
    },
}


def sign(operator: str) -> Math:
    tex, xml = _SIGNS[operator]
    return _atom(
        f" {tex} ", f'<mo form="infix" lspace="0.25em" rspace="0.25em" stretchy="false">{xml}</mo>', 2.4
    )


def prefix(operator: str) -> Math:
    tex, xml = _SIGNS[operator]
    return _atom(tex, f'<mo lspace="0" rspace="0" stretchy="false">{xml}</mo>', 1.4)


NOTHING = _atom("", "<mrow></mrow>", 0)
THIN = _atom(r"\,", '<mspace width="0.17em"></mspace>', 0.3)
GAP = _atom(r"\qquad ", '<mspace width="2em"></mspace>', 4)
COMMA = _atom(", ", '<mo separator="true">,</mo>', 1)
DOTS = _atom(r"\ldots ", "<mi>…</mi>", 2)
INFINITY = _atom(r"\infty ", '<mi mathvariant="normal">∞</mi>', 2)
EMPTY = _atom(r"\emptyset ", '<mi mathvariant="normal">∅</mi>', 1)
ONE = _atom(r"\mathbf{1}", "<mn>𝟏</mn>", 1)
SCRIPT_R = _atom(r"\mathcal{R}", "<mi>ℛ</mi>", 1.5)
PRIME = _atom(r"\prime ", "<mo>′</mo>", 0.5)
INTEGRAL = _atom(r"\int ", "<mo>∫</mo>", 2)
SUM = _atom(r"\sum ", "<mo>∑</mo>", 3)
DIFFERENTIAL = _atom(r"\mathrm{d}", '<mi mathvariant="normal">d</mi>', 1)
_FENCES = {"()": ("(", ")"), "[]": ("[", "]"), "{}": (r"\{", r"\}"), "||": (r"\vert ", r"\vert ")}
_FENCES |= {
    "⌊⌋": (r"\lfloor ", r"\rfloor "),
    "⌈⌉": (r"\lceil ", r"\rceil "),
    "⟨⟩": (r"\langle ", r"\rangle "),
}


def fenced(inner: Math, pair: str = "()") -> Math:
    left, right = _FENCES[pair]
    tall = bool(re.search(r"\\(frac|sum|begin)", inner.tex))
    tex = rf"\left{left}%s\right{right}" if tall else f"{left}%s{right}"
    mark = f'<mo stretchy="{str(tall).lower()}" lspace="0" rspace="0">'
    return _build(tex, f"<mrow>{mark}{pair[0]}</mo>%s{mark}{pair[1]}</mo></mrow>", inner.width + 1.6, inner)


def fraction(above: Math, below: Math) -> Math:
    return _build(r"\frac{%s}{%s}", "<mfrac>%s%s</mfrac>", max(above.width, below.width) + 0.5, above, below)


def subscript(base: Math, below: Math) -> Math:
    return _build("%s_{%s}", "<msub>%s%s</msub>", base.width + 0.75 * below.width, base, below)


def power(base: Math, above: Math) -> Math:
    width = base.width + 0.75 * above.width
    if stacked := re.fullmatch("<msub>(.*)</msub>", base.xml):
        xml = f"<msubsup>{stacked[1]}{above.xml}</msubsup>"
        return Math(f"{base.tex}^{{{above.tex}}}", f"{base.web}^{{{above.web}}}", xml, width)
    tex = "{%s}^{%s}" if base.xml.startswith("<msu") else "%s^{%s}"
    return _build(tex, "<msup>%s%s</msup>", width, base, above)


def root(inner: Math) -> Math:
    return _build(r"\sqrt{%s}", "<msqrt>%s</msqrt>", inner.width + 2, inner)


def under(operator: Math, below: Math, above: Math = NOTHING) -> Math:
    """A sum, a minimum or a maximum with its limits."""
    width = max(operator.width, 0.7 * below.width)
    tex = "%s" if operator == SUM else r"\mathop{%s}"
    if above:
        return _build(tex + "_{%s}^{%s} ", "<munderover>%s%s%s</munderover>", width, operator, below, above)
    return _build(tex + "_{%s} ", "<munder>%s%s</munder>", width, operator, below)


def _grid(environment: str, rows: Sequence[Sequence[Math]], align: str) -> Math:
    tex = r" \\ {}".join(" & ".join(["%s"] * len(cells)) for cells in rows)
    cell = f'<mtd style="text-align:{align}">%s</mtd>'
    xml = "".join(f"<mtr>{cell * len(cells)}</mtr>" for cells in rows)
    width = max(sum(each.width + 2 for each in cells) for cells in rows)
    parts = [each for cells in rows for each in cells]
    return _build(
        rf"\begin{{{environment}}} {tex} \end{{{environment}}}", f"<mtable>{xml}</mtable>", width, *parts
    )


def matrix(rows: Sequence[Sequence[Math]]) -> Math:
    """Of at most ten columns, which is amsmath's limit."""
    return fenced(_grid("matrix", rows, "center"))


def cases(rows: Sequence[Sequence[Math]]) -> Math:
    grid = _grid("cases", rows, "left")
    return _build("%s", "<mrow><mo>{</mo>%s</mrow>", grid.width + 2, grid)

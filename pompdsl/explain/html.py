"""A model as a fragment of a page: its diagram and equations, with no script and nothing to fetch."""

from __future__ import annotations

from html import escape

from pompdsl.errors import PompError
from pompdsl.explain.diagram import diagram
from pompdsl.explain.write_up import Passage, description_of, write_up
from pompdsl.language.diagnostics import printable
from pompdsl.language.model import ResolvedModel

_FONT = "font-family:'Latin Modern Math','STIX Two Math','Cambria Math',math;font-size:1.1em"
_DISPLAYED = ' displaystyle="true"'
_CELL = "padding:0.25em 0;border:0;background:none;vertical-align:baseline;white-space:nowrap"


def model_html(model: ResolvedModel) -> str:
    parts = [f"<p>{escape(printable(text))}</p>" for text in [description_of(model)] if text]
    try:
        picture = str(diagram(model, "svg"))
        picture = picture[picture.index("<svg") :].replace(
            "<svg", '<svg role="img" aria-label="Flow diagram"', 1
        )
        parts.append(picture.replace("<svg", '<svg style="max-width:100%;height:auto"', 1))
    except PompError as refusal:
        parts.append(f"<p>{escape(str(refusal))}</p>")
    for title, passages in write_up(model).items():
        parts += [f"<h4>{title}</h4>", *map(_passage, passages)]
    return '<div class="pompdsl-model">\n' + "\n".join(parts) + "\n</div>"


def _math(xml: str, attributes: str = "") -> str:
    return f'<math{attributes} style="{_FONT}">{xml}</math>'


def _passage(passage: Passage) -> str:
    prose = "".join(escape(part) if isinstance(part, str) else _math(part.xml) for part in passage.prose)
    rows = "".join(
        '<tr style="background:none">'
        + "".join(
            f'<td style="{_CELL};text-align:{side}">{_math(math.xml, _DISPLAYED)}</td>'
            for math, side in zip(line, ("right", "left"), strict=True)
        )
        + "</tr>"
        for line in passage.lines
    )
    table = f'<table style="border-collapse:collapse;width:auto;margin:0 0 0 2em">{rows}</table>'
    return (f"<p>{prose}</p>" if prose else "") + (
        f'<div style="overflow:auto hidden;padding:0.3em 0">{table}</div>' if rows else ""
    )

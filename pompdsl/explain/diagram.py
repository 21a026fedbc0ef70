"""A model's flow diagram, as a picture or as text for Graphviz or Mermaid."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from typing import Literal

from pompdsl.errors import PompError, UsageError
from pompdsl.explain.flow_graph import Edge, FlowGraph, Node
from pompdsl.language.diagnostics import printable
from pompdsl.language.model import ResolvedModel

Format = Literal["svg", "png", "pdf", "dot", "mermaid"]
FORMATS: dict[str, Format] = {".svg": "svg", ".png": "png", ".pdf": "pdf", ".dot": "dot", ".mmd": "mermaid"}
_MOST_NODES, _MOST_EDGES, _MOST_PIXELS = 60, 200, 8000
_NO_METADATA: dict[str, dict[str, None]] = {
    "svg": dict.fromkeys(["Creator", "Date", "Format", "Type"]),
    "pdf": {"CreationDate": None},
    "png": {},
}


def diagram(model: ResolvedModel, format: Format = "svg") -> str | bytes:
    """Bytes for PNG and PDF, and text for the rest."""
    if format not in FORMATS.values():
        raise UsageError(f"A diagram comes as svg, png, pdf, dot or mermaid, not `{printable(str(format))}`.")
    graph = FlowGraph(model)
    if format in ("dot", "mermaid"):
        return "\n".join(_dot(graph) if format == "dot" else _mermaid(graph)) + "\n"
    if len(graph.nodes) > _MOST_NODES or len(graph.edges) > _MOST_EDGES:
        raise PompError(
            f"With {len(graph.nodes)} boxes and {len(graph.edges)} arrows, the diagram is too large to draw. "
            "Ask for it as Graphviz (.dot) or Mermaid (.mmd) text."
        )
    picture = _picture(graph, format)
    # matplotlib's style sheet would apply to the whole of a page that holds the picture.
    return re.sub(r"<style.*?</style>", "", picture.decode(), count=1) if format == "svg" else picture


def _picture(graph: FlowGraph, format: str) -> bytes:
    import matplotlib

    from pompdsl.explain.flow_drawing import Drawing

    file = io.BytesIO()
    with (
        matplotlib.rc_context(
            {"svg.fonttype": "path", "svg.hashsalt": "pompdsl", "text.usetex": False, "savefig.bbox": None}
        ),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Drawing(graph).figure
        dpi = min(160, _MOST_PIXELS / max(figure.get_size_inches()))
        figure.savefig(file, format=format, dpi=dpi, facecolor="white", metadata=_NO_METADATA[format])
    return file.getvalue()


def _ends(graph: FlowGraph) -> Iterator[tuple[Edge, str, str, str | None]]:
    """Each edge with the identifiers of its ends, and that of the point outside if it needs one."""
    known: dict[str | None, str] = {name: f"n{place}" for place, name in enumerate(graph.nodes)}
    for place, edge in enumerate(graph.edges):
        outside = None if edge.source and edge.target else f"outside{place}"
        yield (
            edge,
            known.get(edge.source, f"outside{place}"),
            known.get(edge.target, f"outside{place}"),
            outside,
        )


def _caption(node: Node) -> list[str]:
    return [node.label.text, *filter(None, [node.note])]


def _label(edge: Edge) -> str:
    counted = f" = {edge.along[0] or 'none'} → {edge.along[1] or 'none'}" if edge.along else ""
    return printable(", ".join(label.text for label in edge.labels) + counted)


def _dot(graph: FlowGraph) -> Iterator[str]:
    def quoted(*lines: str) -> str:
        return (
            '"' + r"\n".join(re.sub(r'["\\]', r"\\\g<0>", line).replace("&", "&amp;") for line in lines) + '"'
        )

    shapes = {
        "state": 'shape=box, style="rounded,filled", fillcolor="#e3eefa"',
        "reaction": "shape=ellipse",
        "noise": 'shape=ellipse, style=filled, fillcolor="#f1f1f1"',
        "observation": 'shape=ellipse, style=filled, fillcolor="#fdf0e0"',
    }
    styles = {"flow": "", "event": ', color="#2f7d4f", style=dotted', "influence": ', color="#6b7785"'}
    yield "digraph model {\n  rankdir=LR;"
    for place, node in enumerate(graph.nodes.values()):
        shape = shapes[node.kind] + ", peripheries=2" * node.stacked
        yield f"  n{place} [label={quoted(*_caption(node))}, {shape}];"
    for edge, source, target, outside in _ends(graph):
        if outside:
            yield f"  {outside} [shape=point, style=invis];"
        style = styles.get(edge.kind, ', color="#b8621b", style=dashed')
        yield f"  {source} -> {target} [label={quoted(_label(edge))}{style}];"
    yield "}"


def _mermaid(graph: FlowGraph) -> Iterator[str]:
    def quoted(*lines: str) -> str:
        plain = (
            re.sub(r"[^\w ,./()=+\-→]|(?<!\w)_", lambda found: f"#{ord(found[0])};", line) for line in lines
        )
        return '"' + "<br>".join(plain) + '"'

    yield "flowchart LR"
    for place, node in enumerate(graph.nodes.values()):
        shape = "([{}])" if node.kind != "state" else "[[{}]]" if node.stacked else "[{}]"
        yield f"  n{place}{shape.format(quoted(*_caption(node)))}"
    for edge, source, target, outside in _ends(graph):
        if outside:
            yield f'  {outside}((" "))'
        arrow = "-->" if edge.kind in ("flow", "influence") else "-.->"
        yield f"  {source} {arrow}{f'|{quoted(_label(edge))}|' if edge.labels else ''} {target}"

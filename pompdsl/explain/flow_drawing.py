"""A flow graph laid out and drawn with matplotlib. All lengths are in inches."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import TextToPath

from pompdsl.explain.flow_graph import Edge, FlowGraph, Label, Node

_INK, _GREY, _ORANGE = "#22303c", "#6b7785", "#b8621b"
_NODE_COLOURS = {
    "state": ("#e3eefa", "#2b5d8f"),
    "noise": ("#f1f1f1", _GREY),
    "observation": ("#fdf0e0", _ORANGE),
    "reaction": ("white", _INK),
}
_EDGE_STYLES = {
    "flow": (_INK, "-"),
    "event": ("#2f7d4f", "-."),
    "influence": (_GREY, "-"),
    "observation": (_ORANGE, "--"),
}
_ROW, _HALF_HEIGHT, _WIDEST_LABEL, _LABEL_SIZE = 1.55, 0.27, 1.7, 11
_ALONG = np.linspace(0, 1, 61)[:, None]


@dataclass(frozen=True)
class _Text:
    string: str
    is_math: bool
    size: float
    half: np.ndarray  # of its width and height


@dataclass(frozen=True)
class _Box:
    centre: np.ndarray
    half: np.ndarray

    def holds(self, points: np.ndarray, margin: float | np.ndarray = 0.0) -> np.ndarray:
        return np.asarray((np.abs(points - self.centre) <= self.half + margin).all(axis=-1))


def _font(size: float) -> FontProperties:
    return FontProperties(family="DejaVu Sans", size=size, math_fontfamily="dejavusans")


def _measured(string: str, size: float, is_math: bool = False) -> _Text:
    width, height, _ = TextToPath().get_text_width_height_descent(string, _font(size), is_math)
    return _Text(string, is_math, size, np.array([width, height]) / 144)


def _typeset(labels: list[Label], size: float, separator: str = ",") -> _Text:
    """As mathematics where matplotlib can set it, and otherwise as it was written."""
    tex = rf"\ {separator}\ ".join(label.math.web for label in labels).replace(r"\ ,", ",")
    tex = (
        re.sub(r"\\(le|ge|ne) ", r"\\\1q ", tex)
        .replace(r"\bmod", r"\ \mathrm{mod}\ ")
        .replace(r"\frac", r"\dfrac")
    )
    if tex.isascii() and len(tex) < 600:
        try:
            return _measured(f"${tex}$", size, True)
        except (ValueError, RecursionError):
            pass
    text = f" {separator} ".join(label.text for label in labels).replace(" ,", ",")
    return _measured(text if len(text) <= 110 else text[:107] + "...", size - 1)


def _ranks(names: list[str], edges: list[Edge]) -> dict[str, int]:
    """Each node's column: its longest path from a beginning, not counting the edges that close cycles."""
    onward: dict[str, list[str]] = {name: [] for name in names}
    for edge in edges:
        if edge.source in onward and edge.target in onward:
            onward[edge.source].append(edge.target)
    finished: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for following in onward[name]:
                visit(following)
            finished.append(name)

    for name in names:
        visit(name)
    ranks = dict.fromkeys(names, 0)
    for place, name in reversed(list(enumerate(finished))):
        for following in set(onward[name]) & set(finished[:place]):
            ranks[following] = max(ranks[following], ranks[name] + 1)
    return ranks


def _bezier(*points: np.ndarray) -> np.ndarray:
    curves = list(points)
    while len(curves) > 1:
        curves = [(1 - _ALONG) * first + _ALONG * second for first, second in itertools.pairwise(curves)]
    return curves[0]


class Drawing:
    def __init__(self, graph: FlowGraph) -> None:
        self.graph, self.figure = graph, Figure()
        self.axes = self.figure.add_axes((0, 0, 1, 1))
        self.axes.set_axis_off()
        self.boxes: dict[str, _Box] = {}
        self.taken: list[_Box] = []  # by labels
        self.lines = np.empty((0, 2))
        self.legend: list[tuple[_Text, _Text]] = []
        self.labels = {id(edge): self._edge_label(edge) for edge in graph.edges if edge.labels}
        self.names = {
            name: _typeset([node.label], 15 if node.kind == "state" else 12)
            for name, node in graph.nodes.items()
        }
        self._place_process()
        # Inflows and outflows can point anywhere, so they go last, unless a count starts from them.
        counted = {edge.along for edge in graph.edges}
        curves = {
            id(edge): self._route(edge)
            for edge in graph.edges
            if edge.kind != "observation"
            and ((edge.source and edge.target) or (edge.source, edge.target) in counted)
        }
        self._observe(curves)
        curves |= {id(edge): self._route(edge) for edge in graph.edges if id(edge) not in curves}
        for edge in graph.edges:
            self._arrow(edge, curves[id(edge)])
        for name, node in graph.nodes.items():
            self._node(name, node)
        self._frame()

    def _edge_label(self, edge: Edge) -> _Text:
        """A long one goes under the picture, and leaves a number behind."""
        adds_up = (
            edge.kind == "flow"
            and not any(self.graph.nodes[end].stacked for end in (edge.source, edge.target) if end)
            and not any(label.text.startswith("total ") for label in edge.labels)
        )
        text = _typeset(edge.labels, _LABEL_SIZE, "+" if adds_up else ",")
        if 2 * text.half[0] <= _WIDEST_LABEL:
            return text
        mark = _measured(f"({len(self.legend) + 1})", _LABEL_SIZE - 1)
        self.legend.append((mark, text))
        return mark

    def _half(self, name: str) -> np.ndarray:
        note = _measured(self.graph.nodes[name].note or " ", 7.5)
        return np.array([max(0.3, self.names[name].half[0] + 0.13, note.half[0] + 0.1), _HALF_HEIGHT])

    def _place_process(self) -> None:
        nodes, edges = self.graph.nodes, [edge for edge in self.graph.edges if edge.kind != "observation"]
        names = sorted(
            (n for n in nodes if nodes[n].kind != "observation"), key=lambda n: nodes[n].kind != "noise"
        )
        ranks, rows, x = _ranks(names, edges), dict[str | None, int](), 0.0
        for name in reversed(names):  # a noise stands just before what it drives
            driven = [
                ranks[e.target]
                for e in edges
                if e.source == name and e.target and ranks[e.target] > ranks[name]
            ]
            if nodes[name].kind == "noise" and driven:
                ranks[name] = min(driven) - 1
        depth = _ranks(
            names[::-1],
            [
                Edge(e.target, e.source, e.kind)
                for e in edges
                if e.source and e.target and ranks[e.source] < ranks[e.target]
            ],
        )
        for rank in sorted(set(ranks.values())):
            column = sorted((name for name in names if ranks[name] == rank), key=lambda name: -depth[name])
            wanted = {
                n: min((rows[e.source] for e in edges if e.target == n and e.source in rows), default=0)
                for n in column
            }
            half, row = max(self._half(name)[0] for name in column), -1
            for name in sorted(column, key=wanted.__getitem__):
                rows[name] = row = max(row + 1, wanted[name])
                self.boxes[name] = _Box(np.array([x + half, -_ROW * row]), self._half(name))
            leaving = [self.labels[id(e)].half[0] for e in edges if e.source in column and e.labels]
            x += 2 * half + max(0.95, 2 * max(leaving, default=0) + 0.45)

    def _clutter(self, curve: np.ndarray, ends: tuple[str | None, ...]) -> float:
        hits = sum(box.holds(curve, 0.12).any() for name, box in self.boxes.items() if name not in ends)
        nearest = np.abs(curve[8:-8:2, None] - self.lines[::2]).max(axis=-1).min(axis=-1, initial=1.0)
        return float(
            30 * hits + (nearest < 0.12).sum() + 4 * sum(box.holds(curve).any() for box in self.taken)
        )

    def _candidates(self, edge: Edge, start: np.ndarray | None) -> list[np.ndarray]:
        """The ways to draw an edge, the best-looking first."""
        box = self.boxes[edge.source or edge.target or ""]
        here = box.centre if start is None else start
        if edge.source is None or edge.target is None:
            ways = [(-1.0, 0), (0, 1.0), (-0.6, 0.8), (-0.6, -0.8)]
            if edge.source:
                is_last = not any(
                    e.source == edge.source and e.target and e.kind == "flow" for e in self.graph.edges
                )
                ways = [(1.0, 0)] * is_last + [(0, -1.0), (0.6, -0.8), (-0.6, -0.8), (0.6, 0.8), (0, 1.0)]
            label = self.labels[id(edge)].half[0]
            length = box.half + np.array([max(0.6, 2 * label + 0.25), 0.55])
            tips = [here + np.array(way) * (length if 0 in way else box.half + 0.65) for way in ways]
            return [_bezier(here, tip) if edge.source else _bezier(tip, here) for tip in tips]
        there = self.boxes[edge.target].centre
        if edge.source == edge.target:
            loops = [np.array([[-0.7, up], [0.7, up]]) for up in (0.9, -0.9, 1.5)]
            return [_bezier(here, here + first, here + second, here) for first, second in loops]
        along = there - here
        across = np.array([-along[1], along[0]]) / np.hypot(*along) * (1 if along[0] >= 0 else -1)
        is_return = along[0] < 0 and abs(along[1]) < 0.1
        bends = [0.0] * (not is_return) + [size * side for size in (0.75, 1.15, 1.6, 2.1) for side in (1, -1)]
        return [
            _bezier(here, here + along / 6 + across * b, there - along / 6 + across * b, there) for b in bends
        ]

    def _route(self, edge: Edge, start: np.ndarray | None = None) -> np.ndarray:
        ends = (edge.source if start is None else None, edge.target)
        options = []
        for place, curve in enumerate(self._candidates(edge, start)):
            inside = np.zeros(len(curve), bool)
            for end in filter(None, ends):
                inside |= self.boxes[end].holds(curve, 0.07 if self.graph.nodes[end].stacked else 0.02)
            curve = curve[~inside] if (~inside).sum() > 2 else curve
            options.append(
                (
                    self._clutter(curve, ends)
                    + (10 if edge.kind == "observation" else 1.5) * min(place, 2 + place / 10),
                    place,
                    curve,
                )
            )
        curve = min(options)[2]
        self.lines = np.vstack([self.lines, curve])
        return curve

    def _observe(self, curves: dict[int, np.ndarray]) -> None:
        """Each observation goes under what it sees."""
        graph = self.graph
        middles = {
            (e.source, e.target): curves[id(e)][len(curves[id(e)]) // 2]
            for e in graph.edges[::-1]
            if id(e) in curves
        }
        edges = [edge for edge in graph.edges if edge.kind == "observation"]
        starts = {id(edge): middles.get(edge.along) if edge.along else None for edge in edges}
        wanted = {}
        for name in (name for name, node in graph.nodes.items() if node.kind == "observation"):
            seen = [
                self.boxes[e.source].centre if starts[id(e)] is None else starts[id(e)]
                for e in edges
                if e.target == name and e.source
            ]
            wanted[name] = float(np.mean(np.array(seen)[:, 0])) if seen else 0.0
        y, right = min((box.centre[1] for box in self.boxes.values()), default=0.0) - _ROW, -np.inf
        for name in sorted(wanted, key=wanted.__getitem__):
            half = self._half(name)
            x = max(wanted[name], right + 0.3 + half[0])
            self.boxes[name], right = _Box(np.array([x, y]), half), x + half[0]
        for edge in edges:
            curves[id(edge)] = self._route(edge, starts[id(edge)])

    def _arrow(self, edge: Edge, curve: np.ndarray) -> None:
        colour, dashes = _EDGE_STYLES[edge.kind]
        # The head is drawn apart, so that dashes do not break it up.
        tip = curve[-1] - 0.1 * (curve[-1] - curve[-3]) / np.hypot(*(curve[-1] - curve[-3]))
        self.axes.plot(
            *np.vstack([curve[np.hypot(*(curve - curve[-1]).T) > 0.1], tip]).T,
            color=colour,
            linestyle=dashes,
            linewidth=1.2,
        )
        self.axes.add_patch(
            FancyArrowPatch(
                path=Path([tip, curve[-1]]), arrowstyle="-|>", mutation_scale=13, color=colour, linewidth=0.8
            )
        )
        if edge.along:
            self.axes.plot(*curve[0], "o", color=colour, markersize=4)
        if text := self.labels.get(id(edge)):
            self._write(text, self._beside(curve, text), colour)

    def _beside(self, curve: np.ndarray, text: _Text) -> np.ndarray:
        options = []
        for place, (share, side) in enumerate(itertools.product((0.5, 0.7, 0.3, 0.9), (1, -1))):
            at = min(max(int(share * len(curve)), 1), len(curve) - 2)
            along = curve[at + 1] - curve[at - 1]
            across = np.array([-along[1], along[0]]) / np.hypot(*along)
            across *= side * np.sign(across[1] if abs(across[1]) > 0.3 else across[0])
            box = _Box(curve[at] + across * (np.abs(across) @ text.half + 0.09), text.half)
            overlaps = sum(other.holds(box.centre, box.half) for other in (*self.boxes.values(), *self.taken))
            options.append((10 * overlaps + 5 * box.holds(self.lines, 0.02).any() + 0.1 * place, place, box))
        self.taken.append(min(options)[2])
        return self.taken[-1].centre

    def _write(self, text: _Text, at: np.ndarray | tuple[float, float], colour: str) -> None:
        font = _font(text.size)
        self.axes.text(
            at[0],
            at[1],
            text.string,
            fontproperties=font,
            color=colour,
            ha="center",
            va="center",
            parse_math=text.is_math,
            usetex=False,
            zorder=5,
        )

    def _node(self, name: str, node: Node) -> None:
        box, (fill, line) = self.boxes[name], _NODE_COLOURS[node.kind]
        style = f"round,pad=0,rounding_size={0.06 if node.kind == 'state' else 0.24}"
        for shift in (0.06, 0.03, 0.0) if node.stacked else (0.0,):
            x, y = box.centre - box.half + shift
            self.axes.add_patch(
                FancyBboxPatch(
                    (x, y),
                    2 * box.half[0],
                    2 * box.half[1],
                    boxstyle=style,
                    facecolor=fill,
                    edgecolor=line,
                    linewidth=1.1,
                    zorder=3,
                )
            )
        self._write(self.names[name], box.centre + np.array([0, 0.07 * bool(node.note)]), _INK)
        if node.note:
            self._write(_measured(node.note, 7.5), box.centre - np.array([0, 0.16]), _GREY)

    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        boxes = [*self.boxes.values(), *self.taken] or [_Box(np.zeros(2), np.zeros(2))]
        points = np.vstack([self.lines, *(box.centre + side * box.half for box in boxes for side in (-1, 1))])
        return points.min(axis=0), points.max(axis=0)

    def _frame(self) -> None:
        (left, y), _ = self._corners()
        y -= 0.1
        for mark, text in self.legend:
            y -= text.half[1] + 0.06
            for part, x in ((mark, left + mark.half[0]), (text, left + 0.4 + text.half[0])):
                self.taken.append(_Box(np.array([x, y]), part.half))
                self._write(part, (x, y), _INK)
            y -= text.half[1] + 0.06
        low, high = self._corners()
        self.axes.set(xlim=(low[0] - 0.2, high[0] + 0.2), ylim=(low[1] - 0.2, high[1] + 0.2))
        self.figure.set_size_inches(*(high - low + 0.4))

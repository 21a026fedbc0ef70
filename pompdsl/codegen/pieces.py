"""Pieces of generated code, and the two orders that they are put in.

The canonical order does not depend on where the model's lines stand. It decides which draw gets which random
numbers. All else is free to follow the model's order, which is how the code is laid out.
"""

from __future__ import annotations

import graphlib
import heapq
import itertools
import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from pompdsl.codegen.rolling import shape_of

# Run once; for each group of lanes; as a block kernel; as a block kernel that takes random numbers.
Kind = Literal["uniform", "lanes", "call", "draw"]


@dataclass(frozen=True)
class Heading:
    """A comment. `place` is the line and column that it quotes; others come last."""

    text: str = ""
    place: tuple[float, float] = (math.inf, 0)


NO_HEADING = Heading()


@dataclass(eq=False)
class Piece:
    """`phase` counts the changes between loops and kernels along its inputs; `depth` is their longest chain."""

    text: str
    kind: Kind
    heading: Heading = NO_HEADING
    inputs: tuple[Piece, ...] = ()
    phase: int = 0
    depth: int = 0


def indent(text: str) -> str:
    return textwrap.indent(text, "    ")


def canonical(pieces: Iterable[Piece]) -> list[Piece]:
    """Inputs first, and like pieces side by side."""
    first_seen: dict[str, int] = {}

    def rank(piece: Piece) -> tuple[int, int, int]:
        return piece.phase, piece.depth, first_seen.setdefault(shape_of(piece.text), len(first_seen))

    return sorted(pieces, key=rank)


def as_written(pieces: Iterable[Piece]) -> list[Piece]:
    """In the model's order, but each after its inputs, with strata together and the draws in canonical order."""
    bundles: list[list[Piece]] = []
    for _, run in itertools.groupby(canonical(pieces), key=lambda p: (p.phase, p.depth, shape_of(p.text))):
        alike = list(run)
        if alike[0].kind != "draw":  # draws may not overtake each other
            alike.sort(key=lambda piece: piece.heading.place)
        bundles += [list(bundle) for _, bundle in itertools.groupby(alike, key=lambda piece: piece.heading)]
    number = {piece: k for k, bundle in enumerate(bundles) for piece in bundle}
    needs = [{number[p] for piece in bundle for p in piece.inputs if p in number} for bundle in bundles]
    draws = [k for k, bundle in enumerate(bundles) if bundle[0].kind == "draw"]
    for earlier, later in itertools.pairwise(draws):
        needs[later].add(earlier)

    def rank(k: int) -> tuple[tuple[float, float], bool, int]:
        first = bundles[k][0]
        return first.heading.place, first.kind == "draw" and first.heading.place[0] == math.inf, k

    sorter, ordered = graphlib.TopologicalSorter(dict(enumerate(needs))), []
    ready: list[tuple[tuple[float, float], bool, int]] = []
    sorter.prepare()
    while sorter.is_active():
        for k in sorter.get_ready():
            heapq.heappush(ready, rank(k))
        *_, k = heapq.heappop(ready)
        ordered += bundles[k]
        sorter.done(k)
    return ordered

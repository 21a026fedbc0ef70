"""One generated function: its pools, and its pieces of code put in order and laid out as loops."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from pompdsl.codegen.names import Identifiers
from pompdsl.codegen.rolling import FEWEST_ROLLED, Tables, fill, shape_of
from pompdsl.codegen.storage import Home, Pool, Slot, Storage

Kind = Literal["uniform", "lanes", "call"]
_ONLY_SLOT = re.compile(r"\b(\w+)\[«0»(, i)?\]")
_REFERENCE = re.compile(r"\b(\w+)\[«(\d+)»")


@dataclass(frozen=True)
class Piece:
    """Some lines that run once ("uniform"), for each group of lanes, or as a call to a block kernel.

    Pieces of one phase can share a loop over the lanes. `depth` is the longest chain of inputs.
    """

    text: str
    kind: Kind
    comment: str = ""
    phase: int = 0
    depth: int = 0


def indent(text: str) -> str:
    return textwrap.indent(text, "    ")


class Function:
    def __init__(self, storage: Storage, tables: Tables) -> None:
        self.tables = tables
        self._identifiers = Identifiers(frozenset(storage.identifiers.taken))
        self._model_pools = list(dict.fromkeys(slot.pool for slot in storage.slots.values()))
        self._own_pools: dict[object, Pool] = {}
        self._written: dict[tuple[str, str], Piece] = {}
        self.sizes: dict[Home, int] = {"scratch": storage.size("scratch"), "shared": 0}

    def pool(self, name: str, home: Home, key: object = None) -> Pool:
        if (name, home, key) not in self._own_pools:
            self._own_pools[name, home, key] = Pool(self._identifiers.claim(name), home)
        return self._own_pools[name, home, key]

    def piece(
        self, text: str, kind: Kind, comment: str, writes: Iterable[Slot] = (), reads: str = ""
    ) -> Piece:
        """A piece, placed after those that wrote what it mentions."""
        inputs = [
            self._written[found] for found in _REFERENCE.findall(text + reads) if found in self._written
        ]
        phase = max((earlier.phase for earlier in inputs), default=0)
        if kind != "uniform" and phase % 2 != (kind == "call"):
            phase += 1
        piece = Piece(text, kind, comment, phase, 1 + max((earlier.depth for earlier in inputs), default=0))
        self._written.update({(slot.pool.name, str(slot.index)): piece for slot in writes})
        return piece

    def writer_of(self, slot: Slot) -> Piece:
        return self._written[slot.pool.name, str(slot.index)]

    def render(self, pieces: Iterable[Piece]) -> str:
        """In the order given, with like neighbours rolled up and neighbours on lanes in one loop."""
        parts = []
        for kind, run in itertools.groupby(pieces, key=lambda piece: piece.kind):
            lines, heading = [], ""
            for (comment, _), alike in itertools.groupby(run, key=lambda p: (p.comment, shape_of(p.text))):
                if comment and comment != heading:
                    lines.append(f"# {comment}")
                heading = comment
                lines += self._rolled([piece.text for piece in alike])
            body = "\n".join(lines)
            parts.append(f"for i in range(0, lanes, LANES):\n{indent(body)}" if kind == "lanes" else body)
        return "\n".join(parts)

    def _rolled(self, texts: list[str]) -> list[str]:
        if len(texts) < FEWEST_ROLLED:
            return texts
        return [f"for member in range({len(texts)}):\n{indent(self.tables.roll(texts, 'member'))}"]

    def _keep_in_registers(self, body: str) -> None:
        """A single number, or a row that only one loop over the lanes uses, is a plain variable."""
        places: dict[str, set[int | None]] = {}
        loop = 0
        for line in body.split("\n"):
            loop += line.lstrip().startswith("for i in ")
            for name, by_lane in [] if line.lstrip().startswith("#") else _ONLY_SLOT.findall(line):
                places.setdefault(name, set()).add(loop if by_lane else None)
        for pool in self._own_pools.values():
            used = places.get(pool.name, {None})
            in_one_loop = pool.home == "scratch" and len(used) == 1 and None not in used
            pool.local = pool.size == 1 and not pool.inspected and (pool.home == "shared" or in_one_loop)

    def source(self, name: str, summary: str, body: str) -> str:
        """The whole function, opening with the names that it uses."""
        self._keep_in_registers(body)
        for pool in self._own_pools.values():
            if pool.home in self.sizes and not pool.local:
                pool.offset = self.sizes[pool.home]
                self.sizes[pool.home] += pool.size
        pools = {pool.name: pool for pool in (*self._model_pools, *self._own_pools.values())}

        def drop_subscript(found: re.Match[str]) -> str:
            if found[1] not in pools or not _is_single(pools[found[1]]):
                return found[0]
            return found[1] + ("[i]" if found[2] and not pools[found[1]].local else "")

        lines = [
            line if line.lstrip().startswith("#") else fill(_ONLY_SLOT.sub(drop_subscript, line))
            for line in body.split("\n")
        ]
        used = set(re.findall(r"\w+", "\n".join(line for line in lines if not line.lstrip().startswith("#"))))
        fields = {"lanes": "size", "t": "t", "dt": "dt"}
        opening = [f"{local} = block.{field}" for local, field in fields.items() if local in used]
        opening += [_binding(pool) for pool in pools.values() if pool.name in used and not pool.local]
        text = "\n".join([f'"""{summary}"""', *opening, *([""] if opening else []), *lines]).rstrip()
        return f"@component\ndef {name}(block: Block) -> None:\n{indent(text)}\n"


def in_order(pieces: Iterable[Piece]) -> list[Piece]:
    """Inputs first, and like pieces side by side. It does not depend on where the model's lines stand."""
    first_seen: dict[str, int] = {}

    def rank(piece: Piece) -> tuple[int, int, int]:
        return piece.phase, piece.depth, first_seen.setdefault(shape_of(piece.text), len(first_seen))

    return sorted(pieces, key=rank)


def _is_single(pool: Pool) -> bool:
    """True if its name stands for its one slot, with no subscript."""
    return pool.size == 1 and (pool.home != "shared" or pool.local)


def _binding(pool: Pool) -> str:
    if _is_single(pool):
        return f"{pool.name} = block.{pool.home}[{pool.offset}]"
    return f"{pool.name} = block.{pool.home}" + (f" + {pool.offset}" if pool.offset else "")

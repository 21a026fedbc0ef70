"""One generated function: its pools, and its pieces of code laid out as loops."""

from __future__ import annotations

import itertools
import re
from collections.abc import Container, Iterable

import sympy

from pompdsl.codegen.names import Identifiers, wrapped
from pompdsl.codegen.pieces import NO_HEADING, Heading, Kind, Piece, indent
from pompdsl.codegen.rolling import FEWEST_ROLLED, Tables, fill, shape_of
from pompdsl.codegen.storage import Home, Pool, Slot, Storage

_ONLY_SLOT = re.compile(r"\b(\w+)\[«0»(, i)?\]")
_REFERENCE = re.compile(r"\b(\w+)\[«(\d+)»")
_NUMBER_SLOT = re.compile(r"\b(\w+)\[«(\d+)»\]")
_NO_OFFSET = re.compile(r"\b(\w+) \+ «0»")
_QUOTE = re.compile(r" *# (line \d+:|.*)")
CALL = re.compile(r"\w\(")
_LONGEST_BRIEF = 70
_MODEL_TABLES = {"scratch": "noises"}


class Function:
    """`meaning` says all that the function does, in a form that the order of the model's lines leaves alone."""

    def __init__(self, name: str, storage: Storage, tables: Tables) -> None:
        self.name, self.tables = name, tables
        self.already_sent: set[sympy.Expr] = set()  # by a coupled unit, just before this function is called
        self.titles: dict[str, str] = {}  # better names for pools, which are taken only in the end
        self.meaning: list[str] = [name]
        self.places: dict[str, str] = {}  # the tables that it unpacks its names from
        self.sizes: dict[Home, int] = {"scratch": storage.size("scratch"), "shared": 0}
        self._identifiers = Identifiers(frozenset(storage.identifiers.taken))
        self._model_pools = list(dict.fromkeys(slot.pool for slot in storage.slots.values()))
        self._own_pools: dict[tuple[str, Home, object], Pool] = {}
        self._written: dict[tuple[str, str], Piece] = {}
        self._brief: dict[Piece, str] = {}
        self._nameless: set[Piece] = set()
        self._summed: set[str] = set()
        self._kept_rates: list[Pool] = []

    def pool(self, name: str, home: Home, key: object = None) -> Pool:
        if (name, home, key) not in self._own_pools:
            self._own_pools[name, home, key] = Pool(self._identifiers.claim(name), home)
        return self._own_pools[name, home, key]

    def plain(self, text: str, kind: Kind = "lanes", heading: Heading = NO_HEADING) -> Piece:
        """A piece that its maker puts in place."""
        self.meaning.append(text)
        return Piece(text, kind, heading)

    def piece(
        self, text: str, kind: Kind, heading: Heading, writes: Iterable[Slot] = (), reads: str = ""
    ) -> Piece:
        """A piece that comes after those that wrote what it mentions. `reads` has what its text hides."""
        self.meaning += [text, reads]
        self._summed.update(name for name, _ in _REFERENCE.findall(reads))
        inputs = tuple(self._written[at] for at in _REFERENCE.findall(text + reads) if at in self._written)
        phase = max((earlier.phase for earlier in inputs), default=0)
        if kind != "uniform" and phase % 2 != (kind != "lanes"):
            phase += 1
        depth = 1 + max((earlier.depth for earlier in inputs), default=0)
        piece = Piece(text, kind, heading, inputs, phase, depth)
        self._written.update({(slot.pool.name, str(slot.index)): piece for slot in writes})
        return piece

    def note_brief(self, slot: Slot, text: str, *, nameless: bool) -> None:
        """Short arithmetic on single numbers may be written where it is used; the compiler lifts it out of loops."""
        if not slot.pool.holds_rows and not CALL.search(text) and len(shape_of(text)) <= _LONGEST_BRIEF:
            piece = self._written[slot.pool.name, str(slot.index)]
            self._brief[piece] = text
            if nameless:
                self._nameless.add(piece)
                piece.heading = Heading(place=(0, 0))

    def detach(self, piece: Piece) -> None:
        """Write out its brief inputs, so that it can come before them."""
        brief = {
            p for p in piece.inputs if p in self._brief and not p.inputs and _target(p) not in self._summed
        }
        piece.text = self._expanded(piece.text, brief)
        if piece in self._brief:
            self._brief[piece] = self._expanded(self._brief[piece], brief)
        piece.inputs = tuple(earlier for earlier in piece.inputs if earlier not in brief)

    def _expanded(self, text: str, chosen: Container[Piece]) -> str:
        def expand(found: re.Match[str]) -> str:
            writer = self._written.get((found[1], found[2]))
            if writer is None or writer not in chosen:
                return found[0]
            inner = self._expanded(self._brief[writer], chosen)
            before, after = text[: found.start()], text[found.end() :]
            alone = before.endswith(("= ", "(", ", ")) and after[:1] in ("", ")", ",", "\n")
            leads = before.endswith((" ", "(")) and " " not in inner
            return inner if alone or leads else f"({inner})"

        return _NUMBER_SLOT.sub(expand, text)

    def keep_rates(self) -> list[Piece]:
        """Rates that are single numbers live in registers, where `verify` could not read them."""
        own = self._own_pools.values()
        self._kept_rates = [
            pool for pool in own if pool.inspected and pool.home == "shared" and pool.size == 1
        ]
        listed = ", ".join(Slot(pool, 0).value for pool in self._kept_rates)
        return [self.plain(f"keep_for_verify(block, {listed})", "uniform")] if listed else []

    def render(self, pieces: Iterable[Piece]) -> str:
        """In the order given, with like neighbours rolled up and neighbours on lanes in one loop."""
        nameless = {piece for piece in self._nameless if _target(piece) not in self._summed}
        shown = [(p, self._expanded(p.text, nameless)) for p in pieces if p.text and p not in nameless]
        parts, latest = [], ""
        for by_lanes, run in itertools.groupby(shown, key=lambda entry: entry[0].kind == "lanes"):
            lines, headings = [], 0
            for (heading, _), alike in itertools.groupby(run, lambda e: (e[0].heading.text, shape_of(e[1]))):
                if heading and heading != latest:
                    lines.append(f"# {heading}")
                    latest, headings = heading, headings + 1
                lines += self._rolled([text for _, text in alike])
            if by_lanes and headings == 1 and lines[0].startswith("#"):
                parts.append(lines.pop(0))
            body = "\n".join(lines)
            parts.append(f"for i in lanes(block):\n{indent(body)}" if by_lanes else body)
        return "\n".join(parts)

    def _rolled(self, texts: list[str]) -> list[str]:
        if len(texts) < FEWEST_ROLLED:
            return texts
        return [f"for member in range({len(texts)}):\n{indent(self.tables.roll(texts, 'member'))}"]

    def _keep_in_registers(self, code: list[str]) -> None:
        """A single number, or a row that only one loop over the lanes uses, is a plain variable."""
        places: dict[str, set[int | None]] = {}
        loop = 0
        for line in code:
            loop += line.lstrip().startswith("for i in ")
            for name, by_lane in _ONLY_SLOT.findall(line):
                places.setdefault(name, set()).add(loop if by_lane else None)
        for pool in self._own_pools.values():
            used = places.get(pool.name, {None})
            in_one_loop = (
                pool.home == "scratch" and len(used) == 1 and None not in used and not pool.inspected
            )
            pool.local = pool.size == 1 and (pool.home == "shared" or in_one_loop)

    def _allocate(self) -> None:
        """What Python reads comes first. Those places, and the room needed, then hold for any order of the lines."""
        pools = [pool for pool in self._own_pools.values() if pool.home in self.sizes]
        pools.sort(key=lambda pool: (pool not in self._kept_rates, not pool.inspected, pool.local))
        for pool in pools:
            pool.offset = self.sizes[pool.home]
            self.sizes[pool.home] += pool.size

    def _unpacking(self, used: dict[str, int]) -> list[str]:
        tables: dict[str, list[Pool]] = {}
        for pool in sorted(self._model_pools, key=lambda pool: (pool.home != "states", pool.declared)):
            tables.setdefault(pool.table or _MODEL_TABLES.get(pool.home, pool.home), []).append(pool)
        own = [pool for pool in self._own_pools.values() if pool.name in used and not pool.local]
        for pool in sorted(own, key=lambda pool: used[pool.name]):
            tables.setdefault(f"{self.name}_{pool.home}", []).append(pool)
        lines = []
        for table, pools in tables.items():
            if any(pool.name in used for pool in pools):
                lines.append(wrapped("", [pool.name for pool in pools], f" = {table}(block)", brackets=""))
                entries = [f'"{pools[0].home}"', *(f"{pool.name}={pool.extent}" for pool in pools)]
                self.places[table] = wrapped(f"{table} = places", entries)
        return lines

    def source(self, summary: str, body: str) -> str:
        """The whole function, opening with the names that it uses."""
        self.meaning += [summary, *(repr(pool) for pool in self._own_pools.values())]
        lines = _quoted_once(body.split("\n"))
        code = {k: line for k, line in enumerate(lines) if not line.lstrip().startswith("#")}
        self._keep_in_registers(list(code.values()))
        self._allocate()
        pools = {pool.name: pool for pool in (*self._model_pools, *self._own_pools.values())}
        words = set(re.findall(r"\w+", " ".join(code.values())))
        for (name, *_), pool in self._own_pools.items():
            title = self.titles.get(pool.title or name, pool.title)
            if title and title != name and pool.name in words:
                pool.name = self._identifiers.claim(title)

        def drop_subscript(found: re.Match[str]) -> str:
            if found[1] not in pools or pools[found[1]].size != 1:
                return found[0]
            return found[1] + ("[i]" if found[2] and not pools[found[1]].local else "")

        for k, line in code.items():
            plain = fill(_NO_OFFSET.sub(r"\1", _ONLY_SLOT.sub(drop_subscript, line)))
            lines[k] = re.sub(
                r"\w+", lambda word: pools[word[0]].name if word[0] in pools else word[0], plain
            )
        found = dict.fromkeys(re.findall(r"(?<![\w.])\w+", " ".join(lines[k] for k in code)))
        used = {word: position for position, word in enumerate(found)}
        opening = self._unpacking(used) + [f"{name} = block.{name}" for name in ("t", "dt") if name in used]
        text = "\n".join([f'"""{summary}"""', *opening, *([""] if opening else []), *lines]).rstrip()
        return f"@component\ndef {self.name}(block: Block) -> None:\n{indent(text)}\n"


def _target(piece: Piece) -> str:
    return piece.text.partition("[")[0]


def _quoted_once(lines: list[str]) -> list[str]:
    """With a blank line before each heading, which is all that is left of one that comes again."""
    kept: list[str] = []
    quoted = set()
    for line in lines:
        if line.lstrip().startswith("#") and kept and kept[-1] and not kept[-1].endswith(":"):
            kept.append("")
        quote = _QUOTE.match(line)
        if not quote or quote[1] not in quoted:
            kept.append(line)
        quoted.add(quote and quote[1])
    return kept

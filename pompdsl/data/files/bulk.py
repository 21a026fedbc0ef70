"""The plain lines of a big text file, split with array operations.

Any line that needs judgement is left to the reader of single rows, so that size changes no result or message.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from pompdsl.data.files.cells import Cell, as_text
from pompdsl.data.files.columns import Cells, Coded, first_uses, tidied

_BREAK, _QUOTE, _HASH, _SPACE, _TAB, _BACKSLASH = b'\n"# \t\\'
_WIDEST_PACKED = 64  # bytes
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype="<u8")
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Lines:
    """The lines of a text, cut out only when asked for."""

    def __init__(self, text: str) -> None:
        self.raw = text.encode(errors="replace") + b"\n"
        self.bytes = np.frombuffer(self.raw, np.uint8)
        self.ends = np.flatnonzero(self.bytes == _BREAK)
        self.starts = np.append(0, self.ends[:-1] + 1)

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, position: int) -> str:
        return self.raw[self.starts[position] : self.ends[position]].decode()

    def __reversed__(self) -> Iterator[str]:
        return map(self.__getitem__, reversed(range(len(self))))

    def holding(self, marks: np.ndarray) -> np.ndarray:
        """For each line, whether any of its bytes is marked."""
        return np.logical_or.reduceat(marks, self.starts)


class Bulk:
    """`plain` marks the lines that are taken here: they have `width` cells, a digit, and simple quotes."""

    def __init__(self, lines: Lines, separator: str, width: int) -> None:
        self.width, self._raw, data = width, lines.raw, lines.bytes
        is_end = (data == ord(separator)) | (data == _BREAK)
        self.plain = lines.holding(data - np.uint8(ord("0")) < 10)
        if separator == " ":
            is_end |= data == _TAB
            self.plain &= ~lines.holding(data == _BACKSLASH)
        if b"#" in lines.raw:
            first = data[lines.starts]
            self.plain &= ~(
                lines.holding(data == _HASH) & ((first == _HASH) | (first <= _SPACE) | (first > 127))
            )
        ends = np.flatnonzero(is_end).astype(np.int32)
        if b'"' in lines.raw:
            ends = ends[~self._within_quotes(lines, is_end)[ends]]
        self._starts = np.append(np.int32(0), ends[:-1] + 1)
        self._ends = ends
        if separator == " ":
            self._starts, self._ends = self._starts[ends > self._starts], ends[ends > self._starts]
        self._first_cell = np.searchsorted(self._starts, lines.starts.astype(np.int32))
        self.plain &= np.diff(self._first_cell, append=len(self._starts)) == width

    def _within_quotes(self, lines: Lines, is_end: np.ndarray) -> np.ndarray:
        """Which bytes are. A line whose quotes do more than wrap whole cells stops being plain."""
        is_quote = lines.bytes == _QUOTE
        odd = np.logical_xor.reduceat(is_quote, lines.starts)
        is_quote[lines.ends[odd]] = True  # so that a stray quote ends with its line
        within = np.logical_xor.accumulate(is_quote)
        misplaced = is_quote & np.where(within, ~np.roll(is_end, 1), ~np.roll(is_end, -1))
        self.plain &= ~odd & ~lines.holding(misplaced)
        within[lines.ends] = False
        return within

    @property
    def last_row(self) -> int:
        return len(self.plain) - int(self.plain[::-1].argmax())

    def require_empty(self, column: int) -> None:
        cells = self._first_cell[self.plain] + column
        self.plain[self.plain] = self._starts[cells] == self._ends[cells]

    def require_unlike(self, column: int, cell: Cell) -> None:
        (cells,) = self._columns([column], [], np.arange(self.plain.sum()))
        self.plain[self.plain] = cells.map(lambda other: other != cell, bool)

    def joined_to(
        self, numbers: np.ndarray, rows: Sequence[Sequence[Cell]]
    ) -> tuple[np.ndarray, list[Cells]]:
        """The row numbers and the columns of the whole table, given the rows that were read singly."""
        numbers = np.append(np.flatnonzero(self.plain) + 1, numbers)
        order = np.argsort(numbers, kind="stable")
        return numbers[order], self._columns(range(len(rows[0])), rows, order)

    def _columns(
        self, columns: Sequence[int], rows: Sequence[Sequence[Cell]], order: np.ndarray
    ) -> list[Cells]:
        singles = [as_text(row[column]).encode() for row in rows for column in columns]
        lengths = np.array(list(map(len, singles)), np.int32).reshape(len(rows), len(columns))
        places = len(self._raw) + np.cumsum(lengths).reshape(lengths.shape) - lengths
        raw = b"".join([self._raw, *singles, bytes(_WIDEST_PACKED + 8)])
        first, all_starts, all_ends = self._first_cell[self.plain], self._starts, self._ends
        width = self.width

        def produce(at: int) -> Coded:
            starts = sizes = np.zeros(len(first), np.int32)
            if columns[at] < width:
                starts = all_starts[first + columns[at]]
                quoted = np.frombuffer(raw, np.uint8)[starts] == _QUOTE
                starts = starts + quoted
                sizes = all_ends[first + columns[at]] - quoted - starts
            return _coded(
                raw, np.append(starts, places[:, at])[order], np.append(sizes, lengths[:, at])[order]
            )

        return [Cells(len(order), partial(produce, at)) for at in range(len(columns))]


def _coded(raw: bytes, starts: np.ndarray, sizes: np.ndarray) -> Coded:
    codes, pieces = _packed(raw, starts, sizes) or _sliced(raw, starts, sizes)
    written = b"\0".join(pieces).decode().split("\0")
    cells: list[Cell] = list(map(str.strip, written))
    return (codes, cells) if cells == written else tidied(codes, cells)


def _packed(raw: bytes, starts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, list[bytes]] | None:
    """Short cells are compared as a few integers each. None if they are long, or if two share a hash."""
    widest = int(sizes.max(initial=1))
    if widest > _WIDEST_PACKED:
        return None
    eights = np.ndarray(len(raw) - 7, "<u8", raw, strides=(1,))
    words = [
        eights[starts + skip] & _FIRST_BYTES[np.clip(sizes - skip, 0, 8)] for skip in range(0, widest, 8)
    ]
    hashes = words[0]
    for word in words[1:]:
        hashes = hashes * _MIXER
        hashes = (hashes ^ (hashes >> np.uint64(29))) * _MIXER + word
    distinct, codes = np.unique(hashes, return_inverse=True)
    codes, rows = first_uses(codes, len(distinct))
    if len(words) > 1 and not all(np.array_equal(word[rows][codes], word) for word in words):
        return None
    return codes, np.column_stack([word[rows] for word in words]).view(f"S{8 * len(words)}").ravel().tolist()


def _sliced(raw: bytes, starts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, list[bytes]]:
    places: dict[bytes, int] = {}
    spans = zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
    return np.array([places.setdefault(raw[start:end], len(places)) for start, end in spans]), list(places)

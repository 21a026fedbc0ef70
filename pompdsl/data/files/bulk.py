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
_LINES_AT_ONCE, _BYTES_AT_ONCE = 8192, 2**18  # so that the working arrays stay in the processor's cache
_WIDEST_PACKED = 64  # bytes
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype="<u8")
_FEW = 20_000  # distinct cells, among which a binary search beats sorting the rows
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Lines:
    """The lines of a text, cut out only when asked for."""

    def __init__(self, text: str) -> None:
        self.raw = (text if text.endswith("\n") else text + "\n").encode(errors="replace")
        self.bytes = np.frombuffer(self.raw, np.uint8)
        blocks = range(0, len(self.raw), _BYTES_AT_ONCE)
        self.ends = np.concatenate(
            [at + np.flatnonzero(self.bytes[at : at + _BYTES_AT_ONCE] == _BREAK) for at in blocks]
        )
        self.starts = np.append(0, self.ends[:-1] + 1)

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, position: int) -> str:
        return self.raw[self.starts[position] : self.ends[position]].decode()

    def __reversed__(self) -> Iterator[str]:
        return map(self.__getitem__, reversed(range(len(self))))


def _split(data: np.ndarray, firsts: np.ndarray, separator: int, width: int) -> tuple[np.ndarray, ...]:
    """For lines that begin at `firsts`: which are plain, then where each of their cells starts and ends."""

    def holding(marks: np.ndarray) -> np.ndarray:
        return np.logical_or.reduceat(marks, firsts)

    plain = holding(data - np.uint8(ord("0")) < 10)
    is_end = (data == separator) | (data == _BREAK)
    if separator == _SPACE:
        is_end |= data == _TAB
        plain &= ~holding(data == _BACKSLASH)
    may_be_comment = (data[firsts] == _HASH) | (data[firsts] <= _SPACE) | (data[firsts] > 127)
    if may_be_comment.any():
        plain &= ~(may_be_comment & holding(data == _HASH))
    is_quote = data == _QUOTE
    if len(quotes := np.flatnonzero(is_quote)):
        counts = np.diff(np.searchsorted(quotes, firsts), append=len(quotes))
        plain &= counts % 2 == 0
        opening, closing = quotes[np.repeat(plain, counts)].reshape(-1, 2).T
        misplaced = opening[~(is_end[opening - 1] & is_end[closing + 1])]
        plain[np.searchsorted(firsts, misplaced, "right") - 1] = False
        is_quote[:] = False
        is_quote[opening] = is_quote[closing] = True
        marks = np.flatnonzero(is_end | is_quote)
        ends = marks[is_end[marks] & ~np.logical_xor.accumulate(is_quote[marks])]
    else:
        ends = np.flatnonzero(is_end)
    starts = np.append(0, ends[:-1] + 1)
    if separator == _SPACE:
        starts, ends = starts[ends > starts], ends[ends > starts]
    counts = np.diff(np.searchsorted(starts, firsts), append=len(starts))
    plain &= counts == width
    kept = np.repeat(plain, counts)
    starts, ends = starts[kept].reshape(-1, width), ends[kept].reshape(-1, width)
    quoted = data[starts] == _QUOTE
    return plain, starts + quoted, ends - quoted


class Bulk:
    """`plain` marks the lines that are taken here: they have `width` cells, a digit, and simple quotes."""

    def __init__(self, lines: Lines, separator: str, width: int) -> None:
        self.width, self._raw = width, lines.raw
        masks, starts, sizes = [], [], []
        for first in range(0, len(lines), _LINES_AT_ONCE):
            firsts = lines.starts[first : first + _LINES_AT_ONCE]
            data = lines.bytes[firsts[0] : lines.ends[first + len(firsts) - 1] + 1]
            plain, start, end = _split(data, firsts - firsts[0], ord(separator), width)
            masks.append(plain)
            starts.append((start + firsts[0]).astype(np.int32))
            sizes.append((end - start).astype(np.int32))
        self.plain = np.concatenate(masks)
        self._split_lines = np.flatnonzero(self.plain)
        self._starts, self._sizes = np.concatenate(starts), np.concatenate(sizes)

    @property
    def last_row(self) -> int:
        return len(self.plain) - int(self.plain[::-1].argmax())

    def require_empty(self, column: int) -> None:
        self.plain[self._split_lines[self._sizes[:, column] > 0]] = False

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
        places = len(self._raw) + np.cumsum(lengths, dtype=np.int32).reshape(lengths.shape) - lengths
        raw = b"".join([self._raw, *singles, bytes(_WIDEST_PACKED + 8)])
        kept = np.flatnonzero(self.plain[self._split_lines])
        all_starts, all_sizes, width = self._starts, self._sizes, self.width

        def produce(at: int) -> Coded:
            starts = sizes = np.zeros(len(kept), np.int32)
            if columns[at] < width:
                starts, sizes = all_starts[:, columns[at]][kept], all_sizes[:, columns[at]][kept]
            starts, sizes = np.append(starts, places[:, at])[order], np.append(sizes, lengths[:, at])[order]
            return _packed(raw, starts, sizes) or _sliced(raw, starts, sizes)

        return [Cells(len(order), partial(produce, at)) for at in range(len(columns))]


def _packed(raw: bytes, starts: np.ndarray, sizes: np.ndarray) -> Coded | None:
    """Short cells are compared as a few integers each. None if they are long, or if two share a hash."""
    widest = int(sizes.max(initial=1))
    if widest > _WIDEST_PACKED:
        return None
    eights = np.ndarray(len(raw) - 7, "<u8", raw, strides=(1,))
    words = [eights[starts + skip] for skip in range(0, widest, 8)]
    for skip, word in enumerate(words):
        word &= _FIRST_BYTES.take(sizes - 8 * skip, mode="clip")
    hashes = words[0].copy() if len(words) > 1 else words[0]
    for word in words[1:]:
        hashes *= _MIXER
        hashes ^= hashes >> np.uint64(29)
        hashes *= _MIXER
        hashes += word
    codes, rows = first_uses(*_ranked(hashes))
    if len(words) > 1 and not all(np.array_equal(word[rows][codes], word) for word in words):
        return None
    letters = np.zeros((len(rows), 8 * len(words) + 1), np.uint8)
    letters[:, :-1] = np.column_stack([word[rows] for word in words]).view(np.uint8)
    used = letters != 0
    used[:, -1] = True  # a zero, which no text holds, ends each cell
    cells: list[Cell] = [*letters[used].tobytes()[:-1].decode().split("\0")]
    filled = np.flatnonzero(sizes[rows])
    edges = np.append(letters[filled, 0], letters[filled, sizes[rows][filled] - 1])
    if ((edges <= _SPACE) | (edges > 127)).any():
        return tidied(codes, [str(cell).strip() for cell in cells])
    return codes, cells


def _ranked(hashes: np.ndarray) -> tuple[np.ndarray, int]:
    """A code for each, and how many codes there are."""
    runs = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]))
    if 2 * len(runs) < len(hashes):  # as in the columns that a table is sorted by
        codes, count = _ranked(hashes[runs])
        return np.repeat(codes, np.diff(runs, append=len(hashes))), count
    ordered = np.sort(hashes)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    if len(distinct) == len(hashes):
        return np.arange(len(hashes)), len(distinct)
    if len(distinct) < _FEW:
        return np.searchsorted(distinct, hashes), len(distinct)
    return np.unique(hashes, return_inverse=True)[1], len(distinct)


def _sliced(raw: bytes, starts: np.ndarray, sizes: np.ndarray) -> Coded:
    places: dict[bytes, int] = {}
    spans = zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
    codes = [places.setdefault(raw[start:end], len(places)) for start, end in spans]
    return tidied(np.array(codes), [piece.decode().strip() for piece in places])

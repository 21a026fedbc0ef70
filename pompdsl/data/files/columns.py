"""A column kept as its distinct cells and a code for each row, so that each spelling is parsed once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias, overload

import numpy as np
from numpy.typing import DTypeLike

from pompdsl.data.files.cells import Cell

Positions: TypeAlias = "Sequence[int] | np.ndarray"
Coded: TypeAlias = tuple[np.ndarray, list[Cell]]


def as_indices(positions: Positions) -> np.ndarray:
    if isinstance(positions, range):
        return np.arange(positions.start, positions.stop, positions.step)
    return np.asarray(positions, dtype=np.intp)


class Cells(Sequence[Cell]):
    """The cells are worked out when they are first needed, since most columns of a big file never are."""

    def __init__(self, length: int, produce: Callable[[], Coded]) -> None:
        self._length, self._produce = length, produce

    @classmethod
    def of(cls, cells: Iterable[Cell]) -> Cells:
        if isinstance(cells, Cells):
            return cells
        coded = _encoded(list(cells))
        return cls(len(coded[0]), lambda: coded)

    @classmethod
    def coded(cls, codes: np.ndarray, cells: Sequence[Cell]) -> Cells:
        """Row k holds `cells[codes[k]]`. The cells may be repeated, or unused."""
        return cls(len(codes), lambda: tidied(codes, cells))

    @classmethod
    def joined(cls, parts: Sequence[Cells]) -> Cells:
        def produce() -> Coded:
            offsets = np.cumsum([0, *(len(part.distinct) for part in parts)])
            codes, distinct = _encoded([cell for part in parts for cell in part.distinct])
            shifted = [part.codes + offset for part, offset in zip(parts, offsets, strict=False)]
            return codes[np.concatenate([np.empty(0, np.intp), *shifted])], distinct

        return cls(sum(map(len, parts)), produce)

    @cached_property
    def _coded(self) -> Coded:
        return self._produce()

    @property
    def codes(self) -> np.ndarray:
        """For each row, the place of its cell in `distinct`."""
        return self._coded[0]

    @property
    def distinct(self) -> list[Cell]:
        """In order of first appearance."""
        return self._coded[1]

    def take(self, positions: Positions) -> Cells:
        indices = as_indices(positions)
        if np.array_equal(indices, np.arange(len(self))):
            return self
        return Cells(len(indices), lambda: in_order_of_use(self.codes[indices], self.distinct))

    def map(self, function: Callable[[Cell], object], dtype: DTypeLike | None = None) -> np.ndarray:
        """The function's value in each row."""
        return np.array([function(cell) for cell in self.distinct], dtype=dtype)[self.codes]

    def index(self, cell: object, start: int = 0, stop: int | None = None) -> int:
        distinct: Sequence[object] = self.distinct
        found = np.flatnonzero(self.codes[start:stop] == distinct.index(cell))
        if not len(found):
            raise ValueError(cell)
        return start + int(found[0])

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Cell]:
        return map(self.distinct.__getitem__, self.codes.tolist())

    def __contains__(self, cell: object) -> bool:
        return cell in self.distinct

    @overload
    def __getitem__(self, at: int) -> Cell: ...
    @overload
    def __getitem__(self, at: slice) -> list[Cell]: ...
    def __getitem__(self, at: int | slice) -> Cell | list[Cell]:
        if isinstance(at, slice):
            return [self.distinct[code] for code in self.codes[at].tolist()]
        return self.distinct[self.codes[at]]


def _encoded(cells: list[Cell]) -> Coded:
    if len(set(cells)) == len(cells):
        return np.arange(len(cells)), cells
    places: dict[Cell, int] = {}
    codes = [places.setdefault(cell, len(places)) for cell in cells]
    return np.array(codes, dtype=np.intp), list(places)


def tidied(codes: np.ndarray, cells: Sequence[Cell]) -> Coded:
    merged, distinct = _encoded(list(cells))
    return in_order_of_use(merged[codes], distinct)


def first_uses(codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Codes below `count`, numbered again in order of appearance, and the row at which each first appears."""
    first = np.full(count, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    is_first = np.zeros(len(codes) + 1, bool)
    is_first[first] = True
    rows = np.flatnonzero(is_first[:-1])
    renumbered = np.empty(count, np.intp)
    renumbered[codes[rows]] = np.arange(len(rows))
    return renumbered[codes], rows


def in_order_of_use(codes: np.ndarray, distinct: list[Cell]) -> Coded:
    renumbered, rows = first_uses(codes, len(distinct))
    return renumbered, [distinct[code] for code in codes[rows].tolist()]

"""A sheet as every format gives it: its cells, with what is known of formulas and merged cells."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from pompdsl.data.files.cells import Cell

MOST_CELLS = 50_000_000
Place = tuple[int, int]  # row and column, from 0


class Block(NamedTuple):
    rows: range
    columns: range

    def places(self) -> list[Place]:
        require_room(len(self.rows), len(self.columns))
        return [(row, column) for row in self.rows for column in self.columns]


@dataclass
class Sheet:
    name: str
    grid: list[list[Cell]]
    hidden: bool = False
    merged: list[Block] = field(default_factory=list)
    formulas: dict[Place, str] = field(default_factory=dict)
    without_result: set[Place] = field(default_factory=set)
    calculated: bool = True  # false if the program that saved it stores a stand-in for each result

    def get(self, place: Place) -> Cell:
        row, column = place
        return self.grid[row][column] if row < len(self.grid) and column < len(self.grid[row]) else ""

    def put(self, place: Place, cell: Cell) -> None:
        row, column = place
        self.grid += [[] for _ in range(len(self.grid), row + 1)]
        self.grid[row] += [""] * (column + 1 - len(self.grid[row]))
        self.grid[row][column] = cell

    def expose_uncalculated(self) -> list[Place]:
        """Puts each formula with no true result in its cell, where it will not pass for a number.

        Returns the zeros that may be stand-ins or results, because others in their column are results.
        """
        blank = set() if self.calculated else {at for at in self.formulas if self.get(at) in (0.0, "")}
        answered = {column for _, column in self.formulas.keys() - blank - self.without_result}
        for place in self.without_result | {place for place in blank if place[1] not in answered}:
            self.put(place, self.formulas[place])
        return sorted(place for place in blank if self.get(place) == 0.0)


def require_room(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(f"a sheet spans more than the limit of {MOST_CELLS:,} cells")

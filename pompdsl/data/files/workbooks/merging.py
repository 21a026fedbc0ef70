"""Merged cells: a header of several tiers becomes one row, and a label reaches every row that it spans."""

from __future__ import annotations

from pompdsl.data.files.cells import Cell, as_text, is_value, squeezed
from pompdsl.data.files.columns import Cells
from pompdsl.data.files.header import SAMPLE_ROWS, Row
from pompdsl.data.files.table import Request, Table
from pompdsl.data.files.workbooks.sheet import Block, Sheet
from pompdsl.data.problems import likewise


def rows_of(sheet: Sheet, request: Request) -> list[Row]:
    """Those that are not blank, all of one length."""
    filled = {at: cells for at, cells in enumerate(sheet.grid) if any(cell != "" for cell in cells)}
    width = max(map(len, filled.values()), default=0)
    rows = {at: Row(at + 1, cells + [""] * (width - len(cells))) for at, cells in filled.items()}
    spans: dict[int, list[range]] = {}
    for block in sheet.merged:
        if len(block.columns) > 1 and sheet.get(_corner(block)) != "":
            spans.setdefault(block.rows[0], []).append(
                range(block.columns[0], min(block.columns.stop, width))
            )
    order = list(rows)[:SAMPLE_ROWS]
    for first, top in enumerate(order):
        last = first
        while last + 1 < len(order) and _is_tier(rows, order[last], order[last + 1], spans, request):
            last += 1
        if last > first:
            tiers = [rows.pop(at) for at in order[first : last + 1]]
            # pandas puts the names of the row labels on a line of their own, under the tiers.
            below = rows.get(order[last] + 1)
            if below and len(below.words) == below.filled and not any(below.cells[spans[top][0].start :]):
                tiers.append(rows.pop(order[last] + 1))
            rows[tiers[-1].number - 1] = _as_one_row(tiers, spans, request)
            break
    return [rows[at] for at in sorted(rows)]


def _corner(block: Block) -> tuple[int, int]:
    return block.rows[0], block.columns[0]


def _is_tier(
    rows: dict[int, Row], at: int, below: int, spans: dict[int, list[range]], request: Request
) -> bool:
    """True if the row's merged cells group the names under them, as a title or a row of data does not."""
    upper, lower, groups = rows[at], rows[below], spans.get(at, [])
    if not groups or (
        upper.filled == 1 and not any(any(row.cells[: groups[0].start]) for row in rows.values())
    ):
        return False
    inside = {column for group in groups for column in group}
    outside = [column for column in range(len(upper.cells)) if column not in inside]
    under = [lower.cells[column] for column in inside if lower.cells[column] != ""]
    return (
        len(under) > len(groups)
        and not any(is_value(row.cells[column]) for row in (upper, lower) for column in outside)
        and (
            request.wide
            or not any(map(is_value, under))
            or (bool(outside) and all(lower.cells[column] == "" for column in outside))
        )
    )


def _as_one_row(tiers: list[Row], spans: dict[int, list[range]], request: Request) -> Row:
    """A column keeps its lowest name if that tells it apart, and answers to its full name too."""
    paths: list[list[str]] = [[] for _ in tiers[0].cells]
    for tier in tiers:
        owners = {column: group.start for group in spans.get(tier.number - 1, []) for column in group}
        for column, path in enumerate(paths):
            if text := " ".join(as_text(tier.cells[owners.get(column, column)]).split()):
                path.append(text)
    lowest = [path[-1] if path else "" for path in paths]
    names: list[Cell] = [
        " ".join(path)
        if lowest.count(name) > 1 or (is_value(path[0]) if request.wide and path else is_value(name))
        else name
        for name, path in zip(lowest, paths, strict=True)
    ]
    aliases = tuple((" ".join(path), " ".join(path[::-1]), *path[-1:]) for path in paths)
    return Row(tiers[-1].number, names, aliases=aliases)


def spread_labels(sheet: Sheet, table: Table) -> None:
    """A measurement is not spread, since a count that covers two rows would then be counted twice."""
    positions = {row - 1: at for at, row in enumerate(table.rows.tolist())}
    request, spread, kept = table.request, dict[int, list[Cell]](), list[Block]()
    times = [
        at for at, name in enumerate(table.names) if name and squeezed(name) == squeezed(request.time or "")
    ]
    for block in sheet.merged:
        (top, column), cell = _corner(block), sheet.get(_corner(block))
        if top not in positions or cell == "":
            continue
        rows = [
            positions[row] for row in range(top, min(block.rows.stop, len(sheet.grid))) if row in positions
        ]
        is_key = column <= max(times, default=-1) or not table.is_requested(column)
        if is_value(cell) and not is_key:
            if len(rows) > 1 or any(table.names[column + 1 : block.columns.stop]):
                kept.append(block)
        elif len(rows) > 1:
            if column not in spread:
                spread[column] = list(table.columns[column])
            for at in rows:
                spread[column][at] = cell
    for column, cells in spread.items():
        table.columns[column] = Cells.of(cells)
        table.remarks.note(f"repeated the merged cells of {table.title(column)} in each of their rows")
    if kept:
        top, column = _corner(min(kept, key=_corner))
        table.remarks.doubt(
            "merged-value",
            f"{table.label}, row {top + 1}: the {as_text(sheet.get((top, column)))} in {table.title(column)} is"
            " a merged cell, and was read as its first cell's value, with the others missing"
            + likewise(sorted({block.rows[0] + 1 for block in kept})),
            "Unmerge it. If it is a total over its rows, put it in the last of them, and let the count run"
            " `since last` that column.",
        )

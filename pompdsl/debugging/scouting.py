"""The intervals in which `verify` compares the two sides, and the states from which it does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pompdsl.debugging import arrows
from pompdsl.debugging.scope import ALIVE, Rows, rows_of, size_of, take
from pompdsl.debugging.sides import Abandoned, Sides, compiled_name
from pompdsl.engine.faults import ModelFault

SCOUTS = 64  # the paths along which states are taken
_MOST_INTERVALS = 1000
_SPREAD_INTERVALS = 6
_EVENT_INTERVALS = 6
_SOLVER_COST = 50  # of an interval, in steps


@dataclass(frozen=True)
class Interval:
    """Between two observations, with living particles at each end. `cost` is its steps or events."""

    start: float
    end: float
    before: Rows
    after: Rows
    cost: float


def chosen_intervals(sides: Sides) -> list[int]:
    """Some spread over the series, the first in which each event happens, and the first with a censored value."""
    edges, last = [sides.clock.start, *sides.times], min(len(sides.times), _MOST_INTERVALS) - 1
    eventful: dict[int, int] = {}
    for place in range(last + 1) if sides.resolved.moves or sides.resolved.assignments else ():
        for stretch in sides.clock.stretches(edges[place], edges[place + 1]):
            for event in stretch.events:
                eventful.setdefault(id(event), place)
    spread = np.rint(last * np.linspace(0, 1, _SPREAD_INTERVALS) ** 1.5).astype(int).tolist()
    censored = {
        int(np.argmin(np.isnan(column[: last + 1]))) for column in sides.system.dataset.censored.values()
    }
    return sorted(
        {*spread, *sorted(set(eventful.values()))[:_EVENT_INTERVALS], *sorted(censored)[:_EVENT_INTERVALS]}
    )


def scout(sides: Sides, places: list[int]) -> dict[int, Interval]:
    """Follow a few compiled paths to these intervals, for as long as any of them escapes `reject`."""
    edges, found = [sides.clock.start, *sides.times.tolist()], {}
    after = sides.interpreter.initial(SCOUTS)
    for place in range(max(places) + 1):
        start, end = edges[place], edges[place + 1]
        if not size_of(after):
            break
        before = _seen(sides, after, start) if place else after
        after = _hop(sides, before, start, end)
        if place not in places:
            continue
        cost = _SOLVER_COST if sides.skeleton and not sides.clock.is_map else (end - start) / sides.clock.step
        if sides.resolved.process.kind == "gillespie":
            ends = [sides.interpreter.scope(before, start), sides.interpreter.scope(after, end)]
            flow = max(np.max(sum(arrows.flows(s, sides.interpreter.paths)), initial=0) for s in ends)
            cost = cost * sides.clock.rates_vary + flow * (end - start) / 3  # an event is a cheap step
        found[place] = Interval(start, end, before, after, cost)
    return found


def affordable_end(sides: Sides, interval: Interval, most: int) -> float:
    if interval.cost <= most:
        return interval.end
    if sides.resolved.process.kind == "gillespie":
        return interval.start + (interval.end - interval.start) * most / interval.cost
    return interval.start + most * sides.clock.step


def _hop(sides: Sides, rows: Rows, start: float, end: float) -> Rows:
    if not sides.resolved.states:
        return rows
    rows = take(rows, np.arange(SCOUTS) % size_of(rows))
    try:
        named = sides.model.rprocess(sides.named(rows), start, end, seed=sides.seed())
    except ModelFault as fault:
        raise sides.one_sided(
            sides.part("transitions"), fault, lambda: sides.interpreter.advance(rows, start, end)
        ) from None
    after = {ALIVE: np.ones(SCOUTS)} | {row: named[compiled_name(row, rows)] for row in rows if row != ALIVE}
    after = take(after, ~np.isnan(named[sides.resolved.states[0].name]))
    _require_possible(sides, after, end)
    return after


def _require_possible(sides: Sides, rows: Rows, time: float) -> None:
    """Neither side can go on from a compartment that is negative or not whole."""
    for state in (state for state in sides.resolved.states if state.rule == "arrows"):
        for row in rows_of(state):
            if sides.skeleton:
                rows[row] = np.maximum(rows[row], 0)
            elif (odd := ~((rows[row] >= 0) & (rows[row] % 1 == 0))).any():
                text = f"The compiled code makes {row} {rows[row][odd][0]:.10g} by t = {time:.10g}."
                sides.evidence.part(sides.part("transitions")).problems[str(row)] = text
                raise Abandoned


def _seen(sides: Sides, rows: Rows, time: float) -> Rows:
    remembers = any(row.kind == "previous" for row in rows)
    return sides.interpreter.remember(rows, sides.interpreter.observe(rows, time)) if remembers else rows

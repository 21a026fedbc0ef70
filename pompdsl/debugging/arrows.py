"""How the interpreter moves individuals between compartments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pompdsl.debugging.scope import Row, Rows, Scope, rows_of
from pompdsl.language.distributions import NON_NEGATIVE
from pompdsl.language.model import Arrow, Move, ResolvedModel


@dataclass(frozen=True)
class Path:
    """One way from a row to a row. It has `scale` times the rate of the `number`th arrow, or move."""

    source: Row | None
    target: Row | None
    number: int
    cause: Arrow | Move
    scale: int = 1
    counts: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.source or 'none'} -> {self.target or 'none'}"


def label(cause: Arrow | Move) -> str:
    return f"{cause.source or 'none'} -> {cause.target or 'none'}"


def paths_of(model: ResolvedModel, causes: Sequence[Arrow | Move]) -> list[Path]:
    stages: dict[str | None, Sequence[Row | None]] = {state.name: rows_of(state) for state in model.states}
    stages[None] = [None]
    paths = []
    for number, cause in enumerate(causes):
        sources, entry = stages[cause.source], stages[cause.target][0]
        counts = tuple(count.name for count in model.counts if (cause.source, cause.target) in count.moves)
        if isinstance(cause, Arrow) and cause.staged:
            scale = len(sources)
            paths += [Path(sources[k], sources[k + 1], number, cause, scale) for k in range(scale - 1)]
            paths.append(Path(sources[-1], entry, number, cause, scale, counts))
        else:
            paths += [Path(source, entry, number, cause, 1, counts) for source in sources]
    return paths


def rates(scope: Scope) -> list[np.ndarray]:
    """Each arrow's rate for one individual, or in total for an inflow. It is 0 where the source is empty."""
    model, found = scope.setting.model, []
    sources = {state.name: state.symbol for state in model.states}
    for arrow in model.arrows:
        name, rate = label(arrow), scope.each(arrow.rate.expr)
        scope.tell("total rate" if arrow.total else "rate", name, rate, arrow.span)
        present = scope.each(sources[arrow.source]) if arrow.source else np.ones(scope.size)
        # The rate out of an empty compartment is never used, so it cannot be at fault.
        fine, what = NON_NEGATIVE.contains(rate) | (present == 0), f"the rate of `{name}`"
        scope.require(fine, rate, NON_NEGATIVE.words, what, arrow.rate.span, [arrow.rate])
        found.append(
            np.divide(rate, present if arrow.total else 1, out=np.zeros(scope.size), where=present > 0)
        )
    return found


def flows(scope: Scope, paths: Sequence[Path]) -> list[np.ndarray]:
    """How many take each path in a unit of time."""
    each = rates(scope)
    return [
        path.scale * each[path.number] * (scope.rows[path.source] if path.source else 1) for path in paths
    ]


def euler_moves(scope: Scope, paths: Sequence[Path]) -> list[np.ndarray]:
    """How many take each path in one Euler-multinomial step."""
    each = rates(scope)
    hazards = [path.scale * each[path.number] * scope.dt for path in paths]
    totals: dict[Row | None, Any] = {}
    for path, hazard in zip(paths, hazards, strict=True):
        totals[path.source] = totals.get(path.source, 0.0) + hazard
    chances = []
    for path, hazard in zip(paths, hazards, strict=True):
        total = totals[path.source]
        share = np.divide(hazard, total, out=np.zeros(scope.size), where=total > 0)
        chances.append(-np.expm1(-total) * share if path.source else hazard)
    return drawn_moves(scope, paths, chances)


def drawn_moves(scope: Scope, paths: Sequence[Path], chances: Sequence[np.ndarray]) -> list[np.ndarray]:
    """One multinomial draw for each source. An inflow's chance is its Poisson mean."""
    rng = scope.setting.rng
    moved: dict[int, np.ndarray] = {}
    for source in dict.fromkeys(path.source for path in paths):
        own = [k for k, path in enumerate(paths) if path.source == source]
        table = np.stack([chances[k] for k in own], axis=1)
        if source is None:
            drawn = rng.poisson(table)
        else:
            table = np.column_stack([table, np.maximum(1 - table.sum(axis=1), 0)])
            drawn = rng.multinomial(scope.rows[source].astype(np.int64), table / table.sum(axis=1)[:, None])
        moved |= {k: drawn[:, column].astype(float) for column, k in enumerate(own)}
    return [moved[k] for k in range(len(paths))]


def shift(rows: Rows, paths: Sequence[Path], amounts: Sequence[np.ndarray]) -> None:
    for path, amount in zip(paths, amounts, strict=True):
        if path.source:
            rows[path.source] = rows[path.source] - amount
        gaining = [path.target, *(Row(name) for name in path.counts)]
        for row in filter(None, gaining):
            rows[row] = rows[row] + amount

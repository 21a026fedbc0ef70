"""How the interpreter moves individuals between compartments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pompdsl.debugging.scope import Row, Rows, Scope, rows_of
from pompdsl.language.distributions import NON_NEGATIVE
from pompdsl.language.model import Arrow, Move, Reaction, ResolvedModel

Cause = Arrow | Move | Reaction


@dataclass(frozen=True)
class Path:
    """One way from a row to a row. It has `scale` times the rate of the `number`th cause.

    A reaction has `changes` in place of a source and a target.
    """

    source: Row | None
    target: Row | None
    number: int
    cause: Cause
    scale: int = 1
    counts: tuple[str, ...] = ()
    changes: tuple[tuple[Row, int], ...] = ()

    def __str__(self) -> str:
        if isinstance(self.cause, Reaction):
            return self.cause.label
        return f"{self.source or 'none'} -> {self.target or 'none'}"


def label(cause: Cause) -> str:
    if isinstance(cause, Reaction):
        return cause.label
    return f"{cause.source or 'none'} -> {cause.target or 'none'}"


def paths_of(model: ResolvedModel, causes: Sequence[Cause]) -> list[Path]:
    stages: dict[str | None, Sequence[Row | None]] = {state.name: rows_of(state) for state in model.states}
    stages[None] = [None]
    paths = []
    entries = {state.name: rows_of(state)[0] for state in model.states}
    for number, cause in enumerate(causes):
        if isinstance(cause, Reaction):
            counts = tuple(count.name for count in model.counts if cause.ends in count.reactions)
            ends = [(entries[name], -many) for name, many in cause.takes]
            ends += [(entries[name], many) for name, many in cause.gives]
            net = {row: sum(many for other, many in ends if other == row) for row, _ in ends}
            paths.append(Path(None, None, number, cause, 1, counts, tuple(net.items())))
            continue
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
    """Each arrow's rate for one individual, or in total for an inflow, and then each reaction's.

    It is 0 where there are too few to take.
    """
    model, found = scope.setting.model, []
    sources = {state.name: state.symbol for state in model.states}
    for arrow in model.arrows:
        present = scope.each(sources[arrow.source]) if arrow.source else np.ones(scope.size)
        rate = _rate(scope, arrow, present != 0)
        found.append(
            np.divide(rate, present if arrow.total else 1, out=np.zeros(scope.size), where=present > 0)
        )
    for reaction in model.reactions:
        possible = np.ones(scope.size, bool)
        for name, many in reaction.takes:
            present = scope.each(sources[name])
            possible &= present > 0 if model.process.kind == "ode" else present >= many
        found.append(np.where(possible, _rate(scope, reaction, possible), 0))
    return found


def _rate(scope: Scope, cause: Arrow | Reaction, used: np.ndarray) -> np.ndarray:
    """One that is not used, as out of an empty compartment, cannot be at fault."""
    name, rate = label(cause), scope.each(cause.rate.expr)
    scope.tell(
        "rate" if isinstance(cause, Arrow) and not cause.total else "total rate", name, rate, cause.span
    )
    fine = (rate >= 0) & (rate < np.inf) | ~used
    scope.require(fine, rate, NON_NEGATIVE.words, f"the rate of `{name}`", cause.rate.span, [cause.rate])
    return rate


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
    totals: dict[Row | None, np.ndarray] = {}
    for path, hazard in zip(paths, hazards, strict=True):
        totals[path.source] = totals.get(path.source, 0.0) + hazard
    chances = []
    for path, hazard in zip(paths, hazards, strict=True):
        total = totals[path.source]
        share = np.divide(hazard, total, out=np.zeros(scope.size), where=total > 0)
        chances.append(-np.expm1(-total) * share if path.source else hazard)
    return _capped(scope.rows, paths, drawn_moves(scope, paths, chances))


def _capped(rows: Rows, paths: Sequence[Path], moved: list[np.ndarray]) -> list[np.ndarray]:
    """Reactions come after the arrows, and each takes no more than is left. Arrivals do not count."""
    left = dict(rows)
    for k, path in enumerate(paths):
        losses = [(path.source, 1)] if path.source else [(row, -net) for row, net in path.changes if net < 0]
        for row, many in losses:
            moved[k] = np.minimum(moved[k], left[row] // many)
        left |= {row: left[row] - many * moved[k] for row, many in losses}
    return moved


def drawn_moves(scope: Scope, paths: Sequence[Path], chances: Sequence[np.ndarray]) -> list[np.ndarray]:
    """One multinomial draw for each source. An inflow's or a reaction's chance is its Poisson mean."""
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
        for row, net in path.changes:
            rows[row] = rows[row] + net * amount

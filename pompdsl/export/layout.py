"""What a script of a model needs in any language: its names, its clock, and who moves where."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy

from pompdsl.data.dataset import Dataset
from pompdsl.data.timetable import Planner
from pompdsl.errors import UsageError
from pompdsl.explain.network import Firing, Network, Transfer
from pompdsl.export.identifiers import Identifiers
from pompdsl.language import functions as f
from pompdsl.language.model import (
    Constant,
    Count,
    Formula,
    Joint,
    Observation,
    Parameter,
    ResolvedModel,
    State,
    as_declared,
)
from pompdsl.language.values import Values

Moved = list[tuple[sympy.Expr, Transfer | Firing]]  # how many went each way


class Layout:
    """`values` overrides constants and parameters."""

    def __init__(
        self, model: ResolvedModel, dataset: Dataset, values: Mapping[str, float], identifiers: Identifiers
    ) -> None:
        if not len(dataset.times):
            raise UsageError("The script needs data, and this model has none. Give it a table of data.")
        if not model.observations:
            raise UsageError("The script needs an observation, such as `cases ~ Poisson(rho*I)`.")
        self.model, self.dataset, self.numbers = model, dataset, Values(model, values)
        self.network, self.planner = Network(model), Planner(model)
        timetable = self.planner.plan(self.numbers, dataset)
        self.start, self.step = timetable.start, timetable.step
        self.is_skeleton = model.process.kind == "ode"
        self.jumps_singly = model.process.kind == "gillespie" and bool(model.arrows or model.reactions)
        self.claim = identifiers.claim
        plain_first = sorted(model.variables.values(), key=lambda each: not each.name.isidentifier())
        self.names: dict[sympy.Expr, str] = {each.symbol: self.claim(each.name) for each in plain_first}
        self.names |= {row: self.claim(row.name) for row in self.network.owner if row not in self.names}
        self.counts = as_declared(model.counts)
        self.rows = [*self.network.owner, *(count.symbol for count in self.counts)]
        self.restarting: list[Count | State] = [*self.counts, *(s for s in model.states if s.resets)]
        self.state_lags: dict[sympy.Symbol, int] = {}
        for term in sorted(model.memory_terms, key=sympy.default_sort_key):
            if isinstance(term, f.Lag):
                self.state_lags[term.args[0]] = max(self.state_lags.get(term.args[0], 0), int(term.args[1]))
        recalled = {term.args[0] for term in model.memory_terms if isinstance(term, f.Previous)}
        self.recalled = [each for each in as_declared(model.observations) if each.symbol in recalled]
        self.breaks = self._breaks()
        drifts = self.planner.time_dependence.drifts
        self.takes_equal_steps = not self.planner.is_continuous or (drifts and not self.planner.solves_ode)

    def _breaks(self) -> np.ndarray:
        """The times between observations at which a rate in continuous time jumps or bends."""
        times = self.dataset.times
        if not self.planner.is_continuous:
            return np.empty(0)
        found = self.planner.time_dependence.moments(
            self.numbers, self.dataset, self.start, times[-1], self.step
        )
        return np.setdiff1d(found[(found > self.start) & (found < times[-1])], times)

    def restarts_at(self, symbol: sympy.Expr) -> np.ndarray:
        """For each of the data's times, whether this count restarts after it."""
        count = self.model.variables[symbol]
        since_last = count.since_last if isinstance(count, Count) else None
        return np.isin(self.dataset.times, self.dataset.restart_times(since_last))

    def interval_of(self, symbol: sympy.Expr) -> float:
        times = self.dataset.times[self.restarts_at(symbol)]
        return float(
            np.median(np.diff(times if len(times) > 1 else [self.start, *times, self.start + 1][:2]))
        )

    def is_whole(self, state: State) -> bool:
        return state.rule == "arrows" and not self.is_skeleton

    def needs_rounding(self, state: State) -> bool:
        """True if the initial value may be whole only up to rounding error."""
        if not self.is_whole(state) or not isinstance(state.initial, Formula):
            return False
        return not (
            state.initial.expr.is_Integer or isinstance(state.initial.expr, f.Round | f.Floor | f.Ceil)
        )

    def initial_stages(self, state: State) -> dict[sympy.Symbol, sympy.Expr]:
        """Spread evenly, with the remainder in the earliest."""
        n, stages = state.stages, self.network.stages[state.name]
        if n == 1 or not self.is_whole(state):
            return dict.fromkeys(stages, state.symbol / n)
        # Unevaluated, because sympy would divide each term, and 1/3 + 2/3 may round down.
        shares = (sympy.Mul(state.symbol + n - 1 - k, sympy.Rational(1, n), evaluate=False) for k in range(n))
        return dict(zip(stages, map(f.Floor, shares), strict=True))

    def flow_of(self, way: Transfer | Firing) -> sympy.Expr:
        """The total rate in continuous time. What would leave an empty compartment is nothing, even 0/0."""
        if isinstance(way, Firing):
            return way.if_possible(way.flow, whole=not self.is_skeleton)
        is_harmless = way.source is None or all(
            isinstance(self.model.variables.get(each), Constant | Parameter) for each in way.rate.free_symbols
        )
        return way.flow if is_harmless else f.Choose(f.Less(0, way.source), way.flow, 0)

    def measured(self) -> list[Observation | Joint]:
        """The independent parts of the measurement model."""
        parts = (self.model.joint_of(each.name) or each for each in as_declared(self.model.observations))
        return list({id(part): part for part in parts}.values())


def by_source(transfers: Sequence[Transfer]) -> dict[sympy.Symbol | None, list[Transfer]]:
    competing: dict[sympy.Symbol | None, list[Transfer]] = {}
    for transfer in transfers:
        competing.setdefault(transfer.source, []).append(transfer)
    return competing


def net_changes(moved: Iterable[tuple[sympy.Expr, Transfer | Firing]]) -> dict[sympy.Symbol, sympy.Expr]:
    terms: dict[sympy.Symbol, list[sympy.Expr]] = {}
    for amount, way in moved:
        for row, change in way.changes.items():
            terms.setdefault(row, []).append(change * amount)
    return {row: sympy.Add(*parts) for row, parts in terms.items()}


def most_firings(firing: Firing, moved: Moved) -> sympy.Expr | None:
    """How often a reaction can take from what the earlier moves of a step have left. None is no limit."""
    most = None
    for row, change in firing.changes.items():
        if change < 0:
            left = row + sympy.Add(*(min(way.changes.get(row, 0), 0) * amount for amount, way in moved))
            times = sympy.Mul(left, sympy.Rational(-1, change), evaluate=False)
            limit = left if change == -1 else f.Floor(times)
            most = limit if most is None else f.Min(most, limit)
    return most

"""States that the process can reach, found by moving individuals at random along its arrows.

Moves keep every conserved total. Births only replace deaths where there are both, since how far such a
population can grow is not known before it runs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

import numpy as np
import sympy

from pompdsl.checks.analysis.groups import joined_groups
from pompdsl.checks.analysis.intervals import Intervals
from pompdsl.checks.analysis.situations import Moment, Numbers, Scenarios, Unknown, generator
from pompdsl.language.model import Arrow, Count, Draw, Move, Reaction, State

Key = TypeVar("Key")

_ROUNDS = 3


class Reachable:
    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios, self._subject = scenarios, scenarios.subject
        self._groups = joined_groups(self._subject.model)
        self._assigned = {event.state for event in self._subject.model.assignments}

    @cached_property
    def initial(self) -> Moment:
        return Moment(self._scenarios, self._scenarios.start, self._initial_value)

    def at(self, time: Numbers) -> Moment:
        return Moment(self._scenarios, time, self._later_value)

    def _initial_value(self, symbol: sympy.Symbol, moment: Moment) -> Numbers:
        state = self._subject.model.variables[symbol]
        if not isinstance(state, State):
            raise Unknown
        initial = state.initial
        return moment.outcome(initial, state.name) if isinstance(initial, Draw) else moment.of(initial.expr)

    def _later_value(self, symbol: sympy.Symbol, moment: Moment) -> Numbers:
        variable = self._subject.model.variables[symbol]
        if isinstance(variable, Count):
            return sum(_known(self._walk[1], ends) for ends in (*variable.moves, *variable.reactions))
        if not isinstance(variable, State):
            raise Unknown
        if variable.rule == "arrows":
            return _known(self._walk[0], variable.name)
        is_count = isinstance(variable.update, Draw) and variable.update.distribution.support.whole
        is_idle = variable.rule == "constant" and not variable.resets
        if variable.name not in self._assigned and (is_idle or (is_count and not self._subject.is_skeleton)):
            return self.initial.of(symbol)
        raise Unknown

    def _starting_sizes(self) -> dict[str, Numbers]:
        """NaN where an initial value is negative. A group with an unknown one is left out."""
        sizes, unknown = {}, set()
        for name, state in self._subject.compartments.items():
            try:
                value = self.initial.of(state.symbol)
                sizes[name] = np.where(
                    value >= 0, value if self._subject.is_skeleton else np.rint(value), np.nan
                )
            except Unknown:
                unknown.add(self._groups[name])
        return {name: size for name, size in sizes.items() if self._groups[name] not in unknown}

    @cached_property
    def _walk(self) -> tuple[dict[str, Numbers], dict[Hashable, Numbers]]:
        """The size of each compartment, and how many took each route in the last round."""
        subject, scenarios = self._subject, self._scenarios
        sizes = self._starting_sizes()
        flows = [flow for flow in subject.flows if (flow.source or flow.target) in sizes]
        totals: dict[str, Numbers] = defaultdict(float)
        for name, size in sizes.items():
            totals[self._groups[name]] += size
        mortal = {self._groups[flow.source] for flow in flows if flow.source and not flow.target}
        for group, total in totals.items():
            sizes[f"outside {group}"] = np.where(total > 0, 0.0, 10.0) if group in mortal else 10 * total + 10
        random = generator("walk")
        moved: dict[Hashable, Numbers] = {}
        for _ in range(_ROUNDS):
            moved = defaultdict(float)
            for flow in flows:
                subject.budget.spend(4)
                outside = f"outside {self._groups[flow.source or flow.target or '']}"
                source, target = flow.source or outside, flow.target or outside
                # Often nobody moves, or everybody; a smooth flow never quite does either.
                share = random.uniform(-0.4, 1.3, scenarios.size)
                if subject.is_skeleton:
                    amount = sizes[source] * np.clip(share, 0.01, 0.99)
                else:
                    amount = np.rint(sizes[source] * np.clip(share, 0, 1))
                amount = np.where(scenarios.boldness > 0, amount, 0.0)
                after = {source: sizes[source] - amount, target: sizes[target] + amount}
                amount = np.where(self._overshoots(flow, sizes, after), 0.0, amount)
                sizes[source], sizes[target] = sizes[source] - amount, sizes[target] + amount
                moved[flow.source, flow.target] += amount
            for reaction in subject.model.reactions:
                if all(name in sizes for name, _ in (*reaction.takes, *reaction.gives)):
                    moved[reaction.ends] += self._react(
                        reaction, sizes, random.uniform(-0.4, 1.3, scenarios.size)
                    )
        return sizes, moved

    def _react(self, reaction: Reaction, sizes: dict[str, Numbers], share: np.ndarray) -> np.ndarray:
        """Fires it for that share of what there is, unless its rate may stop it first."""
        subject = self._subject
        subject.budget.spend(4)
        if Intervals(subject).of(reaction.rate.expr)[0] < 0:
            return np.zeros(len(share))
        enough = [sizes[name] / number for name, number in reaction.takes]
        room = np.min(np.broadcast_arrays(*enough), axis=0) if enough else 10.0
        smooth, whole = room * np.clip(share, 0.01, 0.99), np.floor(room * np.clip(share, 0, 1))
        firings = smooth if subject.is_skeleton else whole
        firings = np.where(self._scenarios.boldness > 0, firings, 0.0)
        for name, change in reaction.changes.items():
            sizes[name] = sizes[name] + change * firings
        return firings

    @cached_property
    def _self_limiting(self) -> set[Arrow]:
        subject, intervals = self._subject, Intervals(self._subject)
        if subject.model.process.kind not in ("ode", "gillespie"):
            return set()
        return {
            arrow
            for arrow in subject.model.arrows
            if intervals.of(arrow.rate.expr)[0] < 0
            and any(symbol.name in (arrow.source, arrow.target) for symbol in subject.leaves(arrow.rate.expr))
        }

    def _overshoots(
        self, flow: Arrow | Move, sizes: dict[str, Numbers], after: dict[str, Numbers]
    ) -> Numbers:
        """In continuous time a flow stops as its own rate reaches 0, as logistic growth does at capacity."""
        if isinstance(flow, Arrow) and flow in self._self_limiting:

            def size_of(symbol: sympy.Symbol, moment: Moment) -> Numbers:
                return after[symbol.name] if symbol.name in after else _known(sizes, symbol.name)

            with suppress(Unknown):
                return Moment(self._scenarios, self._scenarios.process_times, size_of).of(flow.rate.expr) <= 0
        return False


def _known(values: Mapping[Key, Numbers], key: Key) -> Numbers:
    if key not in values:
        raise Unknown
    return values[key]

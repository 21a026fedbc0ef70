"""Which compartments are infected, and what the population is when none is."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy

from pompdsl.errors import UsageError
from pompdsl.explain.network import Network, Transfer, implied_transfers, mean_of, transfers_in
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import closest, printable
from pompdsl.language.model import Noise, ResolvedModel, State
from pompdsl.language.values import Reader, Values

Links = dict[sympy.Symbol, set[sympy.Symbol]]
NAME_THEM = "Name the infected compartments, as in `--infected E,I`."


class Unclear(Exception):
    """R0 cannot be given. The message says why."""


class _Point(Values):
    """Values with each noise at its mean, and each state that is not given at its initial value."""

    def __init__(self, system: System, given: Mapping[str, float]) -> None:
        super().__init__(system.model, given, system.read)
        self._system = system

    def __missing__(self, symbol: sympy.Expr) -> float | np.ndarray:
        network, variable = self._system.network, self._system.model.variables.get(symbol)
        if isinstance(variable, Noise):
            value = self.of(mean_of(variable.draw))
        elif symbol in network.sums and network.stages[symbol.name][0] in self:
            value = self.of(network.sums[symbol])
        elif isinstance(variable, State):
            value = self.of(initial_value(variable))
        else:
            return super().__missing__(symbol)
        self[symbol] = value
        return value


def initial_value(state: State) -> sympy.Expr:
    return mean_of(state.initial).replace(f.Round, lambda inner: inner)


def reach(
    start: Iterable[sympy.Symbol], links: Links, stop: Iterable[sympy.Symbol] = ()
) -> set[sympy.Symbol]:
    """All that the links lead to, the start included. Nothing in `stop` is passed through."""
    found, ends = set(start), set(stop)
    waiting = list(found)
    while waiting:
        for following in links.get(waiting.pop(), set()) - found:
            found.add(following)
            waiting += [] if following in ends else [following]
    return found


def links_of(pairs: Iterable[tuple[sympy.Symbol | None, sympy.Symbol | None]]) -> Links:
    links: Links = {}
    for first, second in pairs:
        if first and second:
            links.setdefault(first, set()).add(second)
    return links


class System:
    """The deterministic skeleton at one moment. `given` has the time, the step, covariates and parameters."""

    def __init__(self, model: ResolvedModel, given: Mapping[str, float], read: Reader) -> None:
        self.model, self.given, self.network, self.read = model, dict(given), Network(model), read
        self.rows = [
            row for row, state in self.network.owner.items() if state.rule in ("arrows", "derivative")
        ]
        self.place = {row: place for place, row in enumerate(self.rows)}
        self.transfers = self.network.transfers + implied_transfers(model)
        if self.network.firings:
            # In `S + V -> I`, it is the plentiful one that becomes infected, and the other is used up.
            point = self.point()
            plentiful = sorted(self.rows, key=lambda row: -point[self.network.owner[row].symbol])
            self.transfers += [
                x for firing in self.network.firings for x in transfers_in(firing, plentiful, self.rows)
            ]
        self.changes = np.zeros((len(self.rows), len(self.transfers)))
        for column, transfer in enumerate(self.transfers):
            for end, sign in ((transfer.source, -1), (transfer.target, 1)):
                if end:
                    self.changes[self.place[end], column] += sign
        noises = [mean_of(noise.draw) for noise in model.noises]
        self.inputs = frozenset().union(*(model.inputs(transfer.flow) for transfer in self.transfers))
        if any(noise.symbol in self.inputs for noise in model.noises):
            self.inputs = self.inputs.union(*map(model.inputs, noises))

    def point(self, sizes: np.ndarray | None = None) -> Values:
        """`sizes` has a row for each compartment. Without it, they are at their initial values."""
        point = _Point(self, self.given)
        point.update({count.symbol: 0.0 for count in self.model.counts})
        if sizes is not None:
            point.update(zip(self.rows, sizes, strict=True))
        return point

    def flows(self, sizes: np.ndarray, transfers: Sequence[Transfer] | None = None) -> np.ndarray:
        point, shape = self.point(sizes), sizes.shape[1:]
        return np.array([np.broadcast_to(point.of(each.flow), shape) for each in transfers or self.transfers])

    def names(self, rows: Iterable[sympy.Symbol]) -> list[str]:
        return list(
            dict.fromkeys(self.network.owner[row].name for row in sorted(rows, key=self.place.__getitem__))
        )

    def describe(self, transfer: Transfer) -> str:
        ends = [self.network.owner[end].name if end else "none" for end in (transfer.source, transfer.target)]
        return f"{' -> '.join(ends)} (line {transfer.span.line})"


def named_states(model: ResolvedModel, names: Sequence[str]) -> list[State]:
    """A family's name stands for all its members."""
    compartments = [state for state in model.states if state.rule in ("arrows", "derivative")]
    known, found = {name for state in compartments for name in (state.name, state.family)}, []
    for given in names:
        name = given if given in known else given.strip(" `").replace(", ", ",")
        if name not in known:
            meant = closest(name, known)
            hint = f" Did you mean `{meant}`?" if meant else ""
            raise UsageError(printable(f"`{name}` is not a compartment, so it cannot be infected.{hint}"))
        found += [state for state in compartments if name in (state.name, state.family)]
    return found


def infer_infected(system: System) -> set[sympy.Symbol]:
    """Those that an infection leads to, and that lead on to being infectious with no further contact.

    An infection is a flow that grows with a compartment other than its source.
    """
    rows, owner = system.rows, system.network.owner
    base = np.linspace(0.5, 0.9, len(rows))[:, None]
    flows = system.flows(np.hstack([base, base + 1e-3 * np.eye(len(rows))]))
    grows = flows[:, 1:] - flows[:, :1] > 1e-12 * np.abs(flows[:, :1])
    contacts, steps = [], []
    for transfer, growth in zip(system.transfers, grows, strict=True):
        source, target = transfer.source, transfer.target
        drivers = {
            rows[k] for k in np.flatnonzero(growth) if not source or owner[rows[k]] is not owner[source]
        }
        if source and target and drivers:
            contacts.append((source, target, drivers))
        elif source:
            steps.append((source, target))
        else:
            steps += [(driver, target) for driver in drivers]  # births, or shedding into a reservoir
    if not contacts:
        raise Unclear(
            f"No flow looks like infection, with a rate that grows with another compartment. {NAME_THEM}"
        )
    infectious = set().union(*(drivers for _, _, drivers in contacts))
    leading = reach(infectious, links_of((target, source) for source, target in steps))
    infected = leading & reach((target for _, target, _ in contacts if target in leading), links_of(steps))
    if not any(source not in infected and target in infected for source, target, _ in contacts):
        raise Unclear(f"The infected compartments cannot be told from the others. {NAME_THEM}")
    return infected


def all_susceptible(
    system: System, infected: set[sympy.Symbol], infections: Sequence[Transfer]
) -> dict[sympy.Symbol, sympy.Expr]:
    """The initial population, with the infected and the recovered back where they were before infection."""
    owner, point = system.network.owner, system.point()
    sizes = {row: initial_value(owner[row]) / owner[row].stages for row in system.rows}
    susceptible = {transfer.source for transfer in infections if transfer.source}
    forward = links_of((each.source, each.target) for each in system.transfers)
    backward = links_of((each.target, each.source) for each in system.transfers)
    result = dict(sizes)
    for row in reach(infected, forward, susceptible) - susceptible:
        result[row] = sympy.S.Zero
        origins = sorted(reach([row], backward, susceptible) & susceptible, key=system.place.__getitem__)
        if sizes[row] == 0 or not origins:
            continue
        origins = [each for each in origins if owner[each].labels == owner[row].labels] or origins
        origins = [each for each in origins if point.of(sizes[each]) > 0] or origins
        total = sympy.Add(*(sizes[each] for each in origins))
        if len(origins) > 1 and not point.of(total) > 0:
            raise Unclear(
                f"The disease-free state cannot be inferred: those who start in {owner[row].name} "
                f"could have come from any of {', '.join(system.names(origins))}."
            )
        for origin in origins:
            result[origin] += sizes[row] * (sizes[origin] / total if len(origins) > 1 else 1)
    return result


def settle(system: System, start: np.ndarray, moving: list[int]) -> np.ndarray | None:
    """Where the compartments in `moving` come to rest, by implicit Euler steps of growing length."""
    sizes, changes, length = start.copy(), system.changes[moving], 0.0
    for _ in range(60):
        nudge = 1e-4 * (np.abs(sizes).max() or 1.0)
        trials = np.repeat(sizes[:, None], len(moving) + 1, axis=1)
        trials[moving, np.arange(1, len(moving) + 1)] += nudge
        flows = system.flows(trials)
        if not np.isfinite(flows).all():
            return None
        slopes = changes @ flows
        if np.abs(slopes[:, 0]).sum() <= 1e-11 * np.abs(flows[:, 0]).sum():
            return sizes
        jacobian = (slopes[:, 1:] - slopes[:, :1]) / nudge
        length = 2 * length or 0.3 / (np.abs(jacobian).max() or math.inf)
        try:
            sizes[moving] += np.linalg.solve(np.eye(len(moving)) - length * jacobian, length * slopes[:, 0])
        except np.linalg.LinAlgError:
            return None
    return None

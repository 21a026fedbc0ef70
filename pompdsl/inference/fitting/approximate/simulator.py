"""Data sets simulated at the data's times and with their gaps, and the probes of each."""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy

from pompdsl.codegen.compiled import kernel
from pompdsl.engine.faults import explain
from pompdsl.engine.run import Run, Workspace, aligned
from pompdsl.inference.fitting.approximate import summaries
from pompdsl.inference.fitting.approximate.default_probes import default_probes
from pompdsl.kernels.layout import ALIVE, BLOCK, address_of
from pompdsl.language.closures import closure
from pompdsl.language.columns import Change
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.fingerprint import meaning
from pompdsl.language.functions import TIME
from pompdsl.language.probes import Summary
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.runs.runner import Control

Series = Mapping[str, np.ndarray]  # by observation: times by data sets
_NUMBERS_AT_ONCE = 1 << 16  # in one series, so that the probes are worked out within the cache


def probes_of(system: System) -> dict[str, sympy.Expr]:
    return {probe.name: probe.value for probe in system.resolved.probes} or default_probes(system)


_meaning = lru_cache(maxsize=16)(meaning)


def probes_key(subject: System | Panel) -> str:
    """For a task to carry, since the store's own key leaves the `probe` statements out."""
    return _meaning(subject.resolved.probes)


def _depth_of_change(node: sympy.Expr) -> int:
    inner = (0 if isinstance(part, Summary) else _depth_of_change(part) for part in node.args)
    return max(inner, default=0) + isinstance(node, Change)


@lru_cache(maxsize=1 << 12)
def _anatomy(node: Summary) -> tuple[frozenset[str], int, list[float]]:
    """The names that it reads, the rows that `change` uses up, and its settings. sympy is slow to say."""
    names = frozenset(symbol.name for symbol in node.free_symbols)
    return names, _depth_of_change(node), [float(number) for number in node.args[node.series :]]


def _merged(least: np.ndarray, most: np.ndarray) -> list[list[float]]:
    """The ranges of the censored counts, with those that overlap joined."""
    ranges: list[list[float]] = []
    for low, high in np.unique(np.column_stack([least, most])[most >= least], axis=0).tolist():
        if ranges and low <= ranges[-1][1]:
            ranges[-1][1] = max(ranges[-1][1], high)
        else:
            ranges.append([low, high])
    return ranges


class _Moments(dict[sympy.Expr, np.ndarray]):
    """The values of expressions at some of the times."""

    def __init__(self, batch: _Batch, rows: np.ndarray | slice) -> None:
        self._batch, self._rows = weakref.proxy(batch), rows  # a cycle would keep the arrays alive
        self[TIME] = batch.simulator.system.dataset.times[rows, None]

    def __missing__(self, node: sympy.Expr) -> np.ndarray:
        if isinstance(node, Change):
            series = self[node.args[0]]
            self[node] = np.diff(series, axis=0, prepend=series[:1])
        elif node.is_Symbol and node.name in self._batch.series:
            self[node] = self._batch.series[node.name][self._rows]
        else:
            self[node] = (
                self._batch[node] if node.is_Symbol or isinstance(node, Summary) else closure(node)(self)
            )
        return self[node]


class _Batch(dict[sympy.Expr, np.ndarray]):
    """The constants, and the summaries of some data sets. A summary skips the times that it has no data for."""

    def __init__(self, simulator: Simulator, series: Series) -> None:
        super().__init__(simulator.constants)
        self.simulator, self.series = simulator, series
        self._moments: dict[frozenset[str], _Moments] = {}
        self._known: dict[tuple[object, ...], summaries.Track] = {}
        self._several: dict[tuple[object, ...], np.ndarray] = {}

    def _tracks(self, node: Summary) -> list[summaries.Track]:
        read, skipped, _ = _anatomy(node)
        names, seen = read.intersection(self.series), self.simulator.seen
        if names not in self._moments:
            rows = np.all([seen[name] for name in names], axis=0)
            self._moments[names] = _Moments(self, slice(None) if rows.all() else rows)
        known, keys = self._moments[names], [(part, names, skipped) for part in node.args[: node.series]]
        for key in keys:
            if key not in self._known:
                self._known[key] = summaries.Track(known[TIME][skipped:, 0], known[key[0]][skipped:])
        return [self._known[key] for key in keys]

    def __missing__(self, node: sympy.Expr) -> np.ndarray:
        assert isinstance(node, Summary)
        tracks, numbers = self._tracks(node), _anatomy(node)[2]
        if not len(tracks[0].times):
            found = np.full(1, np.nan)
        elif not node.several:
            found = summaries.SINGLE[node.word](*tracks, *numbers)
        else:
            which, *terms = map(int, numbers)
            if (key := (tracks[0], *terms)) not in self._several:
                self._several[key] = (
                    summaries.autoregression(tracks[0], terms[: len(terms) // 2], terms[len(terms) // 2 :])
                    if terms
                    else summaries.marginal(tracks[0], self.simulator.data._tracks(node)[0])
                )
            found = self._several[key][which]
        self[node] = found
        return found


class Simulator:
    """`values` gives the probes their constants. A count in a range that the data censor stands at its least.

    A data set that meets `reject` or a fault is all NaN, and `fault` keeps the first of those.
    """

    def __init__(
        self, system: System, values: dict[str, float], control: Control, names: Sequence[str] | None = None
    ) -> None:
        self.system, self._control, data, every = system, control, system.dataset, probes_of(system)
        self.probes = {name: every[name] for name in (every if names is None else names)}
        self.constants = {each.symbol: np.asarray(values[each.name]) for each in system.resolved.constants}
        self.seen = {name: ~np.isnan(column) for name, column in data.observations.items()}
        self._ranges = {name: _merged(data.observations[name], most) for name, most in data.censored.items()}
        self.fault: ModelError | None = None
        columns = {name: column[:, None] for name, column in data.observations.items()}
        self.data = _Batch(self, self._coarsened(columns))

    def _coarsened(self, series: Series) -> Series:
        """Whether a count is censored depends on its value, so leaving those times out would bias every probe."""
        series = dict(series)
        for name, ranges in self._ranges.items():
            for least, most in ranges:
                series[name] = np.where((series[name] >= least) & (series[name] <= most), least, series[name])
        return series

    @cached_property
    def observed(self) -> np.ndarray:
        return np.asarray(self._probe(self.data, 1)[0])

    def _probe(self, batch: _Batch, count: int) -> np.ndarray:
        table = np.empty((len(self.probes), count))
        with np.errstate(all="ignore"):
            for row, value in zip(table, self.probes.values(), strict=True):
                row[:] = closure(value)(batch)
        return table.T

    def simulate(
        self, values: dict[str, float], count: int, seed: int, table: Mapping[str, np.ndarray] | None = None
    ) -> Series:
        """`table` gives each data set parameters of its own."""
        system, names = self.system, [each.name for each in self.system.resolved.observations]
        series = np.empty((len(names), len(system.dataset.times), count))
        try:
            run = Run(
                system.compiled, values, needs=("rmeasure",), varying=bool(table), stop=self._control.stop
            )
        except ModelError as fault:
            self.fault = self.fault or fault
            return dict(zip(names, np.full_like(series, np.nan), strict=True))
        run.plan.keeps_gaps = True
        workspace, random = Workspace(run), np.random.default_rng(seed)
        out, addresses = (
            aligned(series.shape[1], 1 + len(names), BLOCK),
            (run.plan.address, workspace.address),
        )
        for first in range(0, count, BLOCK):
            size = min(BLOCK, count - first)
            workspace.seed(random)
            workspace.set_parameters(table or {}, slice(first, first + size))
            kernel("paths.initialise", "iii")(*addresses, size)
            kernel("paths.simulate_paths", "iiii")(*addresses, address_of(out), 1)
            run.check_stop()
            out[:, 1:, out[-1, 0] != ALIVE] = np.nan
            series[..., first : first + size] = out[:, 1:, :size].swapaxes(0, 1)
        if workspace.faults and not self.fault:
            self.fault = explain(run, workspace)
        return self._coarsened(dict(zip(names, series, strict=True)))

    def probes_in(self, series: Series) -> np.ndarray:
        """Data sets by probes."""
        lost = np.all([np.isnan(each[self.seen[name].argmax()]) for name, each in series.items()], axis=0)
        table = self._probe(_Batch(self, self._coarsened(series)), len(lost))
        table[lost] = np.nan
        return table

    def simulate_probes(
        self, values: dict[str, float], count: int, seed: int, table: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """Data sets by probes."""
        size = BLOCK * -(-_NUMBERS_AT_ONCE // (BLOCK * len(self.system.dataset.times)))
        parts = []
        for first in range(0, count, size):
            own = {name: column[first : first + size] for name, column in (table or {}).items()}
            series = self.simulate(values, min(size, count - first), seed + first, own)
            parts.append(self.probes_in(series))
        return np.concatenate(parts)

    def grains(self) -> np.ndarray:
        """The variance that rounding gives each probe that is coarse: a normal density needs at least that."""
        times, grains = self.system.dataset.times, np.zeros(len(self.probes))
        for k, value in enumerate(self.probes.values()):
            if isinstance(value, Summary) and value.word in ("peak_time", "zeros") and len(times) > 1:
                grains[k] = 1 / len(times) if value.word == "zeros" else np.median(np.diff(times))
        return grains**2 / 12

"""The extended Kalman filter, in square-root form, at several points side by side.

The rules are linearised by central differences along each column of the root and each shock, so no step size
has to suit the states' units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cache, partial
from statistics import NormalDist

import numpy as np
import sympy

from pompdsl.data.time_axis import TimeAxis
from pompdsl.data.timetable import as_decimals
from pompdsl.engine.restarts import restart_table
from pompdsl.errors import PompError, UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.filtering.gaussian_rules import Entries, Moment, Rules, Shock
from pompdsl.inference.filtering.kalman import exact_scales, kalman_task
from pompdsl.kernels.layout import KEEP, REMEMBER
from pompdsl.language import functions as f
from pompdsl.language.model import Count, State
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import System
from pompdsl.runs.runner import Control, Outcome, Task

APPROXIMATION = (
    "The extended Kalman filter takes the states to be Gaussian and the rules to be linear near their mean, and "
    "each observation by its mean and variance. That is poor where counts are small or the dynamics are strongly "
    "nonlinear."
)
_NUDGE = 1e-4  # standard deviations
_LEAST_COUNT_VARIANCE = 1 / (2 * math.pi)  # with less, a count's probability could pass 1

Rule = Callable[[Entries, Shock], Sequence[np.ndarray]]


def ekf_standing(subject: System | Panel, values: dict[str, float]) -> tuple[bool, str, list[str]]:
    """Whether it is exact for this model, words for that, and warnings. What it cannot take is refused."""
    if isinstance(subject, Panel):
        system, values = subject.unit(subject.labels[0]), subject.unit_values(values, subject.labels[0])
    else:
        system = subject
    model = subject.resolved
    if system.is_deterministic or exact_scales(system, values) is not None:
        why = (
            "nothing in the process is random"
            if system.is_deterministic
            else "the model is linear and Gaussian"
        )
        return True, f"Nothing is approximated: {why}, so this is the likelihood itself.", []
    censored = (largest for data in datasets_of(subject) for largest in data.censored.values())
    if model.joints or any(np.isfinite(largest).any() for largest in censored):
        what = (
            f"`{model.joints[0].members[0]}` shares out a total"
            if model.joints
            else "some counts are censored"
        )
        raise UsageError(f"The extended Kalman filter cannot be used, since {what}. Use the particle filter.")
    found = ["The extended Kalman filter takes no notice of `reject`."] * bool(model.rejections)
    rules = Rules(system, values, {})
    blind = [
        f"`{each.name}`"
        for each in model.observations
        if not rules.is_hidden(each.draw.mean) and any(map(rules.is_hidden, each.draw.exprs.values()))
    ]
    if blind:
        found.append(
            f"The hidden state reaches only the spread of {listing(blind)}, not the mean, so the extended Kalman "
            "filter learns nothing from it. Use the particle filter."
        )
    return False, APPROXIMATION, found


class ExtendedFilter:
    """`mean` is points by entries. `root` adds an axis, and times its transpose is the covariance."""

    def __init__(
        self,
        system: System,
        values: dict[str, float],
        table: Mapping[str, np.ndarray],
        logged: frozenset[str],
    ) -> None:
        """The `logged` states are held as their logarithms."""
        self._rules = rules = Rules(system, values, table)
        self._places = {key: place for place, key in enumerate(rules.keys)}
        self._logged = np.array([next(iter(key.free_symbols)).name in logged for key in rules.keys], np.bool_)
        self._floored = [self._places[key] for key in rules.compartments]
        self._shocks: dict[Hashable, dict[Hashable, int]] = {}
        self._points = max(map(len, table.values()), default=1)
        self.mean, self.root = (
            np.ones((self._points, len(rules.keys))),
            np.zeros((self._points, len(rules.keys), 0)),
        )

    def _linearised(
        self, kind: Hashable, rule: Rule, *, moves: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and a root of what the rule gives. Rules of one `kind` have the same shocks."""
        if kind not in self._shocks:
            met = self._shocks[kind] = {}
            rule(
                self._entries(self.mean[..., None]), lambda name: np.zeros(1) * met.setdefault(name, len(met))
            )
        shocks, known = self._shocks[kind], self.root.shape[-1]
        width = known + len(shocks)
        pattern = _pattern(width)
        entries = self._entries(self.mean[..., None] + self.root @ pattern[:known])
        results = rule(entries, lambda name: pattern[known + shocks[name]])
        table = np.empty((self._points, len(results), 1 + 2 * width))
        for place, result in enumerate(results):
            table[:, place] = np.log(result) if moves and self._logged[place] else result
        return table[..., 0], (table[..., 1 : 1 + width] - table[..., 1 + width :]) / (2 * _NUDGE)

    def _entries(self, table: np.ndarray) -> Entries:
        rows = zip(self._places, table.swapaxes(0, 1), self._logged, strict=True)
        return {key: np.exp(row) if logged else row for key, row, logged in rows}

    def _move(self, kind: Hashable, rule: Callable[[Entries, Shock], Entries]) -> None:
        self.mean, self.root = self._linearised(kind, lambda *given: list(rule(*given).values()), moves=True)
        if self.root.shape[2] > self.root.shape[1]:
            self.root = np.swapaxes(np.linalg.qr(self.root.mT, mode="r"), 1, 2)

    def _restart(self, variables: Sequence[State | Count], actions: np.ndarray) -> None:
        for variable, action in zip(variables, actions, strict=True):
            depth = self._rules.model.count_lags.get(variable.symbol, 0) if action == REMEMBER else 0
            chain = [self._places[f.count_ago(variable.symbol, back)] for back in range(depth + 1)]
            for array in (self.mean, self.root) if action != KEEP else ():
                array[:, chain[1:]], array[:, chain[0]] = array[:, chain[:-1]], 0.0

    def _cross(self, stretch: int, row: int) -> None:
        rules, table = self._rules, self._rules.timetable
        if table.event_rows[stretch] >= 0:
            due = table.active[table.event_rows[stretch]].tobytes()
            self._move(due, partial(rules.events, stretch=stretch, row=row))
        (begin, end), count, dt = table.edges[stretch : stretch + 2], table.steps[stretch], table.dt[stretch]
        if rules.planner.is_continuous and count:
            count = math.ceil((end - begin) / table.step - 1e-9)
            dt = (end - begin) / count
        taken = np.arange(count)
        for time in as_decimals((begin * (count - taken) + end * taken) / max(count, 1)):
            self._move("step", partial(rules.step, time=time, dt=dt, row=row))

    def predictions(self, control: Control) -> Iterator[int]:
        """Move to each row of the data in turn. The caller may `observe` it."""
        rules, table, model = self._rules, self._rules.timetable, self._rules.model
        zeroed: list[State | Count] = [*(state for state in model.states if state.resets), *model.counts]
        openings = np.append(table.start, table.times[:-1])
        actions = (
            restart_table(zeroed, rules.data, openings, True) if zeroed else np.empty((len(openings), 0))
        )
        self._move("start", lambda _, shock: rules.initial(shock))
        for row in range(len(table.times)):
            self._restart(zeroed, actions[row])
            for stretch in range(*table.first_stretch[row : row + 2]):
                self._cross(stretch, row)
            if control.stop[0]:
                raise KeyboardInterrupt
            yield row

    def _at(self, row: int, entries: Entries, shock: Shock) -> Moment:
        table = self._rules.timetable
        return Moment(self._rules, entries, shock, table.times[row], table.step, row)

    def observe(self, row: int) -> np.ndarray:
        """Take in that row, by Potter's updates, and give its log density at each point."""
        rules, total = self._rules, np.zeros(self._points)
        seen = [
            each for each in rules.model.observations if not np.isnan(rules.data.observations[each.name][row])
        ]

        def predicted(entries: Entries, shock: Shock) -> list[np.ndarray]:
            now = self._at(row, entries, shock)
            return [part for each in seen for part in now.moments(each.draw)]

        moments, slopes = self._linearised("observe", predicted)
        mean, root = np.hstack([moments[:, ::2], self.mean]), np.hstack([slopes[:, ::2], self.root])
        for k, observation in enumerate(seen):
            value, jacobian = rules.data.observations[observation.name][row], 0.0
            if observation.draw.name == "LogNormal":
                value = jacobian = math.log(value)
            reach, explained = root[:, k], (root[:, k] ** 2).sum(axis=1)
            variance = explained + np.maximum(moments[:, 2 * k + 1], 0.0)
            if observation.draw.distribution.support.whole:
                variance = np.maximum(variance, _LEAST_COUNT_VARIANCE)
            surprise, gain = value - mean[:, k], (root @ reach[..., None])[..., 0] / variance[:, None]
            density = -0.5 * (np.log(2 * math.pi * variance) + surprise**2 / variance) - jacobian
            if observation.tolerance:
                density = np.logaddexp(
                    density, np.log(rules.function(observation.tolerance.expr)(rules.given))
                )
            shrinking = 1 + np.sqrt(np.maximum(1 - explained / variance, 0.0))
            root = root - gain[..., None] * (reach / shrinking[:, None])[:, None]
            mean, total = mean + gain * surprise[:, None], total + density
        self.mean, self.root = mean[:, len(seen) :], root[:, len(seen) :]
        self.mean[:, self._floored] = np.maximum(self.mean[:, self._floored], 0.0)
        return total

    def summary(self, names: Sequence[str], levels: Sequence[float], row: int) -> np.ndarray:
        """At the first point, for each state or count: the mean and then the quantiles."""

        def wanted(entries: Entries, shock: Shock) -> list[np.ndarray]:
            now = self._at(row, entries, shock)
            return [entries.get(symbol, now[symbol]) for symbol in map(sympy.Symbol, names)]

        mean, root = self._linearised("summary", wanted)
        scores = np.array([0.0, *map(NormalDist().inv_cdf, levels)])
        return np.asarray(mean[0, :, None] + np.linalg.norm(root[0], axis=1)[:, None] * scores)


@cache
def _pattern(width: int) -> np.ndarray:
    """For each direction: no nudge, then each direction up, then each down."""
    return _NUDGE * np.hstack([np.zeros((width, 1)), np.eye(width), -np.eye(width)])


def ekf_logliks(
    system: System,
    values: dict[str, float],
    table: Mapping[str, np.ndarray],
    logged: frozenset[str],
    control: Control,
) -> np.ndarray:
    """At each row of a table of parameters that share a timetable. NaN where the filter breaks down."""
    with np.errstate(all="ignore"):
        belief = ExtendedFilter(system, values, table, logged)
        return np.asarray(sum(belief.observe(row) for row in belief.predictions(control)))


def ekf_task(system: System, task: Task, control: Control) -> Outcome:
    """Its outcome has the form of a particle filter's. A linear Gaussian model gets the exact filter."""
    if exact_scales(system, task["values"]) is not None:
        return kalman_task(system, task, control)
    names, times = sorted(system.state_names), system.dataset.times
    conditional, summaries = np.zeros(len(times)), dict[str, list[np.ndarray]](predicted=[], filtered=[])
    with np.errstate(all="ignore"):
        belief = ExtendedFilter(system, task["values"], {}, frozenset())
        for row in belief.predictions(control):
            summaries["predicted"] += [belief.summary(names, task["levels"], row)] if task["means"] else []
            conditional[row] = belief.observe(row)[0]
            summaries["filtered"] += [belief.summary(names, task["levels"], row)] if task["means"] else []
            if not (np.isfinite(conditional[row]) and np.isfinite(belief.mean).all()):
                raise PompError(
                    f"The extended Kalman filter broke down by {TimeAxis.of(system.dataset).text(times[row])}: a "
                    "mean left the range in which the rules are defined, or a variance is not finite. Try other "
                    "parameters or a shorter --step, or use the particle filter."
                )
            control.advance(1 / len(times))
    tables = {kind: np.stack(found, axis=-1) for kind, found in summaries.items() if found}
    return {"conditional": conditional, "ess": np.ones(len(times))} | tables

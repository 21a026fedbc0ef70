"""Compares the two sides part by part, so that a disagreement says where the mistake is."""

from __future__ import annotations

import numpy as np

from pompdsl.debugging import arrows
from pompdsl.debugging.interpreter import Record
from pompdsl.debugging.scope import Fault, Rows, size_of, take
from pompdsl.debugging.scouting import Interval, affordable_end, chosen_intervals, scout
from pompdsl.debugging.sides import GROUPS, ROUNDING, Named, Sides, with_rejections
from pompdsl.debugging.whole_paths import PATH_TIMES, compare_paths
from pompdsl.engine import components
from pompdsl.engine.paths import simulate_paths
from pompdsl.engine.run import Run
from pompdsl.language.model import Arrow, Draw, Noise, Observation, Reaction, formulas_in

_RATE_TIMES = 6  # in each interval
_MOST_STEPS = 100  # in one transition; under Gillespie, events


def examine(sides: Sides) -> None:
    _initial_states(sides)
    chosen = chosen_intervals(sides)
    intervals = scout(sides, sorted({*chosen, *range(min(PATH_TIMES, len(sides.times)))}))
    for place in (place for place in chosen if place in intervals):
        _rates(sides, intervals[place])
        _transition(sides, intervals[place])
        if size_of(intervals[place].after):
            _densities(sides, intervals[place], sides.interpreter.record(place))
            _simulators(sides, intervals[place])
    compare_paths(sides, [intervals[place] for place in range(PATH_TIMES) if place in intervals])


def _initial_states(sides: Sides) -> None:
    part = sides.part("initial states")
    compiled, rows = sides.both(
        part,
        lambda: sides.model.rinit(sides.particles, seed=sides.seed()),
        lambda: sides.interpreter.initial(sides.particles),
    )
    random = any(isinstance(state.initial, Draw) for state in sides.resolved.states)
    _compare(sides, part, "at the start", compiled, rows, ROUNDING, groups=int(random))


def _rates(sides: Sides, interval: Interval) -> None:
    """Given the noises that the compiled code drew, every rate must be the same number."""
    causes: list[Arrow | Reaction] = [*sides.resolved.arrows, *sides.resolved.reactions]
    part, used_noises = sides.part("rates"), _used_noises(sides)
    if not (causes or used_noises) or interval.end == interval.start:
        return
    for turn in range(_RATE_TIMES if sides.clock.rates_vary else 2):
        source = interval.after if turn % 2 and size_of(interval.after) else interval.before
        tests_noise = turn == 0 and used_noises
        rows = _repeated(source, sides.particles) if tests_noise else source
        time, dt = _some_moment(sides, interval)
        found, noises = sides.system.rates(sides.named(rows), time, dt, per_particle=sides.varying)
        scope, where = sides.interpreter.scope(rows, time, dt), f"at t = {time:.10g}"
        scope.known |= noises
        try:
            expected = arrows.rates(scope)
            drawn = used_noises if tests_noise else []
            laws = [scope.law(noise.draw) for noise in drawn]
        except Fault:
            continue  # no path need reach these states at this time
        named = sides.named(rows)
        for cause, compiled, rate in zip(causes, found, expected, strict=True):
            used = _can_happen(sides, cause, named) & np.ones(len(rate), bool)
            what = f"The rate of `{arrows.label(cause)}` (line {cause.span.line})"
            allowed = ROUNDING * (rate[used] + 1e-3 * rate.max())
            sides.evidence.exactly(part, what, where, compiled[used], rate[used], allowed)
        for noise, law in zip(drawn, laws, strict=True):
            whole = noise.draw.distribution.support.whole
            what = f"{noise.name} (line {noise.span.line})"
            sides.evidence.against_law(
                sides.part("noises"), what, where, noises[noise.name], law, whole, sides.rng
            )


def _can_happen(sides: Sides, cause: Arrow | Reaction, named: Named) -> np.ndarray:
    takes = cause.takes if isinstance(cause, Reaction) else [(cause.source, 1)] if cause.source else []
    return np.all([named[name] > (0 if sides.skeleton else many - 1) for name, many in takes], axis=0)


def _transition(sides: Sides, interval: Interval) -> None:
    if not sides.resolved.states:
        return
    part, start = sides.part("transitions"), interval.start
    end = affordable_end(sides, interval, _MOST_STEPS)
    exact = sides.skeleton or sides.resolved.is_deterministic
    rows = _repeated(interval.before, GROUPS if exact else sides.particles)
    compiled, after = sides.both(
        part,
        lambda: sides.model.rprocess(sides.named(rows), start, end, seed=sides.seed()),
        lambda: sides.interpreter.advance(rows, start, end),
    )
    where = f"from t = {start:.10g} to {end:.10g}"
    _compare(sides, part, where, compiled, after, sides.precision, groups=0 if exact else GROUPS)


def _densities(sides: Sides, interval: Interval, data: Record) -> None:
    """At the data, at values that the model simulates and far in the tails; singly and all together."""
    rows, time = interval.after, interval.end
    simulated = sides.interpreter.observe(rows, time)
    usual: dict[str, float] = {}
    for observation in _observable(sides, time):
        name, support = observation.name, observation.draw.distribution.support
        low, high = simulated[name].min(), simulated[name].max()
        tails = [0.0, 5 * high + 20, low - 4 * (high - low), *([] if support.whole else [low / 30])]
        candidates = [*tails, data.values.get(name, np.nan), high, simulated[name][0]]
        # At the ends of a continuous range a density may be infinite.
        ends = () if support.whole else (support.low, support.high)
        what = f"{name} (line {observation.span.line})"
        for y in (float(y) for y in dict.fromkeys(candidates) if support.contains(y) and y not in ends):
            _density(sides, what, Record({name: y}), interval)
        if support.contains(simulated[name][0]) and simulated[name][0] not in ends:
            usual[name] = float(simulated[name][0])
        if name in data.largest:
            _density(sides, what, Record({name: data.values[name]}, {name: data.largest[name]}), interval)
    for joint in (joint for joint in sides.resolved.joints if usual.keys() >= set(joint.members)):
        some = {name: usual[name] for name in joint.members[1:]}
        too_many = some | {joint.members[0]: usual[joint.members[0]] + 1}
        for values in (some, too_many):
            _density(sides, f"{', '.join(joint.members)} (line {joint.span.line})", Record(values), interval)
    if len(usual) > 1:
        _density(sides, "all the observations", Record(usual), interval)


def _density(sides: Sides, what: str, record: Record, interval: Interval) -> None:
    part, rows, time, system = sides.part("densities"), interval.after, interval.end, sides.system
    compiled, expected = sides.both(
        part,
        lambda: components.dmeasure(
            system.compiled, system.values(), record.values, sides.named(rows), time, record.largest
        ),
        lambda: np.sum(list(sides.interpreter.log_densities(record, rows, time).values()), axis=0),
    )
    # scipy subtracts log-gammas of the counts and sizes, so its rounding error grows with them.
    scope, largest = sides.interpreter.scope(rows, time), np.zeros(size_of(rows))
    for observation in sides.resolved.observations:
        if observation.name in record.values and observation.draw.distribution.support.whole:
            for name, value in scope.arguments(observation.draw).items():
                size = 1 / np.where(value > 0, value, np.inf) if name == "dispersion" else np.abs(value)
                largest += size + record.values[observation.name]
    shown = (
        f"{y:.10g}" + (f" to {record.largest[name]:.10g}" if name in record.largest else "")
        for name, y in record.values.items()
    )
    allowed, where = (
        1e-8 * (1 + np.abs(expected)) + 1e-13 * largest,
        f"at t = {time:.10g}, for {', '.join(shown)},",
    )
    sides.evidence.exactly(part, f"The log density of {what}", where, compiled, expected, allowed)


def _simulators(sides: Sides, interval: Interval) -> None:
    if not sides.resolved.observations:
        return
    part, time = sides.part("simulators"), interval.end
    rows = _repeated(interval.after, sides.particles)
    drawn, expected = sides.both(
        part,
        lambda: _measured(sides, rows, time),
        lambda: sides.interpreter.observe(rows, time),
    )
    scope = sides.interpreter.scope(rows, time)
    for observation in _observable(sides, time):
        draw, name = observation.draw, observation.name
        law, what = scope.law(draw), f"{name} (line {observation.span.line})"
        whole = draw.distribution.support.whole
        sides.evidence.against_law(part, what, "by its simulator", drawn[name], law, whole, sides.rng)
    if len(drawn) > 1:  # they must also be independent, or tied as their joint distribution says
        sides.evidence.in_law(part, f"at t = {time:.10g}", drawn, expected, ROUNDING, groups=GROUPS)


def _observable(sides: Sides, time: float) -> list[Observation]:
    return [
        one for one in sides.resolved.observations if not sides.interpreter.is_unobservable(one.name, time)
    ]


def _used_noises(sides: Sides) -> list[Noise]:
    """One that nothing uses is not drawn."""
    resolved = sides.resolved
    formulas = [arrow.rate for arrow in resolved.arrows] + [reaction.rate for reaction in resolved.reactions]
    formulas += [formula for state in resolved.states for formula in formulas_in(state.update)]
    used: list[Noise] = []
    while formulas and not sides.skeleton:
        inputs = resolved.inputs_of(formulas)
        fresh = [noise for noise in resolved.noises if noise.symbol in inputs and noise not in used]
        used += fresh
        formulas = [formula for noise in fresh for formula in formulas_in(noise.draw)]
    return used


def _some_moment(sides: Sides, interval: Interval) -> tuple[float, float]:
    """A time and a `dt`. Under Gillespie, the middle and the length of a step with no jump."""
    start, end, kind = interval.start, interval.end, sides.resolved.process.kind
    if kind == "gillespie":
        pieces = sides.clock.smooth_pieces(start, end)
        steps = sides.clock.steps(*pieces[sides.rng.integers(len(pieces))])
        time, dt = steps[sides.rng.integers(len(steps))]
        return time + dt / 2, dt
    dt = sides.clock.steps(start, end)[0][1] if kind == "euler" else sides.clock.step
    return float(sides.rng.uniform(start, end)), dt


def _measured(sides: Sides, rows: Rows, time: float) -> Named:
    if named := sides.named(rows):
        return sides.model.rmeasure(named, time, seed=sides.seed())
    # With no states, only a simulation can be asked for many draws.
    run = Run(sides.system.compiled, sides.system.values(), needs=("rmeasure",), times=np.array([time]))
    return {name: paths[:, 0] for name, paths in simulate_paths(run, size_of(rows), sides.seed()).items()}


def _compare(
    sides: Sides, part: str, where: str, compiled: Named, rows: Rows, precision: float, *, groups: int
) -> None:
    """In law, or exactly if there are no groups."""
    named = sides.named(rows)
    compiled, expected = with_rejections({name: compiled[name] for name in named}), with_rejections(named)
    if groups:
        sides.evidence.in_law(part, where, compiled, expected, precision, groups=groups, pooled=groups > 1)
        return
    for name, values in expected.items():
        allowed = precision * (np.abs(values) + 1e-2)
        sides.evidence.exactly(part, name, where, compiled[name], values, allowed)


def _repeated(rows: Rows, size: int) -> Rows:
    """A few of the particles, as unlike as may be, each repeated in one run."""
    distinct = np.unique(np.nan_to_num(np.stack(list(rows.values()))), axis=1, return_index=True)[1]
    picks = distinct[np.rint(np.linspace(0, len(distinct) - 1, GROUPS + 1)[1:]).astype(int)]
    return take(rows, np.repeat(picks, size // GROUPS))

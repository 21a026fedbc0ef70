"""The joint log density of hidden paths and the data, for models whose steps have one."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, partial

import numpy as np

from pompdsl.inference.core.space import Space
from pompdsl.inference.filtering.gaussian_rules import Entries, Moment, Rules
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Diagnostic, ModelError, Span, error
from pompdsl.language.model import Draw, Formula, Noise, ResolvedModel, State, formulas_in

_GAUSSIAN = ("Normal", "WhiteNoise", "LogNormal")
_HINT = (
    "EM needs each random state to follow `next X ~ ...`, or to be linear in Normal noise, as it stands or in its "
    "logarithm. The default method and `--method synthetic` need no density."
)


@cache
def _log_densities() -> dict[str, Callable[..., np.ndarray]]:
    """Of a value, given the kernel's arguments."""
    from scipy import special, stats

    def normal(x: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.asarray(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi)))

    def rounded_normal(x: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        upper, lower = (special.log_ndtr((half - np.abs(x - mean)) / sd) for half in (0.5, -0.5))
        return np.where(x == 0, special.log_ndtr((0.5 - mean) / sd), upper + np.log(-np.expm1(lower - upper)))

    def negative_binomial(x: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        size = 1 / np.maximum(dispersion, 1e-8)
        return np.asarray(stats.nbinom.logpmf(x, size, size / (size + mean)))

    return {
        "normal": normal,
        "lognormal": lambda x, meanlog, sdlog: normal(np.log(x), meanlog, sdlog) - np.log(x),
        "rounded_normal": rounded_normal,
        "student_t": stats.t.logpdf,
        "poisson": lambda x, mean: special.xlogy(x, mean) - mean - special.gammaln(x + 1),
        "binomial": lambda x, n, p: stats.binom.logpmf(x, np.rint(n), p),
        "negative_binomial": negative_binomial,
        "beta_binomial": lambda x, n, p, size: stats.betabinom.logpmf(
            x, np.rint(n), size * p, size * (1 - p)
        ),
        "gamma": lambda x, shape, scale: stats.gamma.logpdf(x, shape, scale=scale),
        "gamma_noise": lambda x, variance: stats.gamma.logpdf(x, 1 / variance, scale=variance),
        "beta": stats.beta.logpdf,
    }


def _no_shock(name: Hashable) -> np.ndarray:
    return np.zeros(1)


def _refusal(span: Span, reason: str) -> Diagnostic:
    return error("no-step-density", span, f"EM cannot be used: {reason}", _HINT)


def _noises(model: ResolvedModel, rule: Formula | Draw | None) -> list[Noise]:
    used = model.inputs_of(formulas_in(rule))
    return [noise for noise in model.noises if noise.symbol in used]


def _obstacles(space: Space) -> Iterator[Diagnostic]:
    model = space.system.resolved

    def estimated_in(*rules: Formula | Draw | None) -> str:
        used = {symbol.name for rule in rules for symbol in model.inputs_of(formulas_in(rule))}
        return next((f"`{name}`" for name in space.estimated if name in used), "")

    if flows := [move.span for kind in (model.arrows, model.reactions) for move in kind]:
        yield _refusal(
            min(flows), "a path does not show how many took each arrow, so its steps have no density"
        )
        return
    if model.is_deterministic or model.process.kind == "ode":
        yield _refusal(model.process.span, "no step of this process is random")
        return
    for span in [each.span for each in model.moves] + [each.span for each in model.assignments]:
        yield _refusal(span, "an event moves the state with no density")
    for joint in (*model.joints, *model.splits):
        yield _refusal(joint.span, "it has no density for counts that share out a total")
    if model.start and (name := estimated_in(model.start)):
        yield _refusal(model.start.span, f"{name} sets the start, and so the steps that a path has")
    for observation in model.observations:
        if np.isfinite(space.system.dataset.censored.get(observation.name, np.nan)).any():
            yield _refusal(observation.span, f"some counts of `{observation.name}` are censored")
    rules = [rule for state in model.states for rule in (state.initial, state.update)]
    for draw in (*rules, *(observation.draw for observation in model.observations)):
        if isinstance(draw, Draw) and draw.name == "Uniform" and (name := estimated_in(draw)):
            yield _refusal(draw.span, f"{name} sets the range of a Uniform, which no path would let it leave")
    for state in model.states:
        span, noises = state.update_span or state.span, _noises(model, state.update)
        if state.resets:
            yield _refusal(state.span, f"`{state.name}` resets")
        elif isinstance(state.update, Draw) and noises:
            yield _refusal(
                span, f"the draw of `{state.name}` uses the noise `{noises[0].name}`, which no path shows"
            )
        elif odd := [each for each in noises if each.draw.name not in _GAUSSIAN or _noises(model, each.draw)]:
            yield _refusal(
                span, f"`{state.name}` is driven by `{odd[0].name}`, which is not a plain Normal noise"
            )
        elif not noises and not isinstance(state.update, Draw):
            settled = state.initial if isinstance(state.initial, Formula) else None
            if name := estimated_in(state.update, settled):
                yield _refusal(
                    span, f"`{state.name}` follows {name} with no noise, so every path would hold it still"
                )


def require_density(space: Space) -> None:
    if problems := sorted(_obstacles(space), key=lambda problem: problem.span):
        raise ModelError(space.system.resolved.source, problems[:4])


class PathDensity:
    """The mean over paths. They map each state to paths by times, and each interval of the data is one step or none."""

    def __init__(self, space: Space, paths: Mapping[str, np.ndarray]) -> None:
        self._space, self._paths, self._model = space, paths, space.system.resolved
        self._table = table = space.system.compiled.timetable(space.values)
        self._count, self._has_start = len(next(iter(paths.values()))), int(table.times[0] == table.start)
        self._driven = [s for s in self._model.states if _noises(self._model, s.update)]
        self._logged = [False] * len(self._driven)
        with np.errstate(all="ignore"):
            self._choose_scales(Rules(space.system, space.values, {}))

    def _start(self, rules: Rules) -> Moment:
        start = Moment(rules, None, _no_shock, self._table.start, self._table.step, 0)
        start.update(
            {s.symbol: self._paths[s.name][:, 0] for s in self._model.states if isinstance(s.initial, Draw)}
        )
        return start

    def _stacked(self, rules: Rules) -> Callable[[np.ndarray], Entries]:
        """The entries at some rows, with the paths end to end. Those at the start follow the parameters."""
        start = self._start(rules)

        def at(state: State, rows: np.ndarray) -> np.ndarray:
            before = self._has_start - 1 - rows  # steps before the start
            found = self._paths[state.name][:, np.maximum(rows, 0)]
            for back in np.unique(before[before >= 0]):
                given = start.of(
                    state.history[back - 1].expr if 0 < back <= len(state.history) else state.symbol
                )
                found = np.where(before == back, given[..., None], found)
            return found.reshape(*found.shape[:-2], -1)

        states = {state.symbol: state for state in self._model.states}
        lags = {
            key: (states[key.args[0]], int(key.args[1])) if key.args else (states[key], 0)
            for key in rules.keys
        }
        return lambda rows: {key: at(state, rows - lag) for key, (state, lag) in lags.items()}

    def _steps(self, rules: Rules) -> tuple[Callable[[Mapping[Hashable, float]], Moment], Entries]:
        """The moments before all the steps, given the shocks, and the states after them."""
        rows, edges = np.arange(self._has_start, len(self._table.times)), self._table.edges
        entries, each = self._stacked(rules), partial(np.tile, reps=self._count)
        before, when = entries(rows - 1), (each(edges[:-1]), each(self._table.dt), each(rows))
        after = {state.symbol: self._paths[state.name][:, rows].ravel() for state in self._model.states}
        return lambda shocks: Moment(
            rules, before, lambda name: np.asarray(shocks.get(name, 0.0)), *when
        ), after

    def _moved(self, now: Moment) -> list[np.ndarray]:
        moved = []
        for state, logged in zip(self._driven, self._logged, strict=True):
            value = now.of(formulas_in(state.update)[0].expr)
            value = now[state.symbol] + now[f.STEP] * value if state.rule == "derivative" else value
            moved.append(np.log(value) if logged else value)
        return moved

    def _linear(self, moment: Callable[[Mapping[Hashable, float]], Moment]) -> tuple[np.ndarray, np.ndarray]:
        """The driven states' means, and for each noise the change that a unit shock makes to them."""
        trials = [
            self._moved(moment(shocks))
            for shocks in ({}, *({each.symbol: 1.0} for each in self._model.noises))
        ]
        table = np.array(
            np.broadcast_arrays(*(part for trial in trials for part in trial), moment({})[f.TIME])[:-1]
        )
        table = table.reshape(len(trials), len(self._driven), *table.shape[1:])
        return table[0], table[1:] - table[0]

    def _choose_scales(self, rules: Rules) -> None:
        if not self._driven:
            return
        moment, shocks = self._steps(rules)[0], -2.3 + 0.37 * np.arange(len(self._model.noises))
        trial = dict(zip((noise.symbol for noise in self._model.noises), shocks, strict=True))
        for attempt in ("as it stands", "logged"):
            mean, slopes = self._linear(moment)
            errors = np.array([np.broadcast_to(x, mean.shape[1:]) for x in self._moved(moment(trial))])
            errors -= mean + np.tensordot(shocks, slopes, 1)
            bent = ~(np.abs(errors) <= 1e-6 * np.abs(slopes).sum(axis=0) + 1e-12 * np.abs(mean)).all(axis=1)
            if attempt == "as it stands":
                self._logged = bent.tolist()
        independent = np.linalg.matrix_rank(slopes.T) == len(self._driven) if not bent.any() else [True]
        if bent.any() or not np.all(independent):
            state = self._driven[int(bent.argmax()) if bent.any() else -1]
            why = "is not linear in its noise" if bent.any() else "has no noise of its own in some steps"
            raise ModelError(
                self._model.source, [_refusal(state.update_span or state.span, f"`{state.name}` {why}")]
            )

    def _driven_density(
        self, moment: Callable[[Mapping[Hashable, float]], Moment], after: Entries
    ) -> np.ndarray:
        """Normal, one state after another. The Jacobian of a logarithm is left out, since no parameter is in it."""
        mean, slopes = self._linear(moment)
        pairs = zip(self._driven, self._logged, mean, strict=True)
        gaps = [
            (np.log(after[s.symbol]) if logged else after[s.symbol]) - middle for s, logged, middle in pairs
        ]
        total = np.zeros(1)
        for k in range(len(gaps)):
            variance = (slopes[:, k] ** 2).sum(axis=0)
            total = total - 0.5 * (np.log(variance) + gaps[k] ** 2 / variance)
            for later in range(k + 1, len(gaps)):
                share = (slopes[:, k] * slopes[:, later]).sum(axis=0) / variance
                gaps[later] = gaps[later] - share * gaps[k]
                slopes[:, later] -= share * slopes[:, k]
        return total

    def _terms(self, rules: Rules) -> Iterator[np.ndarray]:
        def density(now: Moment, draw: Draw, value: np.ndarray) -> np.ndarray:
            if draw.name == "Uniform":
                return np.zeros(1)
            found = _log_densities()[draw.distribution.kernel](value, *map(now.of, rules.arguments(draw)))
            if not draw.zero:
                return found
            zero = now.of(draw.zero.expr)
            return np.logaddexp(np.log1p(-zero) + found, np.where(value == 0, np.log(zero), -np.inf))

        (moment, after), table, entries = self._steps(rules), self._table, self._stacked(rules)
        now, start = moment({}), self._start(rules)
        for state in self._model.states:
            if isinstance(state.initial, Draw):
                yield density(start, state.initial, start[state.symbol])
            if isinstance(state.update, Draw):
                yield density(now, state.update, after[state.symbol])
        if self._driven:
            yield self._driven_density(moment, after)
        for observation in self._model.observations:
            rows = np.flatnonzero(~np.isnan(series := rules.data.observations[observation.name]))
            every = np.tile(rows, self._count)
            seen = Moment(rules, entries(rows), _no_shock, table.times[every], table.step, every)
            found = density(seen, observation.draw, series[every])
            yield (
                np.logaddexp(found, np.log(seen.of(observation.tolerance.expr)))
                if observation.tolerance
                else found
            )

    def __call__(self, table: Mapping[str, np.ndarray]) -> np.ndarray:
        """At each row of a table of parameters, up to a constant."""
        with np.errstate(all="ignore"):
            terms = self._terms(Rules(self._space.system, self._space.values, table))
            return (
                sum((term.sum(axis=-1) for term in terms), np.zeros(max(map(len, table.values()))))
                / self._count
            )

"""The probes of a model that has no `probe` statement. Each is named by the expression that would give it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, groupby

import numpy as np
import sympy

from pompdsl.language import functions as f
from pompdsl.language.columns import MISSING, Change
from pompdsl.language.model import Observation, as_declared
from pompdsl.language.probes import MARGINAL_POWERS, SUMMARIES
from pompdsl.model.system import System

Named = tuple[str, sympy.Expr]

_MOST_IN_FULL = 3  # series; with more, each family's total stands for its members
_LONG = 20  # observations, from which a series has dynamics worth describing
_LAGS, _POWERS = (1, 1, 2), (1, 2, 1)


def _probe(word: str, *arguments: Named | int) -> Named:
    texts, values = zip(
        *(each if isinstance(each, tuple) else (str(each), each) for each in arguments), strict=True
    )
    return f"{word}({', '.join(texts)})", SUMMARIES[word](*values)


def _steadied(series: Named, observation: Observation) -> Named:
    """Roots and logarithms even out the variance, and bring the summaries nearer to normal."""
    support = observation.draw.distribution.support
    if support.low < 0:
        return series
    word, function = ("sqrt", f.Sqrt) if support.includes_low else ("log", f.Log)
    return f"{word}({series[0]})", function(series[1])


def _change(series: Named) -> Named:
    return f"change({series[0]})", Change(series[1], MISSING)


def _in_full(series: Named, observation: Observation, data: np.ndarray) -> Iterator[Named]:
    x, seen = _steadied(series, observation), data[~np.isnan(data)]
    change = _change(x)
    yield from (
        _probe("mean", x),
        _probe("sd", x),
        _probe("sd", change),
        _probe("acf", x, 1),
        _probe("acf", x, 2),
    )
    if observation.draw.distribution.support.whole and len(seen):
        if 0.1 <= (seen == 0).mean() <= 0.9:
            yield _probe("zeros", series)
        high = np.flatnonzero(seen >= seen.max() / 2)
        if len(high) > 0.75 * (high[-1] - high[0] + 1):  # one outbreak
            yield from (_probe("max", x), _probe("peak_time", series), _probe("growth", series))
    if len(seen) < _LONG:
        return
    yield from (_probe("acf", x, lag) for lag in (3, 5, 7, 12, 26, 52) if 5 * lag <= len(seen))
    for k in range(len(_LAGS)):
        name = f"autoregression({x[0]}, {list(_LAGS)}, {list(_POWERS)})[{k + 1}]"
        yield name, SUMMARIES["autoregression"](x[1], k, *_LAGS, *_POWERS)
    for k in range(1, MARGINAL_POWERS):  # the first says what the sd does
        yield f"marginal({change[0]})[{k + 1}]", SUMMARIES["marginal"](change[1], k)
    if observation.draw.distribution.support.low < 0:
        yield _probe("acf", (f"abs({x[0]} - mean({x[0]}))", f.Abs(x[1] - SUMMARIES["mean"](x[1]))), 1)


def default_probes(system: System) -> dict[str, sympy.Expr]:
    observations, data = as_declared(system.resolved.observations), system.dataset.observations
    crowded, wholes, probes = len(observations) > _MOST_IN_FULL, [], list[Named]()
    for name, group in groupby(observations, lambda each: each.family if crowded else each.name):
        members = list(group)
        text = f"sum({name})" if len(members) > 1 else members[0].name
        series = text, sympy.Add(*(each.symbol for each in members))
        probes += _in_full(series, members[0], np.sum([data[each.name] for each in members], axis=0))
        wholes.append(_steadied(series, members[0]))
        for each in members:
            own = _steadied((each.name, each.symbol), each)
            probes += [_probe("mean", own), _probe("sd", _change(own))]
    for one, other in combinations(wholes[:_MOST_IN_FULL], 2):
        probes += [_probe("ccf", one, other, 0), _probe("ccf", one, other, 1), _probe("ccf", other, one, 1)]
    return dict(probes)

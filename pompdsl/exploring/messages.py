"""What the page is told, as plain values. It puts every string of them in as text."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence

import numpy as np
from pygments.token import STANDARD_TYPES

from pompdsl.data.time_axis import TimeAxis
from pompdsl.errors import PompError
from pompdsl.exploring.trials import PARTICLES
from pompdsl.export.tables import brief, with_error
from pompdsl.inference.filtering.filter_result import FilterResult
from pompdsl.inference.filtering.panel_filter import PanelFilterResult
from pompdsl.inference.filtering.simulate import Simulation
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.language.diagnostics import WHOLE_MODEL, Diagnostic, ModelError, Source, printable
from pompdsl.language.highlight import PompLexer

Message = dict[str, object]

_MOST_LINES, _MOST_POINTS = 10, 2500  # in one plot
_MOST_WARNINGS = 4


def listing(source: Source) -> list[list[tuple[str, str]]]:
    """For each line its pieces, each with the class that Pygments gives it."""
    lines: list[list[tuple[str, str]]] = [[]]
    for _, kind, text in PompLexer().get_tokens_unprocessed(source.text.removesuffix("\n")):
        if text == "\n":
            lines.append([])
        else:
            lines[-1].append((STANDARD_TYPES[kind], "\t".join(map(printable, text.split("\t")))))
    return lines


def diagnostics(found: Iterable[Diagnostic]) -> list[Message]:
    return [
        each.to_dict()
        | {
            "end_line": each.span.end_line,
            "end_column": each.span.end_column,
            "placed": each.span != WHOLE_MODEL,
        }
        for each in found
    ]


def failure(problem: PompError) -> Message:
    if isinstance(problem, ModelError):
        first = problem.diagnostics[0]
        place = f"Line {first.line}: " * (first.span != WHOLE_MODEL)
        return {"failure": place + first.message, "faults": diagnostics(problem.diagnostics)}
    return {"failure": str(problem), "faults": []}


def _packed(numbers: np.ndarray) -> str:
    """JSON has no NaN, and its decimals are slow."""
    return base64.b64encode(np.where(np.isfinite(numbers), numbers, np.nan).astype("<f8").tobytes()).decode()


def _times(axis: TimeAxis, times: np.ndarray) -> Message:
    shown = axis.calendar.texts_at(times) if axis.calendar else times.tolist()
    return {"axis": printable(axis.name), "dated": bool(axis.calendar), "times": shown}


def _bands(paths: np.ndarray) -> np.ndarray:
    """The 5%, 50% and 95% points of the paths that are not missing. numpy's nanquantile is far slower."""
    last = np.maximum((~np.isnan(paths)).sum(axis=0) - 1, 0)
    ranks = np.rint(np.outer([0.05, 0.5, 0.95], last)).astype(int)
    return np.take_along_axis(np.sort(paths, axis=0), ranks, axis=0)


def paths(simulation: Simulation, names: Sequence[str]) -> Message:
    """Of a single series, or of one unit."""
    data, every = simulation._system.dataset, simulation.states | simulation.observations
    count = max(1, min(_MOST_LINES, _MOST_POINTS // len(simulation.times)))
    plots = [
        {
            "name": name,
            "bands": [_packed(row) for row in _bands(every[name])],
            "lines": [_packed(row) for row in every[name][:count]],
            "data": _packed(data.observations[name])
            if len(data.times) and name in data.observations
            else None,
        }
        for name in names
    ]
    return _times(simulation._axis, simulation.times) | {
        "plots": plots,
        "count": simulation.n,
        "warnings": simulation.warnings,
    }


def likelihood(result: FilterResult, unit: str) -> Message:
    own, units = result, []
    if isinstance(result, PanelFilterResult):
        own = result.units[unit]
        units = [f"{each.loglik:.1f}" for each in result.units.values()]
    warnings = list(result.warnings[:_MOST_WARNINGS])
    if left := len(result.warnings) - len(warnings):
        warnings.append(f"`pompdsl pfilter` gives {left} more.")
    return _times(own._axis, own.times) | {
        "loglik": result.loglik if np.isfinite(result.loglik) else None,
        "text": with_error(result.loglik, result.se),
        "reliable": result.reliable,
        "approximate": getattr(result, "approximate", False),
        "particles": result.particles,
        "more": 0 < result.particles < PARTICLES[-1],
        "reps": len(result.replicates),
        "conditional": _packed(own.conditional_loglik),
        "units": units,
        "warnings": warnings,
    }


def fit(result: FitResult, is_current: bool) -> Message:
    """The sliders show the estimates, unless the model has changed under the fit."""
    warnings = list(each for each in result.warnings if "It was interrupted" not in each)
    if not is_current:
        estimates = ", ".join(f"{name} = {brief(result.params[name])}" for name in result.estimated)
        warnings.insert(0, f"The model changed during the fit, so the sliders were left. It had {estimates}.")
    summary = (
        f"{result._verdict}. This fit's log likelihood was {result._height}, and its AIC {result.aic:.2f}."
    )
    return {"summary": summary, "converged": result.converged, "warnings": warnings}

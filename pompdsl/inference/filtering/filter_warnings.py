"""Why a filter failed, or why its likelihood should not be trusted."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import sympy

from pompdsl.codegen.storage import previous_symbol
from pompdsl.data.dataset import Dataset
from pompdsl.data.time_axis import TimeAxis
from pompdsl.engine.faults import values_at
from pompdsl.engine.swarm import Swarm
from pompdsl.export.tables import brief, listing
from pompdsl.inference.core.likelihood import TOO_LOW, Estimate
from pompdsl.language.diagnostics import Span
from pompdsl.language.values import Values
from pompdsl.model.system import System

LOW_ESS = 3.0  # of a single filter


def describe_failure(swarm: Swarm) -> str:
    """For a swarm in which every particle has just been given weight zero."""
    run, now, alive = swarm.run, swarm.done - 1, swarm.alive()
    time, dataset = float(run.timetable.times[now]), run.compiled.dataset
    place = TimeAxis.of(dataset).text(time)
    if not alive.any():
        return (
            f"By {place} every particle had met `reject`, so the likelihood is zero. "
            "Try other parameters or a shorter step."
        )
    known: dict[str, object] = {
        s.name: swarm.row(run.storage.slots[s].place)[alive] for s in run.storage.symbols_in("states")
    }
    for observation in run.storage.remembered:
        earlier = dataset.observations[observation.name][:now]
        known[previous_symbol(observation.symbol).name] = np.append(np.nan, earlier[~np.isnan(earlier)])[-1]
    values, parts = values_at(run, time, known), []
    seen = [o for o in run.model.observations if not np.isnan(dataset.observations[o.name][now])]
    for observation in seen:
        if not run.model.joint_of(observation.name):
            draw = observation.draw
            arguments = dict(draw.exprs) | ({"extra zeros": draw.zero.expr} if draw.zero else {})
            law = "zero-inflated " * bool(draw.zero) + draw.name
            parts.append(
                f"{_datum(dataset, observation.name, now)} ({_prediction(values, observation.span, law, arguments)})"
            )
    for joint in run.model.joints:
        if members := [_datum(dataset, o.name, now) for o in seen if o.name in joint.members]:
            shares = {
                f"share of {name}": share.expr
                for name, share in zip(joint.members, joint.shares, strict=True)
            }
            law = "Dirichlet" * bool(joint.size) + "Multinomial"
            parts.append(
                f"{', '.join(members)} ({_prediction(values, joint.span, law, {'n': joint.n.expr} | shares)})"
            )
    counts = any(observation.draw.distribution.support.whole for observation in seen)
    wider = "an overdispersed one such as NegBinomial(mean=... + 1e-6, size=k)" if counts else "a wider one"
    return (
        f"At {place} no particle can produce {listing(parts)}, so the likelihood is zero. "
        f"Try other parameters or more particles, or replace the observation's distribution with {wider}."
    )


def _datum(data: Dataset, name: str, place: int) -> str:
    least, most = (
        data.observations[name][place],
        data.censored[name][place] if name in data.censored else np.nan,
    )
    if np.isnan(most):
        return f"{name} = {least:.10g}"
    return (
        f"{name} from {least:.10g} to {most:.10g}" if np.isfinite(most) else f"{name} of {least:.10g} or more"
    )


def _prediction(values: Values, span: Span, law: str, arguments: Mapping[str, sympy.Expr]) -> str:
    ranges = ", ".join(f"{name} {_span(values.of(expr))}" for name, expr in arguments.items())
    return f"line {span.line} predicts a {law} with {ranges}"


def _span(value: np.ndarray) -> str:
    low, high = float(np.min(value)), float(np.max(value))
    return f"= {brief(low)}" if low == high else f"from {brief(low)} to {brief(high)}"


def name_observations(system: System, places: np.ndarray) -> str:
    data, names = system.dataset, system.observation_names

    def one(place: int) -> str:
        seen = [
            _datum(data, name, place) for name in names[:3] if not np.isnan(data.observations[name][place])
        ]
        return f"{TimeAxis.of(data).text(data.times[place])} ({', '.join(seen) or 'no data'})"

    return listing([one(place) for place in places], 3)


def reliability(system: System, estimate: Estimate, conditional: np.ndarray, ess: np.ndarray) -> list[str]:
    """The estimate's warnings, with the observations to blame. The arrays have a row for each replicate."""
    finite = np.isfinite(conditional).all(axis=1)
    if estimate.reliable or not finite.any():
        return []
    typical, totals, causes = np.median(ess[finite], axis=0), estimate.replicates[finite], []
    if len(starved := np.flatnonzero(typical < estimate.least_ess)):
        worst = starved[np.argsort(typical[starved], kind="stable")]
        causes.append(
            f"The effective sample size (ESS) falls to {typical.min():.1f} at {name_observations(system, worst)}"
        )
    if not finite.all():
        causes.append("Some replicates failed")
    elif len(totals) > 1 and estimate.is_spread:
        variances = conditional.var(axis=0)
        worst = np.argsort(-variances, kind="stable")[:3]
        blamed = name_observations(system, worst[variances[worst] >= 0.2 * variances.max()])
        causes.append(f"The replicates differ by {np.ptp(totals):.1f} log units, most of all at {blamed}")
    return [f"{cause}, {TOO_LOW}" for cause in causes] or estimate.warnings

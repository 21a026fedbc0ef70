"""Why a filter failed, or why its likelihood should not be trusted."""

from __future__ import annotations

import numpy as np

from pompdsl.codegen.storage import previous_symbol
from pompdsl.data.time_axis import TimeAxis
from pompdsl.engine.faults import values_at
from pompdsl.engine.swarm import Swarm
from pompdsl.export.tables import brief, listing
from pompdsl.inference.core.likelihood import TOO_LOW, Estimate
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
    for observation, y in zip(run.model.observations, run.observed[now], strict=True):
        if not np.isnan(y):
            arguments = {name: values.of(expr) for name, expr in observation.draw.exprs.items()}
            ranges = ", ".join(f"{name} {_span(value)}" for name, value in arguments.items())
            parts.append(
                f"{observation.name} = {y:.10g} "
                f"(line {observation.span.line} predicts a {observation.draw.name} with {ranges})"
            )
    counts = any(observation.draw.distribution.support.whole for observation in run.model.observations)
    wider = "an overdispersed one such as NegBinomial(mean=... + 1e-6, size=k)" if counts else "a wider one"
    return (
        f"At {place} no particle can produce {listing(parts)}, so the likelihood is zero. "
        f"Try other parameters or more particles, or replace the observation's distribution with {wider}."
    )


def _span(value: np.ndarray) -> str:
    low, high = float(np.min(value)), float(np.max(value))
    return f"= {brief(low)}" if low == high else f"from {brief(low)} to {brief(high)}"


def name_observations(system: System, places: np.ndarray) -> str:
    data, names = system.dataset, system.observation_names

    def one(place: int) -> str:
        seen = [
            f"{name} = {data.observations[name][place]:.6g}"
            for name in names[:3]
            if not np.isnan(data.observations[name][place])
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

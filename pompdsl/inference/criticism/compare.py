"""Models of the same data, side by side: likelihoods, information criteria, nested tests and baselines."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.data.time_axis import TimeAxis
from pompdsl.errors import UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.core.own_tables import settable_columns
from pompdsl.inference.core.panel_space import observed, space_of
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.core.starting_point import best_known
from pompdsl.inference.criticism.baselines import are_counts, fit_baselines
from pompdsl.inference.criticism.comparison import Comparison, Row
from pompdsl.inference.criticism.nested import joint_se, most_left, nested_pairs, ratio_test
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.panels.estimates import estimate_at
from pompdsl.inference.fitting.plan import TOLERANCE, Plan
from pompdsl.inference.fitting.point_estimate import PointEstimate, estimate_fields
from pompdsl.model.model import Model, behind
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd

Entry = Model | PointEstimate
Subject = System | Panel

_PARTICLES_WITHOUT_A_SEARCH, _REPS_WITHOUT_A_SEARCH = 10_000, 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _AsItStands(PointEstimate):
    """The "fit" of a model with no free parameter."""

    def to_frame(self) -> pd.DataFrame:
        return frame_of([("loglik", [self.loglik]), ("se", [self.se])], self.params)

    def _searches(self) -> tuple[list[dict[str, np.ndarray]], list[np.ndarray], int]:
        return [{}], [np.array([self.loglik])], 0

    def _describe(self) -> str:
        return f"{self.model.name} has nothing to estimate. Log likelihood: {self.loglik:.2f}"


def distinct_names(wanted: Iterable[str]) -> list[str]:
    names: list[str] = []
    for name in wanted:
        unused = (
            option for k in range(1, len(names) + 2) if (option := name + f" ({k})" * (k > 1)) not in names
        )
        names.append(next(unused))
    return names


def _system_of(entry: Any) -> Subject:
    return behind(entry.model) if isinstance(entry, PointEstimate) else observed(entry)


def _named(systems: Any) -> dict[str, Entry]:
    if isinstance(systems, str) or not isinstance(systems, Iterable) or not (entries := list(systems)):
        raise UsageError("compare takes a list of models or fits, or a mapping from names to them.")
    if isinstance(systems, Mapping):
        return dict(zip(distinct_names(map(str, systems)), systems.values(), strict=True))
    return dict(zip(distinct_names(_system_of(entry).name for entry in entries), entries, strict=True))


def _difference(first: Subject, second: Subject) -> str | None:
    if isinstance(first, Panel) or isinstance(second, Panel):
        if not (isinstance(first, Panel) and isinstance(second, Panel)):
            return "only one of them has units"
        if stray := sorted({*first.labels} ^ {*second.labels}):
            return f"only one of them has the {first.index} `{stray[0]}`"
        found = ((label, _difference(first.unit(label), second.unit(label))) for label in first.labels)
        return next(
            (first.units.naming(label, difference) for label, difference in found if difference), None
        )
    one, other = first.dataset, second.dataset
    if sorted(first.observation_names) != sorted(second.observation_names):
        a, b = listing(first.observation_names), listing(second.observation_names)
        return f"the first observes {a}, and the second {b}"
    if len(one.times) != len(other.times):
        return f"the first has {len(one.times):,} times, and the second {len(other.times):,}"
    if (apart := ~np.isclose(one.times, other.times, rtol=1e-12, atol=0)).any():
        row = int(np.argmax(apart))
        a, b = f"{one.times[row]:.12g}", f"{other.times[row]:.12g}"
        return f"time number {row + 1} is {a} in the first, and {b} in the second"
    for name in first.observation_names:
        pair = one.observations[name], other.observations[name]
        if (apart := ~np.isclose(*pair, rtol=1e-12, atol=0, equal_nan=True)).any():
            row = int(np.argmax(apart))
            a, b = ("missing" if np.isnan(column[row]) else f"{column[row]:.12g}" for column in pair)
            return f"at {TimeAxis.of(one).text(one.times[row])}, `{name}` is {a} in the first, and {b} in the second"
    return None


def _columns(system: Subject) -> dict[str, np.ndarray]:
    """Each unit's are series of their own."""
    names = system.observation_names
    if not isinstance(system, Panel):
        return {name: system.dataset.observations[name] for name in names}
    return {
        f"{label},{name}" if len(names) > 1 else label: data.observations[name]
        for label, data in system.datasets.items()
        for name in names
    }


def _require_same_data(systems: Mapping[str, Subject]) -> None:
    (first_name, first), *others = systems.items()
    for name, system in others:
        if difference := _difference(first, system):
            raise UsageError(
                f"{first_name} and {name} have different data, so their likelihoods cannot be compared: "
                f"{difference}."
            )


def share_out(given: Any, systems: Iterable[Subject]) -> list[Any]:
    """For each model, the part of a list or a mapping of names that it has. Each must be in some model."""
    names = [given] if isinstance(given, str) else list(() if given is None else given)
    shares = [[name for name in names if settable_columns(system, [str(name)])] for system in systems]
    if stray := [name for name in names if not any(name in share for share in shares)]:
        raise UsageError(
            f"None of the models to be fitted has a parameter or a constant called `{stray[0]}`."
        )
    return [
        {name: given[name] for name in share} if isinstance(given, Mapping) else share for share in shares
    ]


def _spaces(systems: Mapping[str, Subject], params: Params, fixed: Fixed) -> dict[str, Space]:
    if params is not None and not isinstance(params, Mapping):
        raise UsageError(
            f'Give params as a mapping from name to number, such as {{"Beta": 2}}, not {params!r}.'
        )
    spaces = {}
    shares = zip(share_out(params or {}, systems.values()), share_out(fixed, systems.values()), strict=True)
    for (name, system), (own_params, own_fixed) in zip(systems.items(), shares, strict=True):
        system = system.with_params(own_params).with_params(
            own_fixed if isinstance(own_fixed, Mapping) else {}
        )
        spaces[name] = space_of(system, *settle(system, None, own_fixed))
    return spaces


def _fit(runner: Runner, space: Space, plan: Plan) -> PointEstimate:
    system = space.system
    if space.names:
        start = best_known(runner, system, None, space.fixed, [runner.method]) or space.values
        return fit_with(runner, space_of(system, start, space.fixed), plan)
    particles, reps = plan.particles or _PARTICLES_WITHOUT_A_SEARCH, plan.reps or _REPS_WITHOUT_A_SEARCH
    seed = derive_seed(runner.seed, "final")
    estimate = estimate_at(runner, system, space.values, particles, reps, seed, plan.block_size)
    runner.record(estimate.as_evaluation(runner.method))
    return _AsItStands(
        **estimate_fields(space, estimate), seed=runner.seed, warnings=tuple(estimate.warnings)
    )


def _row(name: str, loglik: float, se: float | None, size: int, observations: int, **more: Any) -> Row:
    doubled = None if se is None else 2 * se
    return {
        "name": name,
        "loglik": loglik,
        "se": se,
        "n_params": size,
        "aic": 2 * size - 2 * loglik,
        "aic_se": doubled,
        "bic": size * math.log(observations) - 2 * loglik,
        "bic_se": doubled,
        **more,
    }


def _rank(rows: list[Row]) -> tuple[Row, list[str]]:
    """Add each row's distance from the best model, and the Akaike weights of the models. Give the best."""
    best, *rivals = sorted((row for row in rows if not row["baseline"]), key=lambda row: row["aic"])
    for row in rows:
        row["delta_aic"] = row["aic"] - best["aic"]
        row["delta_aic_se"] = 0.0 if row is best else joint_se(row["aic_se"], best["aic_se"])
    total = sum(math.exp(-row["delta_aic"] / 2) for row in (best, *rivals))
    for row in rows:
        row["weight"] = None if row["baseline"] else math.exp(-row["delta_aic"] / 2) / total
    warnings = [
        f"The AICs of {best['name']} and {row['name']} differ by {row['delta_aic']:.2f}, which is within "
        f"Monte Carlo error (se {row['delta_aic_se']:.2f}), so their order is unsettled."
        for row in rivals
        if row["delta_aic"] < 2 * (row["delta_aic_se"] or 0.0)
    ]
    simplest = min(rows, key=lambda row: row["aic"])
    if simplest["baseline"] and -simplest["delta_aic"] > 2 * (simplest["delta_aic_se"] or 0.0):
        warnings.append(
            f"The {simplest['name']} baseline has a lower AIC than every model, by "
            f"{-simplest['delta_aic']:.1f}. Something in the data is unexplained; often it is "
            "overdispersion, in the process or the observations."
        )
    return best, warnings


def _shortfall(fit: PointEstimate) -> float | None:
    return fit.shortfall if isinstance(fit, FitResult) else None if fit.estimated else 0.0


def _reversals(best: Row, rows: list[Row], fits: Mapping[str, PointEstimate]) -> list[str]:
    """For each model that would come first if its search went on to its maximum."""
    return [
        f"No model is named the best: the AIC of {name} is {row['delta_aic']:.2f} above that of {best['name']}, "
        "and the shortfall of its fit could reverse that. "
        + ("Use a smaller --tolerance." if getattr(fits[name], "converged", False) else "Use more --effort.")
        for row in rows
        if row is not best
        and not row["baseline"]
        and row["delta_aic"] < 2 * most_left(fits[name := row["name"]])
    ]


def _unmeasured(fits: Mapping[str, PointEstimate]) -> list[str]:
    return [
        f"{name} is a single IF2 search, which may be well short of its maximum. `fit` measures that."
        for name, fit in fits.items()
        if fit.estimated and not isinstance(fit, FitResult)
    ]


def _mixed_measures_warning(systems: Mapping[str, Subject], with_baselines: bool) -> list[str]:
    densities = {
        name: frozenset(o.name for o in system.resolved.observations if not o.draw.distribution.support.whole)
        for name, system in systems.items()
    }
    if len({*densities.values(), *[frozenset()] * with_baselines}) == 1:
        return []
    continuous = listing(name for name, found in densities.items() if found)
    return [
        f"The observations have a density in {continuous}, but a probability in others. The two are "
        "comparable only where the distribution is several counts wide."
    ]


@run_options()
def compare(
    models: Iterable[Entry] | Mapping[str, Entry],
    *,
    nested: bool | Iterable[Any] = False,
    baselines: bool = True,
    starts: int | None = None,
    particles: int | None = None,
    iterations: int | None = None,
    reps: int | None = None,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    block_size: int | None = None,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> Comparison:
    """Fit each model as `fit` does, and rank them. A result of `fit` or `mif2` is taken as it is.

    `nested=True` declares each model a special case of the next larger; or give (smaller, larger) pairs of
    names or positions. `params` and `fixed` apply to whichever models have the name. Baselines need counts.
    """
    entries = _named(models)
    plain = {name: _system_of(entry) for name, entry in entries.items()}
    _require_same_data(plain)
    first = next(iter(plain.values()))
    columns = _columns(first)
    if not (count := sum(int((~np.isnan(column)).sum()) for column in columns.values())):
        raise UsageError("Every observation is missing, so there is nothing to compare the models by.")
    plan = Plan.checked(
        starts=starts,
        particles=particles,
        iterations=iterations,
        reps=reps,
        tolerance=tolerance,
        effort=effort,
        block_size=block_size,
    )
    fits = {name: entry for name, entry in entries.items() if isinstance(entry, PointEstimate)}
    spaces = _spaces({name: system for name, system in plain.items() if name not in fits}, params, fixed)
    sizes = {
        name: fits[name].n_params if name in fits else spaces[name].degrees_of_freedom for name in entries
    }
    pairs = nested_pairs(nested, sizes)

    for name, space in spaces.items():
        with Runner(space.system, "compare", **run) as runner:
            own = plan if space.system.resolved.is_coupled else replace(plan, block_size=None)
            fits[name], run["seed"] = _fit(runner, space, own), runner.seed
    fits = {name: fits[name] for name in entries}
    warnings = [f"{name}: {warning}" for name, fit in fits.items() for warning in fit.warnings]
    rows = [
        _row(
            name,
            fit.loglik,
            fit.se,
            fit.n_params,
            count,
            baseline=False,
            params=fit.params,
            constants=fit.constants,
        )
        | {"fingerprint": fit.model.fingerprint, "reliable": fit.reliable, "shortfall": _shortfall(fit)}
        for name, fit in fits.items()
    ]
    simple = fit_baselines(columns) if baselines and are_counts(columns) else []
    rows += [
        _row(
            one.name, one.loglik, 0.0, len(one.params), count, baseline=True, params=one.params, constants={}
        )
        | {"fingerprint": None, "reliable": True, "shortfall": 0.0}
        for one in simple
    ]
    best, doubts = _rank(rows)
    reversals = _reversals(best, rows, fits)
    tests = [ratio_test(pair, fits[pair[0]], fits[pair[1]]) for pair in pairs]
    warnings += [
        *_mixed_measures_warning(plain, bool(simple)),
        *reversals,
        *doubts,
        *_unmeasured(fits),
        *(w for _, some in tests for w in some),
    ]
    return Comparison(
        model=fits[best["name"]].model,
        seed=run["seed"] if spaces else None,
        warnings=tuple(warnings),
        models=tuple(rows),
        tests=tuple(test for test, _ in tests),
        best=None if reversals else best["name"],
        n_observations=count,
        fits=fits,
    )

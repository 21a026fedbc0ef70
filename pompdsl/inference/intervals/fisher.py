"""Standard errors from the observed Fisher information."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pompdsl.arguments import fraction, whole_number
from pompdsl.engine.paths import exact_log_likelihoods
from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import listing
from pompdsl.inference.core.panel_space import PanelSpace, observed, space_of
from pompdsl.inference.core.space import Fixed, Space
from pompdsl.inference.fitting.best_point import BestPoint, best_point, settled
from pompdsl.inference.fitting.curvature import Curvature, by_differences, by_regression, term_count
from pompdsl.inference.fitting.fit import fit_with
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.panels.information import panel_curvature
from pompdsl.inference.fitting.panels.panel_result import PanelFitResult
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.fitting.plan import TOLERANCE, Plan
from pompdsl.inference.fitting.search import Searcher, refining, search_from
from pompdsl.inference.intervals.interval_table import (
    IntervalTable,
    by_names,
    known,
    moving_lets,
    reported,
    require_table,
    table_fields,
)
from pompdsl.inference.intervals.profile_curve import Scale, normal_quantile
from pompdsl.inference.intervals.profile_points import evaluate_each
from pompdsl.inference.intervals.reparameterise import domain_of
from pompdsl.kernels.layout import ABOVE, BELOW, BETWEEN, IDENTITY, SIMPLEX
from pompdsl.language.model import Let
from pompdsl.model.model import Model
from pompdsl.model.system import Params, System
from pompdsl.plots import profiles as plots_profiles
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Evaluations, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

REPS = 4
_POINTS_PER_TERM = 12
_MOST_COUPLED = 30  # parameters
_TO_A_BOUND, _TO_INFINITY = 12.0, 4.0  # on the estimation scale
_NOISY_SD = 0.2  # the relative Monte Carlo error of an sd that is worth a warning


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FisherResult(IntervalTable):
    """`sd_mc` is the Monte Carlo error of each `sd`. `at_bound` lists the parameters held on a bound."""

    loglik: float
    covariance: dict[str, dict[str, float | None]]
    sd_mc: dict[str, float | None]
    positive_definite: bool
    at_bound: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each estimated parameter and derived quantity."""
        import pandas as pd

        rows = [
            (k, value, self.sd[k], *self.intervals[k], self.sd_mc[k]) for k, value in self._estimates.items()
        ]
        columns = ["name", "estimate", "sd", "lower", "upper", "sd_mc"]
        return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(columns[1:], float))

    def plot(self) -> Figure:
        """The intervals and the correlations."""
        rows = {name: (value, *self.intervals[name]) for name, value in self._estimates.items()}
        title = f"{self.model.name}: {100 * self.level:g}% intervals from the Fisher information"
        return self._plot_by_unit(title) or plots_profiles.fisher(
            title, rows, list(self.correlation), _matrix(self.correlation)
        )

    def to_inference_data(self) -> InferenceData:
        """The group `fisher` has the table and the two matrices. There are no draws."""
        frame, square = self.to_frame(), ["parameter", "parameter"]
        group: dict[str, Any] = {name: (["quantity"], frame[name].to_numpy()) for name in frame.columns[1:]}
        group |= {name: (square, _matrix(getattr(self, name))) for name in ("covariance", "correlation")}
        coords = {"quantity": list(self.sd), "parameter": list(self.correlation)}
        return self._to_arviz(
            {"fisher": group}, coords, method="fisher", level=self.level, loglik=self.loglik
        )

    def _describe(self) -> str:
        exact = self.model.is_deterministic
        method = "a numerical Hessian" if exact else "a quadratic fitted to particle filters"
        heading = f"Fisher information of {self.model.name} from {method}, seed {self.seed}"
        return "\n".join(
            [heading, f"Log likelihood: {self.loglik:.{4 if exact else 2}f}", "", self._tables()]
        )

    def _fields(self) -> dict[str, Any]:
        keys = ("loglik", "covariance", "sd_mc", "positive_definite", "at_bound")
        return super()._fields() | {key: getattr(self, key) for key in keys}


def _matrix(table: dict[str, dict[str, float | None]]) -> np.ndarray:
    return np.array([list(row.values()) for row in table.values()], float)


def exact_task(system: System, task: Task, control: Control) -> Outcome:
    found = exact_log_likelihoods(system.compiled, task["values"], task["table"], control.stop)
    return {"logliks": np.where(np.isnan(found.log_likelihoods), -np.inf, found.log_likelihoods)}


class _Surface:
    """The log likelihood at rows of the estimation scale, each time with new random numbers."""

    def __init__(self, runner: Runner, space: Space, particles: int, reps: int, searcher: Searcher) -> None:
        self._runner, self._space, self._effort, self._calls = runner, space, (particles, reps), 0
        self._searcher = searcher

    def __call__(self, places: np.ndarray) -> np.ndarray:
        runner, space, label = self._runner, self._space, "Measuring the curvature"
        self._calls += 1
        if isinstance(space, PanelSpace) or not space.system.is_deterministic:
            seeds = [derive_seed(runner.seed, "fisher", self._calls, k) for k in range(len(places))]
            found = evaluate_each(
                runner,
                [space.point(place) for place in places],
                *self._effort,
                seeds,
                label,
                (),
                self._searcher,
            )
            return np.array([estimate.loglik for estimate in found])
        table = space.to_natural(places)

        def evaluations(_: Task, outcome: Outcome) -> Evaluations:
            return Evaluations(space.values | table, outcome["logliks"], 0.0, 0, 1, runner.method, None)

        task = {"values": space.values, "table": table}
        return runner.map(exact_task, [task], label, record=evaluations)[0]["logliks"]


def _on_a_bound(surface: _Surface, space: Space, centre: np.ndarray) -> np.ndarray:
    """True for a parameter that loses no likelihood on the way to an end of its domain."""
    bounded = np.flatnonzero(space.kinds != IDENTITY)
    kinds, axes = space.kinds[bounded], np.eye(len(centre))[bounded]
    up = np.where(np.isin(kinds, (ABOVE, BELOW, SIMPLEX)), _TO_INFINITY, _TO_A_BOUND)
    logliks = surface(centre + np.vstack([0 * centre, -_TO_A_BOUND * axes, up[:, None] * axes]))
    level = (logliks[1:] > logliks[0] - (1e-4 if space.system.is_deterministic else 0.05)).reshape(2, -1)
    # One that is level both ways is either far out already, or has no effect at all.
    far = np.abs(centre[bounded]) > np.where(kinds == BETWEEN, 8, _TO_A_BOUND)
    return np.isin(np.arange(len(centre)), bounded[(level[0] != level[1]) | (level[0] & far)])


def _jacobian(space: Space, centre: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Of every reported quantity, with respect to the estimation scale."""
    steps = 1e-5 * space.spans()
    moved = reported(space, space.to_natural(centre + np.vstack([np.diag(steps), -np.diag(steps)])))
    up, down = np.array(list(moved.values())).reshape(len(moved), 2, -1).swapaxes(0, 1)
    return list(moved), (up - down) / (2 * steps)


def _interval(
    space: Space, lets: dict[str, tuple[Space, Let]], name: str, estimate: float, half: float
) -> tuple[tuple[float, float], bool]:
    """Symmetric, unless that would leave the domain; the flag says that it would."""
    if name in lets:
        scale = Scale(*domain_of(lets[name][0], lets[name][1].symbol))
    elif name in space.names and space.kinds[k := space.names.index(name)] != SIMPLEX:
        scale = Scale(space.lows[k], space.highs[k])
    else:
        scale = Scale(0.0, 1.0)
    if scale.low <= estimate - half and estimate + half <= scale.high:
        return (estimate - half, estimate + half), False
    lower, upper = scale.back(scale.forward(estimate) + np.array([-half, half]) * scale.stretch(estimate))
    return (float(lower), float(upper)), True


def _shape_warnings(curvature: Curvature, exact: bool, loose: list[str]) -> list[str]:
    warnings = []
    if not curvature.firm.all():
        noise = "" if exact else ", as far as the Monte Carlo noise lets one see"
        warnings.append(
            f"The information matrix is not positive definite{noise}: the likelihood is flat or curves "
            f"upwards along some combination of {listing(loose, 8) or 'the parameters'}, so these get no "
            "standard error. They may not be separately identifiable, or the fit may not have reached a "
            "maximum. Fix one of them, or use `profile`."
        )
    if curvature.misfit > (0.1 if exact else 3.0):
        what = "smooth" if exact else "close to quadratic"
        warnings.append(
            f"The log likelihood is not {what} near the estimate, so these standard errors are rough. "
            "Use `profile`."
        )
    return warnings


def _result(
    space: Space, curvature: Curvature, held: list[str], level: float, seed: int, warnings: list[str]
) -> FisherResult:
    names, jacobian = _jacobian(space, curvature.centre)
    along = jacobian @ curvature.directions
    total = np.linalg.norm(along, axis=1)
    loose = np.linalg.norm(along[:, ~curvature.firm], axis=1) > curvature.loading * total
    unknown = loose | np.isin(names, held) | ~(total > 0)
    covariance = jacobian @ curvature.covariance @ jacobian.T
    covariance[unknown] = covariance[:, unknown] = np.nan
    fields = table_fields(
        space_of(space.system, space.point(curvature.centre), space.fixed), names, covariance
    )
    estimates, sds = fields["params"] | fields["derived"], np.sqrt(np.diag(covariance))

    errors = 0 * sds
    if curvature.variants:
        variances = np.array([np.diag(jacobian @ other @ jacobian.T) for other in curvature.variants])
        low, high = np.quantile(np.sqrt(np.abs(variances)), [0.1587, 0.8413], axis=0)
        errors += (high - low) / 2

    intervals: dict[str, Any] = dict.fromkeys(names, (None, None))
    lopsided, lets = [], moving_lets(space)
    for name, sd in zip(names, sds, strict=True):
        if math.isfinite(sd):
            intervals[name], bent = _interval(
                space, lets, name, estimates[name], normal_quantile(level) * float(sd)
            )
            lopsided += [name] * bent

    if held:
        warnings.append(
            f"The estimate of {listing(held, 8)} is on a bound of its domain, where the Fisher information "
            "does not apply. It gets no standard error, and the others are those with it held there. "
            "Use `profile`."
        )
    parameters = [name for name, free in zip(space.estimated, loose, strict=False) if free]
    warnings += _shape_warnings(curvature, space.system.is_deterministic, parameters)
    if lopsided:
        warnings.append(
            f"A symmetric interval for {listing(lopsided, 8)} would pass a bound, so it is worked out on "
            "the log or logit scale. The likelihood is lopsided there, and `profile` is more trustworthy."
        )
    if noisy := [name for name, rough in zip(names, errors > _NOISY_SD * sds, strict=True) if rough]:
        warnings.append(
            f"Monte Carlo noise makes the sd of {listing(noisy, 8)} uncertain by more than {_NOISY_SD:.0%}. "
            "Use more particles or points."
        )
    return FisherResult(
        **fields,
        seed=seed,
        warnings=tuple(warnings),
        level=level,
        intervals=intervals,
        loglik=curvature.loglik,
        covariance=by_names(space.estimated, covariance),
        sd_mc=dict(zip(names, map(known, errors), strict=True)),
        positive_definite=bool(curvature.firm.all()),
        at_bound=tuple(held),
    )


def _of_panel(
    runner: Runner, space: PanelSpace, best: BestPoint, plan: Plan, level: float, count: int, reps: int
) -> FisherResult:
    """It stands on the shape that a fit of this very problem found."""
    panel, fit = space.system, best.fit
    if fit and fit.estimated != space.estimated:
        fit = fit_with(runner, PanelSpace(panel, best.values, space.fixed), replace(plan, starts=0))
        best = BestPoint.of(space, fit, fit.warnings)
    assert isinstance(fit, PanelFitResult) and fit._arrow
    space = PanelSpace(panel, best.values, space.fixed, reduced=True)
    free, particles = ~np.isin(space.names, list(fit.edges)), 10 * plan.particles_for(best.spread)
    curvature = panel_curvature(runner, space, fit._arrow, free, count, particles, reps)
    at_bound = [name for name in space.names if name in fit.edges]
    return _result(
        space, replace(curvature, loglik=fit.loglik), at_bound, level, runner.seed, list(best.warnings)
    )


@run_options()
def fisher(
    model: Model,
    fit: FitResult | None = None,
    *,
    level: float = 0.95,
    points: int | None = None,
    particles: int | None = None,
    iterations: int | None = None,
    reps: int = REPS,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    block_size: int | None = None,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> FisherResult:
    """Standard errors, correlations and intervals from the curvature of the log likelihood at its maximum.

    It starts from `fit`, else from the store's best point, else from a new fit, and moves to the top nearby.
    Where the likelihood is not exact, a quadratic is fitted to about `points` estimates of it, each from
    `reps` filters of ten times the `particles`. In a panel each unit has a quadratic of its own.
    """
    system, held = settled(observed(model), fit, params, fixed)
    space, level = space_of(system, system.values(), held), fraction(level, "level")
    require_table(space)
    plan = Plan.checked(
        particles=particles, iterations=iterations, tolerance=tolerance, effort=effort, block_size=block_size
    )
    searcher, coupled = searcher_for(system, plan.block_size), system.resolved.is_coupled
    if coupled and space.degrees_of_freedom > _MOST_COUPLED:
        raise UsageError(
            f"Coupled units need one quadratic in all their parameters, so `fisher` takes at most {_MOST_COUPLED}, "
            f"not {space.degrees_of_freedom:,}. Hold some with --fix, or use `profile`."
        )
    terms = term_count(space.degrees_of_freedom if coupled else space.series_freedom)
    reps = whole_number(reps, "reps")
    count = max(_POINTS_PER_TERM * terms, 60) if points is None else whole_number(points, "points", 4 * terms)
    with Runner(system, "fisher", **run) as runner:
        best = best_point(runner, space, fit, plan)
        values, exact = best.values, system.is_deterministic
        if isinstance(space, PanelSpace) and not coupled:
            return _of_panel(runner, space, best, plan, level, count, reps)
        if exact:
            (polished,) = search_from(
                runner, system, [values], held, refining(1, 1), [0], "Refining", searcher=searcher
            )
            values = polished.end.values
        space = space_of(system, values, held, reduced=True)
        surface, centre = (
            _Surface(runner, space, 10 * plan.particles_for(best.spread), reps, searcher),
            space.to_estimation(values),
        )
        free = ~_on_a_bound(surface, space, centre)
        axes = np.diag(space.spans())[free]
        # The unit of an unbounded parameter is only a guess, so its steps may grow far beyond it.
        longest = np.where(space.kinds == IDENTITY, 1e4, 0.1 if exact else 1.0)[free]
        if not free.any():
            nothing, top = np.empty(0), float(surface(centre[None])[0])
            curvature = Curvature(centre, top, axes.T, nothing, nothing > 0, 0.0, 0.0)
        elif exact:
            curvature = by_differences(surface, centre, axes, longest)
        else:
            curvature = by_regression(surface, centre, axes, longest, count, generator(runner.seed, "design"))
    at_bound = [name for name, moves in zip(space.names, free, strict=True) if not moves]
    return _result(space, curvature, at_bound, level, runner.seed, list(best.warnings))

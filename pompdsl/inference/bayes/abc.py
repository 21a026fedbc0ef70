"""Approximate Bayesian computation by sequential Monte Carlo (Beaumont, Cornuet, Marin and Robert 2009).

Each round keeps its nearest simulations, which sets its tolerance, and rescales the probes (Prangle 2017).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack, cast

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.engine.run import check_memory
from pompdsl.errors import PompError, UsageError
from pompdsl.export.arviz_export import InferenceData, Variable
from pompdsl.export.tables import text_table
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.core.by_unit import ByUnit, for_each_unit
from pompdsl.inference.core.likelihood import first_line, tally_faults, with_verdict
from pompdsl.inference.core.panel_space import PanelSpace, along_units, observed
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.core.space import Fixed, Space, settle_posterior
from pompdsl.inference.fitting.approximate import screening
from pompdsl.inference.fitting.approximate.criteria import rows_of
from pompdsl.inference.fitting.approximate.fit import filter_at_estimate, written_out
from pompdsl.inference.fitting.approximate.result import filter_name
from pompdsl.inference.fitting.approximate.simulator import Simulator, probes_key
from pompdsl.inference.fitting.iterated_filtering import timing_roles
from pompdsl.inference.fitting.plan import Plan
from pompdsl.kernels.layout import BLOCK
from pompdsl.model.model import Model, model_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.plots import criticism as plots_criticism
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed, generator

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

APPROXIMATES = (
    "This is the posterior given that the probes lie within the tolerance of the data's. It is wider than the "
    "posterior given the data, by what the probes miss and by the tolerance."
)
_IN_A_TASK = 24 * BLOCK
_MOST_ROUNDS, _GROWTH, _FEWEST_FOR_A_SAMPLE = 10, 1.4, 10
_PRIOR_MOVES = 150
_LEAST_ESS = 100


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AbcResult(Result):
    """`posterior` maps each name to its draws, which have the `weights`. `params` has their medians.

    `summary` gives the mean, sd, lower (2.5%), median and upper (97.5%) of each. `tolerances` has, for each
    round, the root mean square gap between the probes and the data's, in units of their simulated spread.
    `loglik` is the particle filter's at `params`.
    """

    posterior: dict[str, np.ndarray]
    weights: np.ndarray
    summary: dict[str, dict[str, float]]
    params: dict[str, float]
    constants: dict[str, float]
    estimated: tuple[str, ...]
    priors: dict[str, str]
    probes: tuple[str, ...]
    simulations: int
    tolerances: list[float]
    ess: float
    loglik: float
    se: float | None
    reliable: bool
    approximates: str = APPROXIMATES

    def to_frame(self) -> pd.DataFrame:
        """One row for each draw, with its `weight`."""
        return frame_of([], self.params | self.posterior | self.constants, [("weight", self.weights)])

    def _equally_likely(self) -> dict[str, np.ndarray]:
        count = len(self.weights)
        rows = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)
        return {name: samples[generator(0).permutation(rows)] for name, samples in self.posterior.items()}

    def plot(self) -> Figure:
        return plots_criticism.histograms(
            f"{self.model.name}: ABC posterior, with its median and 95% interval",
            self._equally_likely(),
            {name: [row[key] for key in ("lower", "median", "upper")] for name, row in self.summary.items()},
            {},
        )

    def to_inference_data(self) -> InferenceData:
        """The draws, resampled to equal weights, are one chain."""
        drawn: dict[str, Variable] = {
            name: (["chain", "draw"], x[None]) for name, x in self._equally_likely().items()
        }
        if self.model.units:
            drawn = along_units(
                self._panel, {name: np.asarray(x) for name, (_, x) in drawn.items()}, self.params
            )
        about = {key: getattr(self, key) for key in ("priors", "params", "constants", "probes", "tolerances")}
        return self._to_arviz({"posterior": drawn}, method="abc", note=self.approximates, **about)

    def _describe(self) -> str:
        rows = [(name, *row.values(), self.priors.get(name, "derived")) for name, row in self.summary.items()]
        return "\n".join(
            [
                f"ABC posterior of {self.model.name} from {self.simulations:,} simulations of "
                f"{len(self.probes):,} probes, seed {self.seed}",
                f"{len(self.weights):,} draws, worth {self.ess:,.0f}; tolerance {self.tolerances[-1]:.2g} "
                f"after {len(self.tolerances)} rounds",
                "",
                text_table(("", "mean", "sd", "2.5%", "median", "97.5%", "prior"), rows),
                "",
                self.approximates,
                f"Log likelihood at the medians, by the {filter_name(self._system)}: "
                + with_verdict(self.loglik, self.se, self.reliable),
            ]
        )

    def _fields(self) -> dict[str, object]:
        keys = "summary params constants estimated priors probes simulations tolerances ess approximates"
        return {key: getattr(self, key) for key in (*keys.split(), "loglik", "se", "reliable")}


def _from_prior(space: Space, prior: Prior, count: int, random: np.random.Generator) -> np.ndarray:
    """By stretch moves (Goodman and Weare 2010). Near is enough: later rounds weigh by the prior's density."""
    centre = space.to_estimation(prior.moved_inside(space.values))
    points = centre + 1e-3 * space.spans() * random.standard_normal((count, len(centre)))
    heights = prior.at(points)
    for _ in range(_PRIOR_MOVES + 20 * len(centre)):
        stretch, others = (1 + 2 * random.random(count)) ** 2 / 3, random.permutation(points)
        proposed = others + stretch[:, None] * (points - others)
        there = prior.at(proposed)
        with np.errstate(invalid="ignore"):
            moves = np.log(random.random(count)) < there - heights + (len(centre) - 1) * np.log(stretch)
        points[moves], heights[moves] = proposed[moves], there[moves]
    return np.asarray(points[np.isfinite(heights)])


def abc_task(system: System, task: Task, control: Control) -> Outcome:
    """Simulate at points around the `centres`. With `scales`, it gives only the nearest, and else all the probes."""
    space, random = Space(system, task["values"], task["fixed"], reduced=True), generator(task["seed"])
    simulator, seed = Simulator(system, space.values, control, task["probes"]), task["seed"]
    points = task["centres"]
    if "kernel" in task:
        chosen = points[random.choice(len(points), task["count"], p=task["weights"])]
        points = chosen + random.standard_normal(chosen.shape) @ task["kernel"].T
        points = points[np.isfinite(Prior(space).at(points))]
    natural = space.to_natural(points)
    if not len(points):
        table = np.empty((0, len(simulator.probes)))
    elif timing_roles(space):
        rows = enumerate(rows_of(space.values, natural))
        table = np.concatenate([simulator.simulate_probes(values, 1, seed + k) for k, values in rows])
    else:
        table = simulator.simulate_probes(space.values, len(points), seed, natural)
    if "scales" not in task:
        return {"table": table, "fault": first_line(simulator.fault)}
    nearest, distances = _nearest(table, simulator.observed, task["scales"], task["samples"])
    return {"points": points[nearest], "distances": distances, "scales": _spread(table, task["scales"])}


def _nearest(
    table: np.ndarray, data: np.ndarray, scales: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        distances = np.sqrt((((table - data) / scales) ** 2).mean(axis=1))
    rows = np.argsort(distances, kind="stable")[: min(most, np.isfinite(distances).sum())]
    return rows, distances[rows]


def _spread(table: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The median absolute deviation as an sd. Where most values are equal, the mean one."""
    if not len(kept := screening.complete(table)):
        return otherwise
    gaps = np.abs(kept - np.median(kept, axis=0))
    typical = np.where(
        np.median(gaps, axis=0) > 0, 1.4826 * np.median(gaps, axis=0), 1.2533 * gaps.mean(axis=0)
    )
    return np.where(typical > 0, typical, otherwise)


def _importance(prior: Prior, points: np.ndarray, round_: Task) -> np.ndarray:
    """The prior's density over that of the round's proposals."""
    from scipy.spatial.distance import cdist
    from scipy.special import logsumexp

    here, centres = (np.linalg.solve(round_["kernel"], each.T).T for each in (points, round_["centres"]))
    proposed = [
        logsumexp(-cdist(part, centres, "sqeuclidean") / 2, b=round_["weights"], axis=1)
        for part in np.array_split(here, 1 + len(here) // 500)
    ]
    logs = prior.at(points) - np.concatenate(proposed)
    return np.asarray(np.exp(logs - logsumexp(logs)))


def _round_sizes(simulations: int, samples: int) -> list[int]:
    if simulations < _FEWEST_FOR_A_SAMPLE * samples:
        raise UsageError(
            f"{simulations:,} simulations are too few to choose {samples:,} draws from. Use at least "
            f"{_FEWEST_FOR_A_SAMPLE} for each draw, and better several hundred."
        )
    shares = _GROWTH ** np.arange(np.clip(simulations // (_FEWEST_FOR_A_SAMPLE * samples), 2, _MOST_ROUNDS))
    return np.diff(np.rint(np.cumsum(shares) / shares.sum() * simulations), prepend=0).astype(int).tolist()


class _Sampler:
    """It starts with the round that is drawn from the prior, which also tries the probes."""

    def __init__(self, runner: Runner, space: Space, prior: Prior, samples: int, size: int) -> None:
        self._runner, self._system, self._prior, self._samples = runner, space.system, prior, samples
        simulator = Simulator(space.system, space.values, Control())
        self._shared = {"values": space.values, "fixed": space.fixed, "definitions": probes_key(space.system)}
        points, self.probes = (
            _from_prior(space, prior, size, generator(runner.seed, "prior")),
            list(simulator.probes),
        )
        self.tolerances: list[float] = []
        outcomes = self._map([{"centres": part} for part in np.array_split(points, 1 + size // _IN_A_TASK)])
        table = np.concatenate([outcome["table"] for outcome in outcomes])
        kept = screening.usable(simulator, [table], tally_faults(outcomes)[1], by_rank=True)[1]
        self.warnings = screening.redundant_warning(simulator, kept)
        self.probes, self._scales = (
            [self.probes[k] for k in kept],
            _spread(table[:, kept], np.ones(len(kept))),
        )
        nearest, distances = _nearest(table[:, kept], simulator.observed[kept], self._scales, samples)
        self._keep(points[nearest], distances)
        self.weights = np.full(len(nearest), 1 / len(nearest))

    def _map(self, tasks: Sequence[Task]) -> list[Outcome]:
        number, shared = len(self.tolerances) + 1, self._shared | {"probes": self.probes}
        seeded = [
            shared | task | {"seed": derive_seed(self._runner.seed, "abc", number, k)}
            for k, task in enumerate(tasks)
        ]
        return self._runner.map(abc_task, seeded, f"Round {number}", system=self._system)

    def _keep(self, points: np.ndarray, distances: np.ndarray) -> None:
        if len(points) < 5 * points.shape[1]:
            raise PompError(
                f"Only {len(points):,} simulations of round {len(self.tolerances) + 1} were of any use. Give priors "
                "under which the model runs to the end, or use more draws and simulations."
            )
        self.points = points
        self.tolerances.append(float(distances.max()))

    def advance(self, size: int) -> None:
        covariance = np.atleast_2d(np.cov(self.points.T, aweights=self.weights, bias=True))
        kernel = np.linalg.cholesky(2 * covariance + 1e-12 * np.diag(self.points.var(axis=0) + 1e-12))
        round_: Task = {"centres": self.points, "weights": self.weights, "kernel": kernel}
        round_ |= {"scales": self._scales, "samples": self._samples}
        outcomes = self._map(
            [round_ | {"count": min(_IN_A_TASK, size - k)} for k in range(0, size, _IN_A_TASK)]
        )
        points, distances = (
            np.concatenate([each[key] for each in outcomes]) for key in ("points", "distances")
        )
        nearest = np.argsort(distances, kind="stable")[: self._samples]
        self._keep(points[nearest], distances[nearest])
        self.weights, self._scales = _importance(self._prior, self.points, round_), outcomes[0]["scales"]


def _summary(samples: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    mean = float(weights @ samples)
    ends = np.quantile(samples, [0.025, 0.5, 0.975], weights=weights, method="inverted_cdf").tolist()
    spread = {"mean": mean, "sd": float(np.sqrt(weights @ (samples - mean) ** 2))}
    return spread | dict(zip(("lower", "median", "upper"), ends, strict=True))


def _as_one_series(subject: System | Panel, values: dict[str, float], fixed: list[str]) -> Space:
    if isinstance(subject, System):
        return Space(subject, values, fixed, reduced=True)
    if any(len(each.times) < len(subject.times) for each in subject.datasets.values()):
        raise UsageError(
            "These units share parameters, so `abc` simulates them as one, and for that they need the same times. "
            "Use `pmcmc` or `fit --method synthetic`, or take one unit with --unit."
        )
    return written_out(PanelSpace(subject, values, fixed))


@run_options()
def abc(
    model: Model,
    draws: int = 1000,
    *,
    simulations: int | None = None,
    particles: int | None = None,
    reps: int | None = None,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> AbcResult | ByUnit[AbcResult]:
    """An approximate posterior, from the simulations whose probes are nearest to the data's.

    More `simulations` (500 for each of the `draws`, unless given) lower the tolerance. The priors are those of
    `pmcmc`. `particles` and `reps` serve the filters at the posterior medians. Units that share no estimated
    parameter each get a posterior of their own.
    """
    subject = observed(model)
    values, held = settle_posterior(subject, params, fixed)
    samples, plan = whole_number(draws, "draws", 20), Plan.checked(particles=particles, reps=reps)
    simulations = whole_number(500 * samples if simulations is None else simulations, "simulations")
    first, *later = _round_sizes(simulations, samples)
    if isinstance(subject, Panel) and not subject.is_coupled and set(subject.shared_names) <= set(held):
        alone = iter(PanelSpace(subject, values, held).units.values())

        def run_one(unit: Model, **own: Unpack[RunOptions]) -> AbcResult:
            counts = {"simulations": simulations, "particles": particles, "reps": reps}
            return cast(AbcResult, abc(unit, draws, fixed=next(alone).fixed, **counts, **own))  # type: ignore[arg-type]

        return for_each_unit(subject, "abc", run_one, values, run)
    space = _as_one_series(subject, values, held)
    space.require_some()
    check_memory(20 * simulations * (len(space.names) + 5), f"{simulations:,} simulations", "Use fewer.")
    prior = Prior(space)
    with Runner(subject, "abc", **run) as runner:
        sampler = _Sampler(runner, space, prior, samples, first)
        for size in later:
            sampler.advance(size)
        posterior, weights = space.to_natural(sampler.points), sampler.weights
        posterior |= {name: x for name, x in subject.derived_of(values | posterior).items() if np.ndim(x)}
        summary = {name: _summary(x, weights) for name, x in posterior.items()}
        medians = space.point(
            np.quantile(sampler.points, 0.5, axis=0, weights=weights, method="inverted_cdf")
        )
        middle = values | {name: medians[name] for name in space.estimated}
        estimate, doubts = filter_at_estimate(runner, subject, middle, plan)
    ess = float(1 / (weights @ weights))
    uneven = f"The weights are uneven: the draws are worth only {ess:.0f}. Use more of them."
    return AbcResult(
        model=model_of(subject),
        seed=runner.seed,
        warnings=(
            *prior.warnings,
            *sampler.warnings,
            *[uneven] * (ess < min(_LEAST_ESS, samples / 2)),
            *doubts,
        ),
        posterior=posterior,
        weights=weights,
        summary=summary,
        params=subject.parameters_of(middle),
        constants=subject.constants_of(middle),
        estimated=space.estimated,
        priors=prior.descriptions,
        probes=tuple(sampler.probes),
        simulations=simulations,
        tolerances=sampler.tolerances,
        ess=ess,
        loglik=estimate.loglik,
        se=estimate.se,
        reliable=estimate.reliable,
    )

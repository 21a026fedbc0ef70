"""The posterior of a panel: its chains from start to end, and their result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.engine.run import check_memory
from pompdsl.errors import UsageError
from pompdsl.export.arviz_export import InferenceData, Variable
from pompdsl.inference.bayes.convergence import load_arviz
from pompdsl.inference.bayes.kept_filters import paths_of_draws
from pompdsl.inference.bayes.metropolis import Filters, Likelihood
from pompdsl.inference.bayes.pooling.hierarchy import Hierarchy
from pompdsl.inference.bayes.pooling.sweeps import Tuning, run_sweeps
from pompdsl.inference.bayes.pooling.tuning import warm_up_panel
from pompdsl.inference.bayes.posterior import PmcmcResult, joined, most_draws, posterior_fields, sample
from pompdsl.inference.core.panel_space import PanelSpace, along_units, inner_names
from pompdsl.inference.core.precision import steps_per_particle
from pompdsl.inference.core.space import Space
from pompdsl.inference.core.unit_tasks import UnitRunner, map_units, unit_seed
from pompdsl.inference.filtering.hidden_paths import path_names
from pompdsl.model.panel import Panel
from pompdsl.model.system import System
from pompdsl.plots import unit_estimates as plots_unit_estimates
from pompdsl.runs.options import RunOptions
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_DRAWS = 1000
_MOST_PREDICTED = 250  # draws of each chain
_MOST_VALUES = 2e7  # in the predictions, and again in the hidden paths
_MOST_ROWS, _WORST_ROWS = 60, 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelPmcmcResult(PmcmcResult):
    """The posterior of a panel, with names such as `R0[London]`.

    `posterior_predictive` is chains by `predicted_draws` by units by times, and `paths` likewise by `path_draws`.
    `unit_particles` has each unit's, of which `particles` is the most. `loglik_sd` is that of all the filters
    together if some move needs them all, and else of the noisiest. "accepted" is the share of a draw's moves
    that were.
    """

    unit_particles: dict[str, int]
    predicted_draws: tuple[int, ...]

    def plot(self) -> Figure:
        """The chains of what is shared, and each unit's intervals."""
        panel = self._panel
        variables = along_units(panel, {name: self.posterior[name] for name in self.estimated}, self.params)
        shared, own = (
            {name: np.asarray(draws) for name, (dims, draws) in variables.items() if len(dims) == size}
            for size in (2, 3)
        )
        positive = [parameter.name for parameter in panel.resolved.parameters if parameter.low == 0]
        title = f"{self.model.name}: posterior"
        return plots_unit_estimates.pooled(title, shared, self.summary, panel.labels, own, positive)

    def to_inference_data(self) -> InferenceData:
        """Each unit parameter is one variable, along a dimension that is named and labelled as the units are."""
        panel, by_draw = self._panel, ["chain", "draw"]
        held, across = self.params | panel.derived_of(self.params | self.constants), [panel.index, "time"]
        groups: dict[str, dict[str, Variable]] = {
            "posterior": along_units(panel, self.posterior, held),
            "sample_stats": {name: (by_draw, values) for name, values in self.sample_stats.items()},
            "posterior_predictive": {
                name: ([*by_draw, *across], drawn) for name, drawn in self.posterior_predictive.items()
            },
        }
        if self.paths:
            groups["paths"] = {name: (["chain", "path_draw", *across], x) for name, x in self.paths.items()}
        about = {key: getattr(self, key) for key in ("particles", "warmup", "priors", "params", "constants")}
        data = self._to_arviz(groups, {"path_draw": np.array(self.path_draws)}, method="pmcmc", **about)
        data["posterior_predictive"].coords["draw"] = np.array(self.predicted_draws)
        return data

    def _listed(self) -> tuple[list[str], str]:
        """Of very many units' parameters, those whose chains are the worst."""
        inner = inner_names(self._panel)
        own = [name for name in self.summary if name in inner]
        if len(own) <= _MOST_ROWS:
            return list(self.summary), ""
        worst = sorted(own, key=lambda name: np.nan_to_num(self.summary[name]["ess_bulk"]))[:_WORST_ROWS]
        note = f"\nOf the units' {len(own):,} quantities these have the lowest ESS; --json and `summary` have all."
        return [*(name for name in self.summary if name not in inner), *worst], note

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"unit_particles": self.unit_particles}


def predictions_task(system: System, task: Task, control: Control) -> Outcome:
    space = Space(system, task["values"], task["fixed"], reduced=True)
    return Likelihood(space, Filters(0), control).predictions(task["positions"], task["seed"])


def _side_by_side(panel: Panel, units: list[Outcome], chains: int) -> dict[str, np.ndarray]:
    """Chains by draws by units by times. A unit has NaN at the times that only others have."""
    shape = (chains, -1, len(units), len(panel.times))
    return {
        name: np.stack(list(map(panel.spread, (unit[name] for unit in units), panel.labels)), -2).reshape(
            shape
        )
        for name in units[0]
    }


def _predictions(runner: Runner, space: PanelSpace, positions: np.ndarray) -> dict[str, Any]:
    """For evenly spaced draws."""
    panel, (chains, draws, _) = space.system, positions.shape
    size = chains * space.series * len(panel.times) * len(panel.observation_names)
    count = int(np.clip(_MOST_VALUES // size, 1, _MOST_PREDICTED))
    chosen, seed = np.arange(0, draws, math.ceil(draws / count)), derive_seed(runner.seed, "predict")
    kept, tasks = positions[:, chosen].reshape(chains * len(chosen), -1), []
    for label, unit in space.units.items():
        task = {"values": unit.values, "fixed": unit.fixed, "positions": kept[:, space.places[label]]}
        tasks.append((label, task | {"seed": unit_seed(seed, label)}))
    drawn = _side_by_side(panel, map_units(runner, predictions_task, tasks, "Predicting"), chains)
    return {"posterior_predictive": drawn, "predicted_draws": tuple(chosen.tolist())}


def _paths(
    runner: Runner, space: PanelSpace, tuning: Tuning, stretches: list[list[Outcome]], wanted: int
) -> dict[str, Any]:
    """Each unit's, from the filter with which that unit last moved."""
    panel, logliks = space.system, joined(stretches, "stats", "loglik")
    positions, seeds = joined(stretches, "positions"), joined(stretches, "seeds")
    size = space.series * len(panel.times) * len(path_names(space.shared.system))
    wanted, units = min(wanted, math.ceil(_MOST_VALUES / size)), []
    for row, (label, unit) in enumerate(space.units.items()):
        kept = (positions[..., space.places[label]], seeds[..., row], logliks)
        filters = Filters(int(tuning.particles[row]))
        chosen, paths = paths_of_draws(UnitRunner(runner, label), unit, filters, *kept, wanted)
        units.append(paths)
    return {"paths": _side_by_side(panel, units, len(seeds)), "path_draws": chosen}


def panel_pmcmc(
    space: PanelSpace,
    count: int,
    draws: int | None,
    warmup: int | None,
    particles: int | None,
    paths: int,
    run: RunOptions,
) -> PanelPmcmcResult:
    """Of `count` chains, in a `reduced` space."""
    panel, size, fewest = space.system, 48 * count * (len(space.values) + 10), draws or _FEWEST_DRAWS
    if panel.is_coupled:
        raise UsageError(
            f"`pmcmc` needs an unbiased likelihood, but each {panel.index} depends on the others, and the block "
            "filter's is approximate. Use `fit` and `profile`, or a copy of the model without the coupling."
        )
    space.require_some()
    check_memory(size * fewest, f"{count:,} chains of {fewest:,} draws", "Ask for fewer.")
    hierarchy, particles = Hierarchy(space), 0 if panel.is_deterministic else particles
    load_arviz()
    with Runner(panel, "pmcmc", **run) as runner:
        ends, tuning, length = warm_up_panel(runner, hierarchy, particles, warmup)
        chains = [{"position": ends[k % len(ends)]} for k in range(count)]
        steps = [steps_per_particle(unit.system, unit.values) for unit in space.units.values()]
        work = count * float(np.maximum(tuning.particles, 1) @ steps) * (1 + bool(tuning.shared))
        # As with a fit, the limit on work is that of a single series for each unit.
        most = most_draws(work / space.series, size)
        stretches = sample(
            partial(run_sweeps, runner, space, tuning, chains), space, draws, _FEWEST_DRAWS, most
        )
        drawn = _predictions(runner, space, joined(stretches, "positions"))
        drawn |= _paths(runner, space, tuning, stretches, paths)
    sd = float(np.linalg.norm(tuning.sds, 2 if tuning.shared else math.inf))
    return PanelPmcmcResult(
        **posterior_fields(
            space, stretches, Filters(int(tuning.particles.max()), [], sd), hierarchy.warnings
        ),
        **drawn,
        seed=runner.seed,
        priors=hierarchy.descriptions,
        warmup=length,
        unit_particles=dict(zip(panel.labels, tuning.particles.tolist(), strict=True)),
        _allotted=bool(np.ptp(tuning.particles)),
    )

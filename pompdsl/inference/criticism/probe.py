"""Where the data's probes fall among those of simulations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Unpack

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.coupled import CoupledRun
from pompdsl.engine.run import check_memory
from pompdsl.export.arviz_export import InferenceData, Variable
from pompdsl.export.tables import brief, listing, text_table
from pompdsl.inference.core.by_unit import ByUnit, unit_warnings
from pompdsl.inference.core.likelihood import first_line, tally_faults
from pompdsl.inference.core.panel_space import observed
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.core.unit_tasks import naming_unit
from pompdsl.inference.fitting.approximate import screening
from pompdsl.inference.fitting.approximate.criteria import probes_task
from pompdsl.inference.fitting.approximate.simulator import Simulator, probes_key
from pompdsl.inference.prediction.lookouts import map_series, series_of
from pompdsl.inference.prediction.parameter_draws import Draws, Parameters, ParameterSource
from pompdsl.kernels.layout import BLOCK
from pompdsl.model.model import Model, model_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.plots import criticism as plots_criticism
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Control, Outcome, Runner, Task
from pompdsl.runs.seeds import derive_seed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SIMULATIONS_IN_A_TASK = 6 * BLOCK
_FALSE_ALARM = 0.05  # for all the probes together
_MOST_UNITS = 30
_COLUMNS = ("observed", "mean", "sd", "lower", "upper", "p")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProbeResult(Result):
    """`probes` gives for each its `observed` value, the simulations' `mean`, `sd` and 95% range, and a two-sided `p`.

    `simulated` has the values themselves. `p` is the share of simulations whose probes, taken together, are
    further from the mean than the data's. `missed` names the probes that are beyond chance.
    """

    probes: dict[str, dict[str, float]]
    simulated: dict[str, np.ndarray]
    synthetic_loglik: float
    p: float
    missed: tuple[str, ...]
    simulations: int
    params: dict[str, float]
    constants: dict[str, float]
    draws: int
    _basis: str

    def to_frame(self) -> pd.DataFrame:
        """One row for each probe."""
        columns = {key: [row[key] for row in self.probes.values()] for key in _COLUMNS}
        return frame_of([("probe", list(self.probes))], columns)

    def plot(self) -> Figure:
        """A histogram for each probe. If they are many, those that the model misses most."""
        names = sorted(self.probes, key=lambda name: self.probes[name]["p"])[
            : plots_criticism.MOST_HISTOGRAMS
        ]
        return plots_criticism.histograms(
            f"{self.model.name}: the data's probes (red) among {self.simulations:,} simulations",
            {name: values for name, values in self.simulated.items() if name in names},
            {name: [row["observed"]] for name, row in self.probes.items()},
            {name: f"p = {row['p']:.2g}" for name, row in self.probes.items()},
        )

    def to_inference_data(self) -> InferenceData:
        """The simulated probes are a predictive group, and the data's are in `constant_data`."""
        table = np.column_stack(list(self.simulated.values()))
        groups: dict[str, dict[str, Variable]] = {
            "posterior_predictive" if self.draws else "prior_predictive": {
                "probes": (["chain", "draw", "probe"], table[None])
            },
            "constant_data": {
                f"probes_{key}": (["probe"], [row[key] for row in self.probes.values()])
                for key in ("observed", "p")
            },
        }
        about = {"params": self.params, "synthetic_loglik": self.synthetic_loglik, "p": self.p}
        return self._to_arviz(groups, {"probe": list(self.probes)}, method="probe", **about)

    @property
    def verdict(self) -> str:
        """What the comparison shows, in words."""
        sides = {
            name: "high" if row["observed"] > row["upper"] else "low" for name, row in self.probes.items()
        }
        if self.missed:
            found = listing(f"`{name}` ({sides[name]})" for name in self.missed)
            return f"The model does not reproduce these features of the data: {found}."
        if self.p < _FALSE_ALARM / 5:
            return "No one probe is beyond chance, but the model seldom gives them in this combination."
        return "By these probes, the data could pass for one more simulation."

    def _describe(self) -> str:
        rows = [
            (
                name,
                *(row[key] if abs(row[key]) > 1e-9 * row["sd"] else 0 for key in _COLUMNS[:-1]),
                f"{row['p']:.2g}",
            )
            for name, row in self.probes.items()
        ]
        return "\n".join(
            [
                f"Probes of {self.model.name} in {self.simulations:,} simulations {self._basis}, seed {self.seed}",
                "",
                text_table(("", "data", "mean", "sd", "2.5%", "97.5%", "p"), rows),
                "",
                f"All together: p = {self.p:.2g}, synthetic log likelihood {brief(self.synthetic_loglik)}",
                self.verdict,
            ]
        )

    def _fields(self) -> dict[str, object]:
        keys = "probes synthetic_loglik p missed simulations params constants draws"
        return {key: getattr(self, key) for key in keys.split()}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelProbes(ByUnit[ProbeResult]):
    """`result["London"]` has that unit's probes. Coupled units are simulated together."""

    @property
    def _worst_first(self) -> list[str]:
        return sorted(self.units, key=lambda label: (self[label].p, -len(self[label].missed)))

    def plot(self) -> Figure:
        """Each of the data's probes, in standard deviations from the simulations' mean."""
        names = list(dict.fromkeys(name for each in self.units.values() for name in each.probes))
        shown = self._worst_first[:_MOST_UNITS] if len(self.units) > _MOST_UNITS else list(self.units)
        gaps = np.full((len(names), len(shown)), np.nan)
        for column, label in enumerate(shown):
            for name, row in self[label].probes.items():
                gaps[names.index(name), column] = (row["observed"] - row["mean"]) / row["sd"]
        return plots_criticism.gaps(
            f"{self.model.name}: the data's probes among simulations", names, shown, gaps
        )

    def _describe(self) -> str:
        first, shown = next(iter(self.units.values())), self._worst_first[:_MOST_UNITS]
        rows = [
            (u, self[u].synthetic_loglik, f"{self[u].p:.2g}", listing(self[u].missed, 3) or "none")
            for u in shown
        ]
        return "\n".join(
            [
                f"Probes of {self.model.name} in {first.simulations:,} simulations {first._basis}, seed {self.seed}\n",
                text_table((self._panel.index, "synthetic log likelihood", "p", "missed"), rows),
                "\nThe worst units come first. The table (--out) and the JSON have every probe of every unit.",
            ]
        )


def _rows(table: np.ndarray, data: np.ndarray) -> list[dict[str, float]]:
    """Ties count against rejection, and the data count as one more simulation."""
    ordered, count = np.sort(table.T), len(table)
    beyond = np.minimum(*(test.sum(axis=1) for test in (ordered <= data[:, None], ordered >= data[:, None])))
    ends = ordered[:, [math.ceil(level * count) - 1 for level in (0.025, 0.975)]].T
    p = np.minimum(2 * (beyond + 1) / (count + 1), 1.0)
    columns = np.array([data, ordered.mean(axis=1), ordered.std(axis=1, ddof=1), *ends, p])
    return [dict(zip(_COLUMNS, row, strict=True)) for row in columns.T.tolist()]


def probing_task(subject: System | Panel, task: Task, control: Control) -> Outcome:
    """The table is units by simulations by probes. NaN fills it out where units have different probes."""
    values, count, seed = task["values"], task["simulations"], task["seed"]
    if isinstance(subject, System):
        outcome = probes_task(subject, task | {"probes": None}, control)
        return outcome | {"table": outcome["table"][None]}
    run = CoupledRun(subject, values, needs=("rmeasure",), stop=control.stop)
    for each in run.runs:
        each.plan.keeps_gaps = True
    swarm, names = (
        BlockSwarm(run, count, seed, drops_faults=True),
        [o.name for o in subject.resolved.observations],
    )
    paths, lasted = swarm.simulate_the_rest([])
    paths[:, :, ~lasted] = np.nan
    tables = [
        Simulator(subject.unit(label), own, control).probes_in(dict(zip(names, paths[:, k].mT, strict=True)))
        for k, (label, own) in enumerate(subject.by_unit(values).items())
    ]
    width = max(table.shape[1] for table in tables)
    filled = [
        np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=np.nan) for table in tables
    ]
    return {"table": np.array(filled), "fault": first_line(swarm.first_fault())}


def _is_missed(row: dict[str, float], level: float, count: int) -> bool:
    """Beyond all the simulations a rank can say no more, and the distance decides."""
    is_far = abs(row["observed"] - row["mean"]) > -NormalDist().inv_cdf(level / 2) * row["sd"]
    return row["p"] <= level or (row["p"] < 3 / (count + 1) and is_far)


def _compared(
    simulator: Simulator,
    values: dict[str, float],
    outcomes: list[Outcome],
    chosen: Parameters,
    seed: int,
    level: float,
) -> ProbeResult:
    """`level` is the chance that any probe is called missed under the true model."""
    system, names, fault = simulator.system, list(simulator.probes), tally_faults(outcomes)[1]
    table = np.concatenate([outcome["table"][:, : len(names)] for outcome in outcomes])
    varying, independent = screening.usable(simulator, [table], fault)
    kept, data, grains = screening.complete(table[:, varying]), simulator.observed, simulator.grains()
    shown = [names[k] for k in varying]
    probes = dict(zip(shown, _rows(kept, data[varying]), strict=True))
    warnings = screening.redundant_warning(simulator, independent)
    if lost := len(table) - len(kept):
        cause = (
            f"The first fault: {fault}." if fault else "They met `reject`, or had a probe that is not finite."
        )
        warnings.append(f"{lost:,} of {len(table):,} simulations were left out. {cause}")
    joint = table[:, independent], data[independent], grains[independent]
    return ProbeResult(
        model=model_of(system),
        seed=seed,
        warnings=tuple(warnings),
        probes=probes,
        simulated=dict(zip(shown, kept.T, strict=True)),
        synthetic_loglik=screening.synthetic_loglik(*joint),
        p=screening.joint_p(*joint),
        missed=tuple(name for name, row in probes.items() if _is_missed(row, level / len(shown), len(kept))),
        simulations=len(table),
        params=system.parameters_of(values),
        constants=system.constants_of(values),
        draws=chosen.count,
        _basis=chosen.basis,
    )


@run_options()
def probe(
    model: Model,
    simulations: int = 2000,
    *,
    draws: Draws = None,
    max_draws: int = 200,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> ProbeResult | PanelProbes:
    """Compare the data with simulations, by the model's `probe` statements or else by a default set.

    The parameters are chosen as `forecast` chooses them. With `draws` it is a posterior predictive check.
    """
    subject, simulations = observed(model), whole_number(simulations, "simulations")
    source = ParameterSource(
        subject, draws, min(whole_number(max_draws, "max_draws"), simulations), params, fixed
    )
    with Runner(subject, "probe", **run) as runner:
        chosen, series = source.choose(runner), series_of(subject)
        own = subject.by_unit(chosen.middle) if isinstance(subject, Panel) else {"": chosen.middle}
        simulators = {unit: Simulator(system, own[unit], Control()) for unit, system in series.items()}
        widest = max(len(each.probes) for each in simulators.values())
        screening.require_enough(simulations, widest)
        check_memory(64 * simulations * widest * len(series), f"{simulations:,} simulations", "Use fewer.")
        sizes = [len(range(k, simulations, len(chosen.sets))) for k in range(len(chosen.sets))]
        most = BLOCK if subject.resolved.is_coupled else _SIMULATIONS_IN_A_TASK
        tasks = [
            {"values": values, "simulations": min(most, size - first), "definitions": probes_key(subject)}
            | {"seed": derive_seed(runner.seed, "probe", k, first)}
            for k, (values, size) in enumerate(zip(chosen.sets, sizes, strict=True))
            for first in range(0, size, most)
        ]
        outcomes = map_series(runner, subject, probing_task, tasks, "Simulating")
    if isinstance(subject, System):
        return _compared(simulators[""], own[""], outcomes[""], chosen, runner.seed, _FALSE_ALARM)
    units, level = {}, _FALSE_ALARM / len(series)
    for unit, simulator in simulators.items():
        with naming_unit(subject, unit):
            units[unit] = _compared(simulator, own[unit], outcomes[unit], chosen, runner.seed, level)
    warnings = unit_warnings(subject, {unit: each.warnings for unit, each in units.items()})
    return PanelProbes(
        model=model_of(subject), seed=runner.seed, warnings=tuple(warnings), method="probe", units=units
    )

"""The results of `diagnose`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import brief, text_table, with_error
from pompdsl.inference.core.by_unit import ByUnit
from pompdsl.inference.core.likelihood import Estimate, with_verdict
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.criticism.residuals import Residuals, describe_residuals
from pompdsl.inference.filtering.filter_result import pooled_conditional
from pompdsl.plots import diagnosis as plots_diagnosis
from pompdsl.plots.criticism import draw_scores
from pompdsl.plots.units import Overview, small_multiples

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TARGET_SD = 1.0  # of one filter's log likelihood: a variance near 1 serves searches and PMCMC
_MOST_UNITS, _MOST_VERDICTS = 24, 3


@dataclass(frozen=True)
class Filters:
    """Replicates at one size and step. The arrays have a row for each."""

    estimate: Estimate
    conditional: np.ndarray
    ess: np.ndarray
    failure_warnings: list[str]

    @property
    def failed(self) -> int:
        return int(np.isinf(self.estimate.replicates).sum())

    @property
    def sd(self) -> float | None:
        """Of single filters. None if any failed, since the spread then has no bound."""
        return None if self.failed else float(np.std(self.estimate.replicates, ddof=1))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnosis(Result):
    """`hardest` and `by_particles` are lists of rows, and `halved_step` is one; None where it does not apply.

    `recommended_particles` is 0 for an exact likelihood, and None where filters fail. `residuals` has an entry
    for each observation.
    """

    loglik: float
    se: float | None
    reliable: bool = True
    params: dict[str, float]
    constants: dict[str, float]
    hardest: list[dict[str, Any]]
    by_particles: list[dict[str, Any]]
    recommended_particles: int | None
    halved_step: dict[str, Any] | None
    residuals: dict[str, Residuals]
    _ladder: list[Filters]
    _halved: Filters | None
    _step_verdict: str

    def to_frame(self) -> pd.DataFrame:
        """One row for each time, from the largest filters."""
        data = self._system.dataset
        observed = {name: data.observations[name] for name in self.model.observation_names}
        pit = [(f"{name}_pit", each.pit) for name, each in self.residuals.items()]
        return frame_of(
            [(self._axis.name, data.times)],
            observed,
            [*terms_by_time(self._ladder[-1]).items(), *self._axis.columns(data.times), *pit],
        )

    def plot(self) -> Figure:
        data, largest = self._system.dataset, self._ladder[-1]
        by_time, by_step = terms_by_time(largest), {}
        if self.halved_step and self._halved:
            step = self.halved_step["step"]
            by_step = {step: largest.estimate.replicates, step / 2: self._halved.estimate.replicates}
        return plots_diagnosis.diagnosis(
            f"{self.model.name}: log likelihood {with_verdict(self.loglik, self.se, self.reliable)}",
            self._axis,
            data.times,
            by_time["conditional_loglik"],
            by_time.get("ess"),
            np.searchsorted(data.times, [row["time"] for row in self.hardest]).tolist(),
            {f.estimate.particles: f.estimate.replicates for f in self._ladder if f.estimate.particles},
            by_step,
            {name: each._series for name, each in self.residuals.items()},
        )

    def to_inference_data(self) -> InferenceData:
        """Replicates are the draws of `sample_stats`. The PIT values are in `constant_data`."""
        logliks = np.array([filters.estimate.replicates for filters in self._ladder]).T
        stats = {
            "loglik": (["chain", "draw", "particles"], logliks[None]),
            "conditional_loglik": (["chain", "draw", "time"], self._ladder[-1].conditional[None]),
            "ess": (["chain", "draw", "time"], self._ladder[-1].ess[None]),
        }
        if self._halved:
            stats["halved_step_loglik"] = (["chain", "draw"], self._halved.estimate.replicates[None])
        sizes = [filters.estimate.particles for filters in self._ladder]
        about = {"loglik": self.loglik, "se": self.se, "params": self.params}
        pit = {f"{name}_pit": (["time"], each.pit) for name, each in self.residuals.items()}
        groups = {"sample_stats": stats, "constant_data": pit}
        return self._to_arviz(groups, {"particles": sizes}, method="diagnose", **about)

    def _describe(self) -> str:
        names = self.model.observation_names[:4]
        columns = {
            "conditional_loglik": "log likelihood",
            "ess": "ESS",
            "variance_share": "share of variance",
        }
        keys = [key for key in columns if self.by_particles or key == "conditional_loglik"]
        rows = [
            (
                *self._axis.texts(row["time"]),
                *(row["observed"][name] for name in names),
                *(row[key] for key in keys),
            )
            for row in self.hardest
        ]
        verdict = with_verdict(self.loglik, self.se, self.reliable)
        lines = [
            f"Log likelihood of {self.model.name}: {verdict}, seed {self.seed}",
            "\nHardest to fit",
            text_table((self._axis.name, *names, *(columns[key] for key in keys)), rows),
            "\nResiduals",
            *describe_residuals(self.residuals),
            "\nMonte Carlo error",
        ]
        if self.by_particles:
            sizes = [
                (
                    f"{row['particles']:,}",
                    with_error(row["loglik"], row["se"])
                    + (", unreliable" if row["se"] and not row["reliable"] else ""),
                    row["sd"],
                    row["failed"],
                )
                for row in self.by_particles
            ]
            reps = len(self._ladder[-1].conditional)
            lines.append(text_table(("particles", f"from {reps:,} filters", "sd of one", "failed"), sizes))
        return "\n".join([*lines, self._advice(), "\nThe step", self._step_verdict])

    def _advice(self) -> str:
        wanted = self.recommended_particles
        if wanted == 0:
            return "None: nothing in the process is random, so the likelihood is exact."
        if wanted is None:
            return "No number of particles can be recommended while filters fail."
        if wanted > self.by_particles[-1]["particles"]:
            return (
                f"Use at least {wanted:,} particles to bring one filter's sd to {TARGET_SD:g}. That is "
                "extrapolated, and a poor fit can need far more: diagnose again with that many."
            )
        return f"Use {wanted:,} particles or more: one filter's sd is then about {TARGET_SD:g} or less."

    def _fields(self) -> dict[str, Any]:
        keys = (
            "loglik",
            "se",
            "reliable",
            "params",
            "constants",
            "hardest",
            "by_particles",
            "recommended_particles",
            "halved_step",
        )
        residuals = {name: each.to_dict() for name, each in self.residuals.items()}
        return {key: getattr(self, key) for key in keys} | {"residuals": residuals}


def terms_by_time(filters: Filters) -> dict[str, np.ndarray]:
    columns = {"conditional_loglik": pooled_conditional(filters.conditional)}
    if filters.estimate.particles:
        variances = np.ma.masked_invalid(filters.conditional).var(axis=0).filled(np.nan)
        total = np.nansum(variances)
        columns |= {"ess": np.median(filters.ess, axis=0), "variance_share": variances / (total or 1)}
    return columns


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelDiagnosis(ByUnit[Diagnosis]):
    """`result["London"]` is that unit's diagnosis. The likelihood and `halved_step` are those of them all.

    `recommended_particles` serves the unit that needs most. Coupled units are filtered in blocks of one.
    """

    loglik: float
    se: float | None
    reliable: bool
    params: dict[str, float]
    constants: dict[str, float]
    halved_step: dict[str, Any] | None
    _step_verdict: str

    @property
    def recommended_particles(self) -> int | None:
        """None where the filters of some unit fail."""
        needs = [each.recommended_particles for each in self.units.values()]
        return None if None in needs else max(need or 0 for need in needs)

    @property
    def _by_trouble(self) -> list[str]:
        def trouble(label: str) -> tuple[int, float]:
            residuals = self[label].residuals.values()
            return -sum(len(each.findings) for each in residuals), min(
                each.uniform_p or 0.0 for each in residuals
            )

        return sorted(self.units, key=trouble)

    def plot(self) -> Figure:
        name = self.model.observation_names[0]
        lines = {
            label: (each._system.dataset.times, each.residuals[name].normal_scores)
            for label, each in self.units.items()
        }

        def draw(axes: Axes, label: str) -> None:
            draw_scores(axes, *lines[label])

        return small_multiples(
            f"{self.model.name}: log likelihood {with_verdict(self.loglik, self.se, self.reliable)}",
            f"residual of {name}",
            list(self.units),
            draw,
            self._axis,
            lambda: Overview("residual", list(lines.values())),
            ("those with the plainest patterns", self._by_trouble),
        )

    def to_inference_data(self) -> InferenceData:
        return self._stacked(self.units, loglik=self.loglik, se=self.se, params=self.params)

    def _row(self, label: str) -> tuple[object, ...]:
        each = self[label]
        kinds = dict.fromkeys(kind for residuals in each.residuals.values() for kind in residuals.findings)
        hardest = self._axis.texts(each.hardest[0]["time"])[0] if each.hardest else None
        return (
            label,
            with_error(each.loglik, each.se),
            each.recommended_particles,
            hardest,
            ", ".join(kinds) or "none",
        )

    def _describe(self) -> str:
        index, crowded = self._panel.index, len(self.units) > _MOST_UNITS
        shown = self._by_trouble[: _MOST_UNITS // 2] if crowded else list(self.units)
        header = (index, "log likelihood", "particles needed", "hardest to fit", "patterns in the residuals")
        verdicts = [
            f"{index} {brief(label)}, {brief(name)}: {residuals.verdict}"
            for label in self._by_trouble
            for name, residuals in self[label].residuals.items()
            if residuals.findings
        ]
        verdict = with_verdict(self.loglik, self.se, self.reliable)
        return "\n".join(
            [
                f"Log likelihood of {self.model.name}: {verdict}, seed {self.seed}\n",
                *[f"The {len(shown)} units with the plainest patterns; the JSON has them all:"] * crowded,
                text_table(header, map(self._row, shown)),
                "\nResiduals",
                *(verdicts[:_MOST_VERDICTS] or ["No pattern beyond chance in any unit."]),
                *["The JSON has the rest."] * (len(verdicts) > _MOST_VERDICTS),
                "\nThe step",
                self._step_verdict,
            ]
        )

    def _fields(self) -> dict[str, Any]:
        keys = ("loglik", "se", "reliable", "params", "constants", "recommended_particles", "halved_step")
        return {key: getattr(self, key) for key in keys} | super()._fields()

"""Does the compiled model do what its equations say? The interpreter is the judge."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.arguments import whole_number
from pompdsl.codegen.compiled import CompiledModel, Program
from pompdsl.debugging.coupled_paths import compare_coupled
from pompdsl.debugging.evidence import Evidence, Part
from pompdsl.debugging.examination import examine
from pompdsl.debugging.preparation import prepared
from pompdsl.debugging.sides import Abandoned, Sides
from pompdsl.engine.run import check_memory
from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import listing, text_table
from pompdsl.inference.core.result import Result
from pompdsl.inference.core.unit_tasks import naming_unit, unit_seed
from pompdsl.model.model import Model, model_of, panel_of, system_of
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.plots import diagnosis as plots_diagnosis
from pompdsl.runs.seeds import choose_seed, generator

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LEAST_PARTICLES = 200
_PROBLEMS_SHOWN = 3  # for each part


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Verification(Result):
    """`disagreements` has a sentence for each quantity that differs. A test fails if p < `threshold`."""

    particles: int
    threshold: float
    params: dict[str, float]
    _parts: dict[str, Part]

    @property
    def passed(self) -> bool:
        return not self.disagreements

    @property
    def disagreements(self) -> tuple[str, ...]:
        return self._problems(None)

    def __bool__(self) -> bool:
        return self.passed

    def to_frame(self) -> pd.DataFrame:
        """One row for each part of the model. `least_p` is empty where nothing random was compared."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=["part", "comparisons", "tests", "least_p", "agrees"])

    def plot(self) -> Figure:
        rows = self._rows()
        columns = ([row[key] for row in rows] for key in ("part", "least_p", "agrees"))
        return plots_diagnosis.verification(self._verdict(), self.threshold, *columns)

    def to_inference_data(self) -> InferenceData:
        rows, keys = self._rows(), ("comparisons", "tests", "least_p", "agrees")
        table = {key: (["part"], np.array([row[key] for row in rows], float)) for key in keys}
        return self._to_arviz({"constant_data": table}, {"part": list(self._parts)}, method="verify")

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {
                "part": name,
                "comparisons": part.comparisons,
                "tests": part.tests,
                "least_p": part.least_p if part.tests else None,
                "agrees": not part.problems,
            }
            for name, part in self._parts.items()
        ]

    def _problems(self, most: int | None) -> tuple[str, ...]:
        return tuple(
            f"{name}: {text}"
            for name, part in self._parts.items()
            for text in [*part.problems.values()][:most]
        )

    def _verdict(self) -> str:
        return (
            f"The compiled {self.model.name} {'agrees' if self.passed else 'DISAGREES'} with the interpreter"
        )

    def _describe(self) -> str:
        rows = [
            (
                row["part"],
                f"{row['comparisons']:,}",
                row["tests"],
                row["least_p"],
                "yes" if row["agrees"] else "NO",
            )
            for row in self._rows()
        ]
        lines = [
            f"{self._verdict()} ({self.particles:,} particles, seed {self.seed})",
            text_table(("", "values compared", "tests", "least p", "agrees"), rows),
            f"A statistical test fails below p = {self.threshold:.2g}.",
            *self._problems(_PROBLEMS_SHOWN),
        ]
        if not self.passed and not self._system.compiled.code:
            lines.append("Please report this as a fault in pompdsl, with the model and the seed.")
        return "\n".join(lines)

    def _fields(self) -> dict[str, Any]:
        keys = ("passed", "disagreements", "particles", "threshold", "params")
        return {key: getattr(self, key) for key in keys} | {"parts": self._rows()}


class _PerParticle(CompiledModel):
    """Runs every component in the form in which each particle has its own parameters."""

    def __init__(self, compiled: CompiledModel) -> None:
        super().__init__(compiled.resolved, compiled.dataset)
        self._original = compiled

    def program(self, *, varying: bool = False) -> Program:
        return self._original.program(varying=True)


def _compare(system: System, particles: int, evidence: Evidence, per_particle: bool, seed: int) -> None:
    forms = {False: system}
    if per_particle and system.parameter_names and not system.compiled.code:
        forms[True] = System(system.recipe, _PerParticle(system.compiled), system.warnings, system.chosen)
    for varying, form in forms.items():
        with suppress(Abandoned):
            rng = generator(seed, "verify", int(varying))
            examine(Sides(form, particles, rng, evidence, varying=varying))


def verify(
    model: Model,
    particles: int = 4_000,
    *,
    times: Iterable[float] | None = None,
    params: Params = None,
    per_particle: bool = True,
    seed: int | None = None,
) -> Verification:
    """Compare the compiled model with a plain interpreter of its equations.

    More `particles` detect smaller differences. `per_particle` also compares the form of the code that IF2
    runs, which saved code does not have. A fault that both sides meet is the model's, and is raised.
    """
    seed, evidence, panel, warnings = choose_seed(seed), Evidence(), panel_of(model), []
    particles = whole_number(particles, "particles", _LEAST_PARTICLES)
    system: System | Panel = (
        prepared(panel, params, times) if panel else prepared(system_of(model), params, times)
    )
    rows = len(system.state_names) + len(system.observation_names) + len(system.resolved.arrows)
    rows += len(system.resolved.reactions) + sum(system.resolved.count_lags.values())
    rows *= len(panel.labels) if panel and panel.is_coupled else 1
    check_memory(600 * particles * rows, f"{particles:,} particles", "Use fewer.")
    if isinstance(system, System):
        _compare(system, particles, evidence, per_particle, seed)
    elif system.is_coupled:
        with suppress(Abandoned):
            compare_coupled(system, particles, generator(seed, "verify"), evidence)
        warnings.append(
            "Coupled units are compared in their simulations and their first observation's likelihood, "
            "and not in the form that a search runs."
        )
    else:
        chosen = list(dict.fromkeys(system.labels[k] for k in (0, len(system.labels) // 2, -1)))
        for label in chosen:
            with naming_unit(system, label):
                _compare(
                    prepared(system.unit(label), None, None),
                    particles,
                    evidence,
                    per_particle,
                    unit_seed(seed, label),
                )
        if len(chosen) < len(system.labels):
            warnings.append(f"Every unit runs the same code, so only {listing(chosen)} were compared.")
    threshold = evidence.conclude()
    failed = any(part.problems for part in evidence.parts.values())
    if (
        system.observation_names
        and "densities" not in evidence.parts
        and not (failed or system.resolved.is_coupled)
    ):
        warnings.append(
            "Every path met `reject` before it was observed, so the observations were not compared."
        )
    return Verification(
        model=model_of(system),
        seed=seed,
        warnings=tuple(warnings),
        particles=particles,
        threshold=threshold,
        params=system.params,
        _parts=evidence.parts,
    )

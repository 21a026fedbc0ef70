"""The model that users hold: its equations, its data and its current values."""

from __future__ import annotations

import os
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.arguments import finite_number, whole_number
from pompdsl.data.dataset import Dataset
from pompdsl.engine import components
from pompdsl.errors import UsageError
from pompdsl.explain.diagram import diagram
from pompdsl.explain.equations import equations
from pompdsl.explain.html import model_html
from pompdsl.explain.summary import Summary, summarise, summarise_units
from pompdsl.export.numpy_form.script import numpy_script
from pompdsl.export.r.script import r_script
from pompdsl.language.values import Values
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.runs.seeds import choose_seed

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A checked model with its data. Get one from `pompdsl.load` or `pompdsl.compile`. It never changes."""

    def __init__(self, system: System | Panel) -> None:
        self._system = system
        self.warnings = system.warnings
        _holders[id(system)] = self

    @property
    def _single(self) -> System:
        if isinstance(self._system, Panel):
            raise self._system.refusal()
        if self._system.resolved.is_coupled:
            raise UsageError("This unit depends on the others, so it cannot be run alone.")
        return self._system

    @property
    def _written_out(self) -> System:
        """For a script, which has one filter. That suits coupled units, but would be a poor one for a panel."""
        if isinstance(panel := self._system, Panel) and panel.is_coupled:
            return panel.joined()
        return self._single

    @property
    def units(self) -> tuple[str, ...]:
        """The labels of the `unit` statement. A single series has none."""
        return self._system.labels if isinstance(self._system, Panel) else ()

    def unit(self, label: str | int) -> Model:
        """One unit of a panel as a single series, with its own data and values."""
        if not isinstance(panel := self._system, Panel):
            raise UsageError(f"{self.name} is a single series: it has no `unit` statement.")
        if panel.is_coupled:
            raise UsageError(
                f"No {panel.index} of {self.name} can be taken alone, since each depends on the others."
            )
        return model_of(panel.alone(label))

    @property
    def name(self) -> str:
        return self._system.name

    @property
    def text(self) -> str:
        return self._system.text

    @property
    def fingerprint(self) -> str:
        """The same for models with the same likelihood, whatever their comments, values, search ranges and priors."""
        return self._system.fingerprint

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._system.parameter_names

    @property
    def state_names(self) -> tuple[str, ...]:
        """The states, then the counts."""
        return self._system.state_names

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self._system.observation_names

    @property
    def params(self) -> dict[str, float]:
        return self._system.params

    @property
    def constants(self) -> dict[str, float]:
        return self._system.constants

    @property
    def is_deterministic(self) -> bool:
        """True if the likelihood is computed exactly, with no particles."""
        return self._system.is_deterministic

    @property
    def data(self) -> pd.DataFrame:
        """The times and the observations, as they were read."""
        import pandas as pd

        def columns(data: Dataset) -> dict[str, np.ndarray]:
            observed = {name: data.observations.get(name, np.empty(0)) for name in self.observation_names}
            return {data.time_name: data.times, **observed}

        if not isinstance(panel := self._system, Panel):
            return pd.DataFrame(columns(panel.dataset))
        parts = [columns(each) for each in panel.datasets.values()]
        labels = np.repeat(panel.labels, [len(each.times) for each in panel.datasets.values()])
        return pd.DataFrame(
            {panel.index: labels} | {n: np.concatenate([p[n] for p in parts]) for n in parts[0]}
        )

    def with_params(self, params: Mapping[str, ArrayLike]) -> Model:
        """The same model with other values for some parameters or constants. Nothing is recompiled."""
        return Model(self._system.with_params(params))

    def with_code(self, path: str | os.PathLike[str]) -> Model:
        """The same model, run by a saved and perhaps edited copy of its `code()`. That file is executed."""
        try:
            code = Path(path).read_text(encoding="utf-8")
        except (OSError, UnicodeError) as problem:
            raise UsageError(f"Cannot read the code in {path}: {problem}") from None
        return Model(self._system.with_code(code))

    def code(self, component: str | None = None, *, per_particle: bool = False) -> str:
        """The generated source. `per_particle` gives the form for IF2 and for tables of parameters."""
        program = self._system.compiled.program(varying=per_particle)
        return program.generated.source(*program.functions_for(component)) if component else program.source

    def assembly(self, component: str | None = None) -> str:
        """The machine code for this processor, each function headed by how much of it is vector code."""
        from pompdsl.codegen.assembly import annotated_assembly

        program = self._system.compiled.program()
        return "\n".join(annotated_assembly(program, name) for name in program.functions_for(component))

    def summary(self, infected: Sequence[str] | None = None) -> Summary:
        if isinstance(panel := self._system, Panel) and not infected:
            return summarise_units(panel.resolved, panel.data, panel.by_unit(panel.values()))
        return summarise(self._single.resolved, self._single.dataset, self._single.values(), infected)

    def equations(self, format: Literal["latex", "markdown"] = "latex") -> str:
        """As a LaTeX document or as Markdown."""
        return equations(self._system.resolved, format)

    def diagram(self, format: Literal["svg", "png", "pdf", "dot", "mermaid"] = "svg") -> str | bytes:
        """The flow diagram as "svg", "png", "pdf", "dot" or "mermaid"."""
        return diagram(self._system.resolved, format)

    def to_numpy_script(self) -> str:
        """The same model and data as a plain NumPy and SciPy script, with a particle filter."""
        system = self._written_out
        return numpy_script(system.resolved, system.dataset, system.values())

    def to_r(self) -> str:
        """An R pomp script for the same model and data."""
        system = self._written_out
        return r_script(system.resolved, system.dataset, system.values())

    def rinit(self, n: int = 1, *, params: Params = None, seed: int | None = None) -> dict[str, np.ndarray]:
        """Initial states for n particles, by name."""
        values, times = self._single.values(params), self._single.dataset.times
        start, _ = self._single.compiled.planner.start_and_step(
            Values(self._single.resolved, values),
            times if len(times) else np.ones(1),
            self._single.dataset.opening,
        )
        return components.rinit(self._single.compiled, values, whole_number(n, "n"), start, choose_seed(seed))

    def rprocess(
        self,
        states: Mapping[str, ArrayLike],
        start: float,
        end: float,
        *,
        params: Params = None,
        seed: int | None = None,
    ) -> dict[str, np.ndarray]:
        """The states at `end`, as if `start` and `end` were two observation times."""
        start, end = finite_number(start, "start"), finite_number(end, "end")
        if end < start:
            raise UsageError(f"The process runs forwards, so it cannot go from {start:g} to {end:g}.")
        return components.rprocess(
            self._single.compiled, self._single.values(params), states, start, end, choose_seed(seed)
        )

    def dmeasure(
        self,
        observed: Mapping[str, float],
        states: Mapping[str, ArrayLike],
        time: float,
        *,
        params: Params = None,
    ) -> np.ndarray:
        """Each particle's log density of the observations. One that is left out counts as missing."""
        return components.dmeasure(
            self._single.compiled, self._single.values(params), observed, states, finite_number(time, "time")
        )

    def rmeasure(
        self, states: Mapping[str, ArrayLike], time: float, *, params: Params = None, seed: int | None = None
    ) -> dict[str, np.ndarray]:
        """Simulated observations for each particle, by name."""
        time = finite_number(time, "time")
        return components.rmeasure(
            self._single.compiled, self._single.values(params), states, time, choose_seed(seed)
        )

    def __repr__(self) -> str:
        parts = {
            "states": self.state_names,
            "parameters": self.parameter_names,
            "observes": self.observation_names,
        }
        listed = "; ".join(
            f"{label} {', '.join(names[:8])}{', ...' * (len(names) > 8)}"
            for label, names in parts.items()
            if names
        )
        if isinstance(panel := self._system, Panel):
            size = f"{len(panel.labels)} {'coupled ' * panel.is_coupled}units, {len(panel.times)}"
        else:
            size = str(len(panel.dataset.times))
        return f"<Model {self.name}: {listed}; {size} times>"

    def __reduce__(self) -> tuple[type[Model], tuple[System | Panel]]:
        return Model, (self._system,)

    def _repr_html_(self) -> str:
        return model_html(self._system.resolved)


_holders: weakref.WeakValueDictionary[int, Model] = weakref.WeakValueDictionary()


def model_of(system: System | Panel) -> Model:
    """For a result to hand back: the very model that the user gave, if the system is still that one's."""
    return _holders.get(id(system)) or Model(system)


def behind(model: Model) -> System | Panel:
    """What stands behind a user's model."""
    if not isinstance(model, Model):
        raise UsageError(
            f"Expected a model from pompdsl.load or pompdsl.compile, not {type(model).__name__}."
        )
    return model._system


def system_of(model: Model) -> System:
    """For a method that serves a single series: it refuses a model with units."""
    behind(model)
    return model._single


def panel_of(model: Model) -> Panel | None:
    return panel if isinstance(panel := behind(model), Panel) else None


def with_data(model: Model) -> System:
    """The same, if it has a likelihood."""
    system = system_of(model)
    system.require_data()
    return system

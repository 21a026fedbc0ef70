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
from pompdsl.engine import components
from pompdsl.errors import UsageError
from pompdsl.explain.diagram import diagram
from pompdsl.explain.equations import equations
from pompdsl.explain.html import model_html
from pompdsl.explain.summary import Summary, summarise
from pompdsl.export.numpy_form.script import numpy_script
from pompdsl.export.r.script import r_script
from pompdsl.language.values import Values
from pompdsl.model.system import Params, System
from pompdsl.runs.seeds import choose_seed

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A checked model with its data. Get one from `pompdsl.load` or `pompdsl.compile`. It never changes."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.warnings = system.warnings
        _holders[id(system)] = self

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

        data = self._system.dataset
        columns = {name: data.observations.get(name, np.empty(0)) for name in self.observation_names}
        return pd.DataFrame({data.time_name: data.times, **columns})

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
        return summarise(self._system.resolved, self._system.dataset, self._system.values(), infected)

    def equations(self, format: Literal["latex", "markdown"] = "latex") -> str:
        """As a LaTeX document or as Markdown."""
        return equations(self._system.resolved, format)

    def diagram(self, format: Literal["svg", "png", "pdf", "dot", "mermaid"] = "svg") -> str | bytes:
        """The flow diagram as "svg", "png", "pdf", "dot" or "mermaid"."""
        return diagram(self._system.resolved, format)

    def to_numpy_script(self) -> str:
        """The same model and data as a plain NumPy and SciPy script, with a particle filter."""
        return numpy_script(self._system.resolved, self._system.dataset, self._system.values())

    def to_r(self) -> str:
        """An R pomp script for the same model and data."""
        return r_script(self._system.resolved, self._system.dataset, self._system.values())

    def rinit(self, n: int = 1, *, params: Params = None, seed: int | None = None) -> dict[str, np.ndarray]:
        """Initial states for n particles, by name."""
        values, times = self._system.values(params), self._system.dataset.times
        start, _ = self._system.compiled.planner.start_and_step(
            Values(self._system.resolved, values),
            times if len(times) else np.ones(1),
            self._system.dataset.opening,
        )
        return components.rinit(self._system.compiled, values, whole_number(n, "n"), start, choose_seed(seed))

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
            self._system.compiled, self._system.values(params), states, start, end, choose_seed(seed)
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
            self._system.compiled, self._system.values(params), observed, states, finite_number(time, "time")
        )

    def rmeasure(
        self, states: Mapping[str, ArrayLike], time: float, *, params: Params = None, seed: int | None = None
    ) -> dict[str, np.ndarray]:
        """Simulated observations for each particle, by name."""
        time = finite_number(time, "time")
        return components.rmeasure(
            self._system.compiled, self._system.values(params), states, time, choose_seed(seed)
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
        return f"<Model {self.name}: {listed}; {len(self._system.dataset.times)} times>"

    def __reduce__(self) -> tuple[type[Model], tuple[System]]:
        return Model, (self._system,)

    def _repr_html_(self) -> str:
        return model_html(self._system.resolved)


_holders: weakref.WeakValueDictionary[int, Model] = weakref.WeakValueDictionary()


def model_of(system: System) -> Model:
    """For a result to hand back: the very model that the user gave, if the system is still that one's."""
    return _holders.get(id(system)) or Model(system)


def system_of(model: Model) -> System:
    """What stands behind a user's model."""
    if not isinstance(model, Model):
        raise UsageError(
            f"Expected a model from pompdsl.load or pompdsl.compile, not {type(model).__name__}."
        )
    return model._system


def with_data(model: Model) -> System:
    """The same, if it has a likelihood."""
    system = system_of(model)
    system.require_data()
    return system

"""The model that users hold: its equations, its data and its current values."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pompdsl.arguments import finite_number, whole_number
from pompdsl.codegen.cache import digest
from pompdsl.codegen.compiled import CompiledModel
from pompdsl.data.dataset import Dataset
from pompdsl.errors import UsageError
from pompdsl.language import settings
from pompdsl.language.diagnostics import WHOLE_MODEL, Diagnostic, ModelError, Source, error
from pompdsl.language.fingerprint import guidance, meaning
from pompdsl.language.frontend import resolve
from pompdsl.language.model import ResolvedModel, Variable, as_declared
from pompdsl.language.values import Values
from pompdsl.runs.seeds import choose_seed

if TYPE_CHECKING:
    import pandas as pd

    from pompdsl.display.summary import Summary

Params = Mapping[str, Any] | None


@dataclass(frozen=True)
class Recipe:
    """All that another process needs to make the same resolved model."""

    source: Source
    process: str | None = None
    step: str | float | None = None
    rewrites: tuple[tuple[Callable[..., ResolvedModel], tuple[Any, ...]], ...] = ()

    def resolve(self) -> ResolvedModel:
        resolved = resolve(self.source, process=self.process, step=self.step)
        for rewrite, arguments in self.rewrites:
            resolved = rewrite(resolved, *arguments)
        return resolved


def _names(*groups: Sequence[Variable]) -> tuple[str, ...]:
    return tuple(variable.name for group in groups for variable in as_declared(group))


class Model:
    """A checked model with its data. Get one from `pompdsl.load` or `pompdsl.compile`. It never changes."""

    def __init__(
        self,
        recipe: Recipe,
        compiled: CompiledModel,
        warnings: Sequence[Diagnostic] = (),
        chosen: Mapping[str, float] | None = None,
    ) -> None:
        self._recipe, self._compiled = recipe, compiled
        self._resolved, self._dataset = compiled.resolved, compiled.dataset
        self._chosen = dict(chosen or {})
        self.warnings = tuple(warnings)

    @property
    def name(self) -> str:
        path = self._recipe.source.path
        return path.stem if path else "model"

    @property
    def text(self) -> str:
        return self._recipe.source.text

    @cached_property
    def fingerprint(self) -> str:
        """The same for models with the same likelihood, whatever their comments, values, search ranges and priors."""
        data = self._dataset
        columns = [data.observations.get(name, np.empty(0)) for name in sorted(self.observation_names)]
        tables = [
            part for _, table in sorted(data.covariates.items()) for part in (table.times, table.values)
        ]
        arrays = (
            np.where(np.isnan(array), np.nan, array + 0.0).tobytes()
            for array in (data.times, *columns, *tables)
        )
        return digest(meaning(self._resolved), self._compiled.code or "", *arrays)

    @cached_property
    def _guidance(self) -> str:
        return digest(guidance(self._resolved))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return _names(self._resolved.parameters)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """The states, then the counts."""
        return _names(self._resolved.states, self._resolved.counts)

    @cached_property
    def observation_names(self) -> tuple[str, ...]:
        return _names(self._resolved.observations)

    @property
    def params(self) -> dict[str, float]:
        return self._parameters_of(self._values())

    @property
    def constants(self) -> dict[str, float]:
        return self._constants_of(self._values())

    @property
    def is_deterministic(self) -> bool:
        """True if the likelihood is computed exactly, with no particles."""
        return self._resolved.is_deterministic

    @property
    def data(self) -> pd.DataFrame:
        """The times and the observations, as they were read."""
        import pandas as pd

        data = self._dataset
        columns = {name: data.observations.get(name, np.empty(0)) for name in self.observation_names}
        return pd.DataFrame({data.time_name: data.times, **columns})

    def with_params(self, params: Mapping[str, Any]) -> Model:
        """The same model with other values for some parameters or constants. Nothing is recompiled."""
        model = Model(self._recipe, self._compiled, self.warnings, self._choose(params))
        model._values()
        return model

    def with_code(self, path: str | os.PathLike[str]) -> Model:
        """The same model, run by a saved and perhaps edited copy of its `code()`. That file is executed."""
        try:
            code = Path(path).read_text(encoding="utf-8")
        except (OSError, UnicodeError) as problem:
            raise UsageError(f"Cannot read the code in {path}: {problem}") from None
        return Model(
            self._recipe, CompiledModel(self._resolved, self._dataset, code), self.warnings, self._chosen
        )

    def code(self, component: str | None = None, *, per_particle: bool = False) -> str:
        """The generated source. `per_particle` gives the form for IF2 and for tables of parameters."""
        program = self._compiled.program(varying=per_particle)
        return program.generated.source(*program.functions_for(component)) if component else program.source

    def assembly(self, component: str | None = None) -> str:
        """The machine code for this processor, each function headed by how much of it is vector code."""
        from pompdsl.codegen.assembly import annotated_assembly

        program = self._compiled.program()
        return "\n".join(annotated_assembly(program, name) for name in program.functions_for(component))

    def summary(self, infected: Sequence[str] | None = None) -> Summary:
        from pompdsl.display.summary import summarise

        return summarise(self._resolved, self._dataset, self._values(), infected)

    def equations(self, format: Literal["latex", "markdown"] = "latex") -> str:
        """As a LaTeX document or as Markdown."""
        from pompdsl.display.equations import equations

        return equations(self._resolved, format)

    def diagram(self, format: Literal["svg", "png", "pdf", "dot", "mermaid"] = "svg") -> str | bytes:
        """The flow diagram as "svg", "png", "pdf", "dot" or "mermaid"."""
        from pompdsl.display.diagram import diagram

        return diagram(self._resolved, format)

    def to_r(self) -> str:
        """An R pomp script for the same model and data."""
        from pompdsl.display.r_script import r_script

        return r_script(self._resolved, self._dataset, self._values())

    def rinit(self, n: int = 1, *, params: Params = None, seed: int | None = None) -> dict[str, np.ndarray]:
        """Initial states for n particles, by name."""
        from pompdsl.engine import components

        values, times = self._values(params), self._dataset.times
        start, _ = self._compiled.planner.start_and_step(
            Values(self._resolved, values), times if len(times) else np.ones(1)
        )
        return components.rinit(self._compiled, values, whole_number(n, "n"), start, choose_seed(seed))

    def rprocess(
        self,
        states: Mapping[str, Any],
        start: float,
        end: float,
        *,
        params: Params = None,
        seed: int | None = None,
    ) -> dict[str, np.ndarray]:
        """The states at `end`, as if `start` and `end` were two observation times."""
        from pompdsl.engine import components

        start, end = finite_number(start, "start"), finite_number(end, "end")
        if end < start:
            raise UsageError(f"The process runs forwards, so it cannot go from {start:g} to {end:g}.")
        return components.rprocess(
            self._compiled, self._values(params), states, start, end, choose_seed(seed)
        )

    def dmeasure(
        self, observed: Mapping[str, float], states: Mapping[str, Any], time: float, *, params: Params = None
    ) -> np.ndarray:
        """Each particle's log density of the observations. One that is left out counts as missing."""
        from pompdsl.engine import components

        return components.dmeasure(
            self._compiled, self._values(params), observed, states, finite_number(time, "time")
        )

    def rmeasure(
        self, states: Mapping[str, Any], time: float, *, params: Params = None, seed: int | None = None
    ) -> dict[str, np.ndarray]:
        """Simulated observations for each particle, by name."""
        from pompdsl.engine import components

        time = finite_number(time, "time")
        return components.rmeasure(self._compiled, self._values(params), states, time, choose_seed(seed))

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
        return f"<Model {self.name}: {listed}; {len(self._dataset.times)} times>"

    def _repr_html_(self) -> str:
        from pompdsl.display.html import model_html

        return model_html(self._resolved)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._recipe, self._dataset, self._compiled.code, self.warnings, self._chosen)

    def _choose(self, params: Params) -> dict[str, float]:
        given = settings.spelt_out(self._resolved, params)
        # A new value for part of a simplex rescales the rest, so their earlier values cannot stand.
        touched = {name for p in self._resolved.parameters if p.name in given for name in p.simplex}
        return {name: value for name, value in self._chosen.items() if name not in touched} | given

    def _values(self, params: Params = None) -> dict[str, float]:
        """Every constant and parameter, with these changes."""
        return (
            dict(self._own_values)
            if params is None
            else settings.complete(self._resolved, self._choose(params))
        )

    @cached_property
    def _own_values(self) -> dict[str, float]:
        return settings.complete(self._resolved, self._chosen)

    def _parameters_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values[name] for name in self.parameter_names}

    def _constants_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values[name] for name in _names(self._resolved.constants)}

    def _derived_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The `let`s of parameters and constants. The values may be arrays."""
        known = Values(self._resolved, values)
        found = {let.name: known[let.symbol] for let in as_declared(self._resolved.derived)}
        return {name: value if np.ndim(value) else float(value) for name, value in found.items()}

    def _rates(
        self,
        states: Mapping[str, Any],
        time: float,
        dt: float,
        params: Params = None,
        *,
        per_particle: bool = False,
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Arrows by particles, as the generated code computes them, and the noises that it drew for them."""
        from pompdsl.engine import components

        return components.rates(self._compiled, self._values(params), states, time, dt, varying=per_particle)

    def _require_data(self) -> None:
        if not self._resolved.observations:
            problem = (
                "no-observation",
                "nothing is observed, so there is no likelihood",
                "Add a line such as `cases ~ Poisson(rho*I)`.",
            )
        elif not len(self._dataset.times):
            hint = (
                'Add `data "cases.csv" by week` to the model, or pass a table with --data (data= in Python).'
            )
            problem = ("no-data", "the model has no data, so there is no likelihood", hint)
        else:
            return
        raise ModelError(self._resolved.source, [error(problem[0], WHOLE_MODEL, *problem[1:])])

    def _with_dataset(self, dataset: Dataset) -> Model:
        return Model(self._recipe, self._compiled.with_dataset(dataset), self.warnings, self._chosen)

    def _with_recipe(self, **changes: Any) -> Model:
        recipe = dataclasses.replace(self._recipe, **changes)
        resolved = recipe.resolve()
        names = {variable.name for variable in (*resolved.constants, *resolved.parameters)}
        chosen = {name: value for name, value in self._chosen.items() if name in names}
        return Model(recipe, CompiledModel(resolved, self._dataset), self.warnings, chosen)

    def _rewritten(self, rewrite: Callable[..., ResolvedModel], *arguments: Any) -> Model:
        """With `rewrite(resolved, *arguments)` as its equations. Workers repeat it, so both must pickle."""
        return self._with_recipe(rewrites=(*self._recipe.rewrites, (rewrite, arguments)))


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise UsageError(
            f"Expected a model from pompdsl.load or pompdsl.compile, not {type(model).__name__}."
        )
    return model


def with_data(model: Any) -> Model:
    """The model, if it has a likelihood."""
    checked_model(model)._require_data()
    return model


_REBUILT_KEPT = 16
_rebuilt: dict[tuple[str, str | None], CompiledModel] = {}


def _rebuild(
    recipe: Recipe,
    dataset: Dataset,
    code: str | None,
    warnings: Sequence[Diagnostic],
    chosen: Mapping[str, float],
) -> Model:
    """A worker resolves and generates each model once, however many tasks bring it."""
    key = (
        repr((recipe.source, recipe.process, recipe.step, [(f.__qualname__, a) for f, a in recipe.rewrites])),
        code,
    )
    compiled = _rebuilt.get(key)
    if compiled is None:
        if len(_rebuilt) >= _REBUILT_KEPT:
            _rebuilt.clear()
        compiled = _rebuilt[key] = CompiledModel(recipe.resolve(), dataset, code)
    return Model(recipe, compiled.with_dataset(dataset), warnings, chosen)

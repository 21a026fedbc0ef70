"""The one interface between a model and the methods."""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pompdsl.codegen.cache import digest
from pompdsl.codegen.compiled import CompiledModel
from pompdsl.data.dataset import Dataset
from pompdsl.engine import components
from pompdsl.errors import UsageError
from pompdsl.language import settings
from pompdsl.language.diagnostics import WHOLE_MODEL, Diagnostic, ModelError, Source, error
from pompdsl.language.facts import Facts
from pompdsl.language.fingerprint import guidance, meaning
from pompdsl.language.frontend import resolve
from pompdsl.language.model import ResolvedModel, Variable, as_declared
from pompdsl.language.values import Values

Params = Mapping[str, Any] | None


@dataclass(frozen=True)
class Recipe:
    """All that another process needs to make the same resolved model."""

    source: Source
    process: str | None = None
    step: str | float | None = None
    rewrites: tuple[tuple[Callable[..., ResolvedModel], tuple[Any, ...]], ...] = ()
    answers: Mapping[Hashable, object] = field(default_factory=dict)  # what was read from files
    settled: Mapping[str, float] = field(default_factory=dict)  # the constants that went into the data
    unit: str = ""  # the label, if the user took one unit of a panel alone

    @property
    def name(self) -> str:
        stem = self.source.path.stem if self.source.path else "model"
        return f"{stem}[{self.unit}]" if self.unit else stem

    @property
    def identity(self) -> str:
        """The same only for recipes that give the same resolved model."""
        rewrites = [(function.__qualname__, arguments) for function, arguments in self.rewrites]
        return digest(repr((self.source, self.process, self.step, rewrites)), pickle.dumps(self.answers))

    def resolve(self) -> ResolvedModel:
        resolved = resolve(
            self.source, process=self.process, step=self.step, facts=Facts(None, dict(self.answers))
        )
        for rewrite, arguments in self.rewrites:
            resolved = rewrite(resolved, *arguments)
        return resolved


def names_of(*groups: Sequence[Variable]) -> tuple[str, ...]:
    return tuple(variable.name for group in groups for variable in as_declared(group))


def data_bytes(data: Dataset, observed: Sequence[str]) -> Iterator[bytes]:
    """All of a dataset that bears on the likelihood."""
    columns = [data.observations.get(name, np.empty(0)) for name in sorted(observed)]
    tables = [part for _, table in sorted(data.covariates.items()) for part in (table.times, table.values)]
    for array in (data.times, *columns, *tables, *data.digested()):
        yield np.where(np.isnan(array), np.nan, array + 0.0).tobytes()


def require_settled(recipe: Recipe, values: Mapping[str, float]) -> None:
    for name, value in recipe.settled.items():
        if values.get(name, value) != value:
            raise UsageError(
                f"A `column` was computed with `{name}` = {value:g} when the data were read, so it cannot "
                "change now. Give the value when loading the model: `--set`, or `params=` in `load`."
            )


class System:
    """A model with its data and its current values, as the methods see it. It never changes."""

    def __init__(
        self,
        recipe: Recipe,
        compiled: CompiledModel,
        warnings: Sequence[Diagnostic] = (),
        chosen: Mapping[str, float] | None = None,
    ) -> None:
        self.recipe, self.compiled = recipe, compiled
        self.resolved, self.dataset = compiled.resolved, compiled.dataset
        self.chosen = dict(chosen or {})
        self.warnings = tuple(warnings)

    @property
    def name(self) -> str:
        return self.recipe.name

    @property
    def text(self) -> str:
        return self.recipe.source.text

    @cached_property
    def fingerprint(self) -> str:
        """The same for models with the same likelihood, whatever their comments, values, search ranges and priors."""
        data = data_bytes(self.dataset, self.observation_names)
        return digest(meaning(self.resolved), self.compiled.code or "", *data)

    @cached_property
    def guidance(self) -> str:
        return digest(guidance(self.resolved))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return names_of(self.resolved.parameters)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """The states, then the counts."""
        return names_of(self.resolved.states, self.resolved.counts)

    @cached_property
    def observation_names(self) -> tuple[str, ...]:
        return names_of(self.resolved.observations)

    @property
    def params(self) -> dict[str, float]:
        return self.parameters_of(self.values())

    @property
    def constants(self) -> dict[str, float]:
        return self.constants_of(self.values())

    @property
    def is_deterministic(self) -> bool:
        """True if the likelihood is computed exactly, with no particles."""
        return self.resolved.is_deterministic

    def with_params(self, params: Params) -> System:
        system = System(self.recipe, self.compiled, self.warnings, self.choose(params))
        system.values()
        return system

    def with_code(self, code: str) -> System:
        return System(
            self.recipe, CompiledModel(self.resolved, self.dataset, code), self.warnings, self.chosen
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.recipe, self.dataset, self.compiled.code, self.warnings, self.chosen)

    def members(self, name: str) -> list[str]:
        """The constants or parameters that a name, or a family's name, stands for."""
        return [each.name for each in settings.members(self.resolved, name)]

    def choose(self, params: Params) -> dict[str, float]:
        given = settings.spelt_out(self.resolved, params)
        # A new value for part of a simplex rescales the rest, so their earlier values cannot stand.
        touched = {name for p in self.resolved.parameters if p.name in given for name in p.simplex}
        return {name: value for name, value in self.chosen.items() if name not in touched} | given

    def values(self, params: Params = None) -> dict[str, float]:
        """Every constant and parameter, with these changes."""
        return dict(self._own_values) if params is None else self._complete(self.choose(params))

    @cached_property
    def _own_values(self) -> dict[str, float]:
        return self._complete(self.chosen)

    def _complete(self, chosen: Mapping[str, float]) -> dict[str, float]:
        values = settings.complete(self.resolved, chosen)
        require_settled(self.recipe, values)
        return values

    def parameters_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values[name] for name in self.parameter_names}

    def constants_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values[name] for name in names_of([c for c in self.resolved.constants if not c.hidden])}

    def derived_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The `let`s of parameters and constants. The values may be arrays."""
        known = Values(self.resolved, values)
        found = {let.name: known[let.symbol] for let in as_declared(self.resolved.derived)}
        return {name: value if np.ndim(value) else float(value) for name, value in found.items()}

    def rates(
        self,
        states: Mapping[str, Any],
        time: float,
        dt: float,
        params: Params = None,
        *,
        per_particle: bool = False,
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Arrows by particles, as the generated code computes them, and the noises that it drew for them."""
        return components.rates(self.compiled, self.values(params), states, time, dt, varying=per_particle)

    def require_data(self) -> None:
        if not self.resolved.observations:
            problem = (
                "no-observation",
                "nothing is observed, so there is no likelihood",
                "Add a line such as `cases ~ Poisson(rho*I)`.",
            )
        elif not len(self.dataset.times):
            hint = (
                'Add `data "cases.csv" by week` to the model, or pass a table with --data (data= in Python).'
            )
            problem = ("no-data", "the model has no data, so there is no likelihood", hint)
        else:
            return
        raise ModelError(self.resolved.source, [error(problem[0], WHOLE_MODEL, *problem[1:])])

    def with_dataset(self, dataset: Dataset) -> System:
        return System(self.recipe, self.compiled.with_dataset(dataset), self.warnings, self.chosen)

    def with_recipe(self, **changes: Any) -> System:
        recipe = dataclasses.replace(self.recipe, **changes)
        resolved = recipe.resolve()
        names = {variable.name for variable in (*resolved.constants, *resolved.parameters)}
        chosen = {name: value for name, value in self.chosen.items() if name in names}
        return System(recipe, CompiledModel(resolved, self.dataset), self.warnings, chosen)

    def rewritten(self, rewrite: Callable[..., ResolvedModel], *arguments: Any) -> System:
        """With `rewrite(resolved, *arguments)` as its equations. Workers repeat it, so both must pickle."""
        return self.with_recipe(rewrites=(*self.recipe.rewrites, (rewrite, arguments)))


_REBUILT_KEPT = 16
_rebuilt: dict[tuple[str, str | None], CompiledModel] = {}


def _rebuild(
    recipe: Recipe,
    dataset: Dataset,
    code: str | None,
    warnings: Sequence[Diagnostic],
    chosen: Mapping[str, float],
) -> System:
    """A worker resolves and generates each model once, however many tasks bring it."""
    key = (recipe.identity, code)
    compiled = _rebuilt.get(key)
    if compiled is None:
        if len(_rebuilt) >= _REBUILT_KEPT:
            _rebuilt.clear()
        compiled = _rebuilt[key] = CompiledModel(recipe.resolve(), dataset, code)
    return System(recipe, compiled.with_dataset(dataset), warnings, chosen)

"""A model with units, as the methods see it: an ordinary System for each unit, and one compiled program."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import sympy

from pompdsl.codegen.cache import digest
from pompdsl.codegen.compiled import CompiledModel
from pompdsl.data.dataset import Dataset
from pompdsl.data.time_axis import TimeAxis
from pompdsl.data.units import UnitData
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import Diagnostic
from pompdsl.language.fingerprint import guidance, meaning
from pompdsl.language.model import ResolvedModel, as_declared
from pompdsl.language.panels.joining import joined
from pompdsl.language.panels.unit_settings import UnitSettings
from pompdsl.language.panels.unit_values import UnitValues, numbers_of, single_unit
from pompdsl.language.panels.units import Across, with_unit
from pompdsl.model.system import Params, Recipe, System, data_bytes, names_of, require_settled

_MOST_JOINED = 100
Entry = TypeVar("Entry")
Flat = Mapping[str, Any]  # by names such as `R0[London]`


class Panel:
    """It never changes. `resolved` is one unit's model, in which `R0[London]` is `R0`."""

    def __init__(
        self,
        recipe: Recipe,
        compiled: CompiledModel,
        data: UnitData,
        warnings: Sequence[Diagnostic] = (),
        chosen: Mapping[str, float] | None = None,
        settings: UnitSettings | None = None,
    ) -> None:
        self.recipe, self.compiled, self.resolved = recipe, compiled, compiled.resolved
        self.data, self.datasets = data, data.datasets
        self.warnings, self.chosen = tuple(warnings), dict(chosen or {})
        self.settings = settings or UnitSettings(self.resolved)
        self.units = self.settings.units
        self.index, self.labels = self.units.index, self.units.labels
        self.is_coupled = self.resolved.is_coupled
        self._systems: dict[str, System] = {}
        self._hidden: tuple[dict[str, float], dict[str, list[float]]] | None = None

    @property
    def name(self) -> str:
        return self.recipe.name

    @property
    def text(self) -> str:
        return self.recipe.source.text

    @cached_property
    def fingerprint(self) -> str:
        """The same for models with the same likelihood, whatever their comments, values, search ranges and priors."""
        units, hidden = self.units, {each.name for each in self.resolved.constants if each.hidden}
        arrays = {**units.tables, **{name: units.columns[name] for name in hidden & units.columns.keys()}}
        return digest(
            meaning((self.resolved, self.labels, tuple(sorted(units.own)), dict(units.totals))),
            self.compiled.code or "",
            *(digest(name, array.tobytes()) for name, array in sorted(arrays.items())),
            *(digest(*data_bytes(each, self.observation_names)) for each in self.datasets.values()),
        )

    @cached_property
    def guidance(self) -> str:
        return digest(guidance(self.resolved))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.settings.parameters)

    @cached_property
    def shared_names(self) -> tuple[str, ...]:
        return tuple(name for name in names_of(self.resolved.parameters) if name not in self.units.own)

    @cached_property
    def own_names(self) -> tuple[str, ...]:
        """The parameters that each unit has for itself, as it calls them."""
        return tuple(name for name in names_of(self.resolved.parameters) if name in self.units.own)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """One unit's states, then its counts."""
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
        return self.resolved.is_deterministic

    @property
    def axis(self) -> TimeAxis:
        return TimeAxis.of(self.compiled.dataset)

    @cached_property
    def times(self) -> np.ndarray:
        """Those at which any unit is observed."""
        return np.unique(np.concatenate([each.times for each in self.datasets.values()]))

    @property
    def observations(self) -> dict[str, np.ndarray]:
        """Units by `times`, with NaN where a unit has no row."""
        return {
            name: np.array(
                [self.spread(each.observations[name], label) for label, each in self.datasets.items()]
            )
            for name in self.observation_names
        }

    def spread(self, values: np.ndarray, label: str) -> np.ndarray:
        """From a unit's own times, along the last axis, to `times`. NaN fills the gaps."""
        own = self.datasets[label].times
        if len(own) == len(self.times):
            return values
        spread = np.full((*values.shape[:-1], len(self.times)), np.nan)
        spread[..., np.searchsorted(self.times, own)] = values
        return spread

    def outward(self, name: str, label: str) -> str:
        return self.units.outward(name, label)

    def inward(self, name: str) -> tuple[str, str | None]:
        inner, rank = self.settings.places[name]
        return inner, None if rank is None else self.labels[rank]

    def members(self, name: str) -> list[str]:
        """The constants or parameters that a name such as `R0` or `R0[London]` stands for."""
        return self.settings.members(name)

    def unit(self, label: str | int) -> System:
        """With its data and the current values. A coupled unit cannot be run alone."""
        rank = self.settings.rank(label)
        if (label := self.labels[rank]) not in self._systems:
            self._systems[label] = self._system(rank, label)
        return self._systems[label]

    def alone(self, label: str | int) -> System:
        """The same, under a name that says which unit it is."""
        system = self.unit(label)
        recipe = dataclasses.replace(system.recipe, unit=self.labels[self.settings.rank(label)])
        return System(recipe, system.compiled, (), system.chosen)

    def _system(self, rank: int, label: str) -> System:
        numbers = numbers_of(self.resolved, self._current, rank)
        recipe = dataclasses.replace(
            self.recipe,
            rewrites=(*self.recipe.rewrites, (single_unit, (numbers,))),
            settled=self.of_unit(self.recipe.settled, label),
        )
        compiled = self.compiled.with_dataset(self.datasets[label])
        compiled.resolved = single_unit(self.resolved, numbers)
        return System(recipe, compiled, (), self.of_unit(self.chosen, label))

    @cached_property
    def _current(self) -> UnitValues:
        return UnitValues(self.resolved, self.settings.columns(self.chosen))

    @cached_property
    def _settable(self) -> tuple[str, ...]:
        model = self.resolved
        return tuple(each.name for each in (*model.constants, *model.parameters))

    def of_unit(self, flat: Flat, label: str) -> dict[str, Any]:
        return {name: flat[key] for name in self._settable if (key := self.outward(name, label)) in flat}

    def with_params(self, params: Params) -> Panel:
        panel = Panel(
            self.recipe, self.compiled, self.data, self.warnings, self.choose(params), self.settings
        )
        panel.values()
        return panel

    def with_code(self, code: str) -> Panel:
        compiled = CompiledModel(self.resolved, self.compiled.dataset, code)
        return Panel(self.recipe, compiled, self.data, self.warnings, self.chosen, self.settings)

    def with_datasets(self, datasets: Mapping[str, Dataset]) -> Panel:
        data = dataclasses.replace(self.data, datasets=self.datasets | dict(datasets))
        compiled = self.compiled.with_dataset(data.datasets[self.labels[0]])
        return Panel(self.recipe, compiled, data, self.warnings, self.chosen, self.settings)

    def with_recipe(self, **changes: Any) -> Panel:
        recipe = dataclasses.replace(self.recipe, **changes)
        compiled = CompiledModel(recipe.resolve(), self.compiled.dataset)
        settings = UnitSettings(compiled.resolved)
        chosen = {name: value for name, value in self.chosen.items() if name in settings.places}
        return Panel(recipe, compiled, self.data, self.warnings, chosen, settings)

    def rewritten(self, rewrite: Callable[..., ResolvedModel], *arguments: Any) -> Panel:
        """With `rewrite(resolved, *arguments)` as every unit's equations. Both must pickle."""
        return self.with_recipe(rewrites=(*self.recipe.rewrites, (rewrite, arguments)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (
            self.fingerprint,
            self.recipe,
            self.data,
            self.compiled.code,
            self.warnings,
            self.chosen,
        )

    def choose(self, params: Params) -> dict[str, float]:
        given = self.settings.spelt_out(params)
        # A new value for part of a simplex rescales the rest, so their earlier values cannot stand.
        simplexes = {each.name: each.simplex for each in self.resolved.parameters}
        touched = {
            self.outward(member, label or "")
            for name, label in map(self.inward, given)
            for member in simplexes.get(name, ())
        }
        return {name: value for name, value in self.chosen.items() if name not in touched} | given

    def values(self, params: Params = None) -> dict[str, float]:
        """Every constant and parameter of every unit, with these changes."""
        return dict(self._own_values) if params is None else self._complete(self.choose(params))

    @cached_property
    def _own_values(self) -> dict[str, float]:
        return self._complete(self.chosen)

    def _complete(self, chosen: Mapping[str, float]) -> dict[str, float]:
        values = self.settings.complete(chosen)
        require_settled(self.recipe, values)
        return values

    def unit_values(self, values: Flat, label: str) -> dict[str, Any]:
        """What the unit's own System would give for them."""
        rank = self.settings.ranks[label]
        return self.of_unit(values, label) | {
            n: column[rank] for n, column in self._hidden_in(values).items()
        }

    def by_unit(self, values: Flat) -> dict[str, dict[str, Any]]:
        hidden = self._hidden_in(values).items()
        return {
            label: self.of_unit(values, label) | {name: column[rank] for name, column in hidden}
            for rank, label in enumerate(self.labels)
        }

    def _hidden_in(self, values: Flat) -> dict[str, list[Any]]:
        """Each unit's. They are arrays where they follow constants that are."""
        hidden = [each for each in self.resolved.constants if each.hidden]
        if not hidden:
            return {}
        constants, known = {n: values[n] for n in self.settings.constants if n in values}, self._hidden
        if tabled := {name: column for name, column in constants.items() if np.ndim(column)}:
            points = (dict(zip(tabled, row, strict=True)) for row in zip(*tabled.values(), strict=True))
            rows = [self._hidden_in(constants | point) for point in points]
            tables = {each.name: np.transpose([row[each.name] for row in rows]) for each in hidden}
            return {name: [x if np.ptp(x) else float(x[0]) for x in table] for name, table in tables.items()}
        if known is None or known[0] != constants:
            every = UnitValues(self.resolved, self.settings.columns(constants))
            known = self._hidden = (
                constants,
                {each.name: every.column(each.symbol).tolist() for each in hidden},
            )
        return known[1]

    def gathered(self, of_unit: Callable[[str], Mapping[str, Entry]]) -> dict[str, Entry]:
        """Something about each unit's constants or parameters, under their outward names."""
        found = {self.outward(name, label): x for label in self.labels for name, x in of_unit(label).items()}
        return {name: found[name] for name in self.settings.places if name in found}

    def parameters_of(self, values: Flat) -> dict[str, Any]:
        return {name: values[name] for name in self.settings.parameters}

    def constants_of(self, values: Flat) -> dict[str, Any]:
        return {name: values[name] for name in self.settings.constants}

    def derived_of(self, values: Flat) -> dict[str, Any]:
        """The `let`s of parameters and constants, for each unit unless they are shared. The values may be arrays."""
        model = self.resolved
        if not model.derived:
            return {}
        first = self.unit(self.labels[0])
        found = {label: first.derived_of(own) for label, own in self.by_unit(values).items()}
        derived: dict[str, Any] = {}
        for let in as_declared(model.derived):
            if any(symbol.name in self.units.own for symbol in model.inputs(let.symbol)):
                derived |= {with_unit(let.name, label): own[let.name] for label, own in found.items()}
            else:
                derived[let.name] = found[self.labels[0]][let.name]
        return derived

    def pair_values(self, expression: sympy.Expr, values: Flat) -> np.ndarray:
        """Part of a weight, of constants and parameters: a row for this unit and a column for the other."""
        known = {name: values[name] for name in self.settings.places}
        return UnitValues(self.resolved, self.settings.columns(known)).pairs(expression)

    def weights(self, across: Across, values: Flat) -> np.ndarray:
        return self.pair_values(across.weight, values)

    def joined(self) -> System:
        """Every unit written out in one ordinary model, with the same names and values. It is slow to make."""
        if len(self.labels) > _MOST_JOINED:
            raise UsageError(
                f"For coupled units this writes every one out, so it takes at most {_MOST_JOINED}. "
                f"Keep a few of them, like `unit {self.index} = first, second`."
            )
        numbers = [numbers_of(self.resolved, self._current, place) for place in range(len(self.labels))]
        recipe = dataclasses.replace(self.recipe, rewrites=(*self.recipe.rewrites, (joined, (numbers,))))

        def every(kind: str) -> Any:
            parts = ((label, getattr(each, kind)) for label, each in self.datasets.items())
            return {with_unit(name, label): part for label, own in parts for name, part in own.items()}

        kinds = ("observations", "covariates", "censored", "unobservable")
        dataset = dataclasses.replace(
            self.compiled.dataset, provenance={}, **{kind: every(kind) for kind in kinds}
        )
        return System(recipe, CompiledModel(joined(self.resolved, numbers), dataset), (), self.chosen)

    def require_data(self) -> None:
        self.unit(self.labels[0]).require_data()

    def require_uncoupled(self, method: str) -> None:
        if self.is_coupled:
            raise UsageError(
                f"`{method}` takes one unit at a time, but in this model each {self.index} depends on the others. "
                "Use a copy of the model without the coupling."
            )

    def refusal(self) -> UsageError:
        """For what serves only a single series."""
        opening = f"This works on a single series, but {self.name} has units (`unit {self.index}`)"
        if self.is_coupled:
            return UsageError(
                f"{opening} that depend on each other. Use a copy of the model without the coupling."
            )
        first = self.labels[0]
        return UsageError(
            f'{opening}. Take one at a time, with --unit "{first}" (model.unit("{first}") in Python).'
        )


def datasets_of(subject: System | Panel) -> list[Dataset]:
    return list(subject.datasets.values()) if isinstance(subject, Panel) else [subject.dataset]


_REBUILT_KEPT = 4
_rebuilt: dict[tuple[str, str], tuple[CompiledModel, UnitSettings]] = {}


def _rebuild(
    fingerprint: str,
    recipe: Recipe,
    data: UnitData,
    code: str | None,
    warnings: Sequence[Diagnostic],
    chosen: Mapping[str, float],
) -> Panel:
    """A worker resolves and generates each model once, however many tasks bring it."""
    key = (fingerprint, recipe.identity)
    if (known := _rebuilt.get(key)) is None:
        if len(_rebuilt) >= _REBUILT_KEPT:
            _rebuilt.clear()
        compiled = CompiledModel(recipe.resolve(), next(iter(data.datasets.values())), code)
        known = _rebuilt[key] = compiled, UnitSettings(compiled.resolved)
    panel = Panel(recipe, known[0], data, warnings, chosen, known[1])
    panel.fingerprint = fingerprint
    return panel

"""A user's values for a model with units, under names such as `R0[London]`, checked against the model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import groupby
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.language import settings
from pompdsl.language.diagnostics import closest, printable
from pompdsl.language.model import Constant, Parameter, ResolvedModel, Variable, as_declared
from pompdsl.language.panels.unit_values import UnitValues
from pompdsl.language.panels.units import with_unit
from pompdsl.language.problems import listing

Place = tuple[str, int | None]  # a name in one unit's model, and that unit's place unless it is shared


class UnitSettings:
    def __init__(self, model: ResolvedModel) -> None:
        assert model.units
        self.model, self.units = model, model.units
        self.constants = self._outward([each for each in model.constants if not each.hidden])
        self.parameters = self._outward(list(model.parameters))
        self.places = self.constants | self.parameters
        self.ranks = {label: rank for rank, label in enumerate(self.units.labels)}

    def _outward(self, variables: list[Constant] | list[Parameter]) -> dict[str, Place]:
        """As declared, and within a family unit by unit."""
        places: dict[str, Place] = {}
        declared: list[Variable] = as_declared(variables)
        for _, group in groupby(declared, lambda each: each.span):
            names = [each.name for each in group]
            if names[0] not in self.units.own:
                places |= {name: (name, None) for name in names}
                continue
            for rank, label in enumerate(self.units.labels):
                places |= {with_unit(name, label): (name, rank) for name in names}
        return places

    @cached_property
    def _groups(self) -> dict[str, list[str]]:
        """What `C`, `C[child]` and `C[London]` stand for."""
        family_of = {each.name: each.family for each in self.model.variables.values()}
        groups: dict[str, list[str]] = {}
        for outward, (name, rank) in self.places.items():
            family = family_of[name]
            own = () if rank is None else (with_unit(family, self.units.labels[rank]),)
            for key in {family, name, *own}:
                groups.setdefault(key, []).append(outward)
        return groups

    def members(self, name: str) -> list[str]:
        plain = str(name).replace('"', "")
        for spelling in (name, plain, plain.replace(", ", ",")):
            if spelling in self.places:
                return [spelling]
            if spelling in self._groups:
                return self._groups[spelling]
        self._refuse(plain)

    def _refuse(self, name: str) -> NoReturn:
        index = self.units.index
        family, label, *_ = *re.split(r"[\[,\]]", name), ""
        if family in self.units.tables:
            raise UsageError(
                f"`{family}` has a value for each pair of units: change it in the model or its file."
            )
        if family not in self._groups:
            settings.members(self.model, family)
        if self.places[self._groups[family][0]][1] is None and label in self.ranks:
            raise UsageError(
                f"`{family}` is shared by every {index}, so there is no `{name}`. "
                f"To give each its own, declare it as `{family}[{index}]`."
            )
        guess = closest(name, self._groups[family])
        advice = f"Did you mean `{guess}`?" if guess else f"It has {listing(self._groups[family], 6)}."
        raise UsageError(printable(f"The model has no parameter or constant called `{name}`. {advice}"))

    def spelling(self, label: object) -> str:
        """A table's reader makes the number 1001 of the label 01001."""
        if isinstance(label, Real) and str(label) not in self.ranks:
            return self._by_number.get(float(label), str(label))
        return str(label)

    @cached_property
    def _by_number(self) -> dict[float, str]:
        return {float(label): label for label in self.ranks if re.fullmatch(r"-?\d+(\.\d+)?", label)}

    def rank(self, label: object) -> int:
        label = self.spelling(label)
        if label not in self.ranks:
            guess = closest(label, self.ranks)
            advice = f"Did you mean `{guess}`?" if guess else f"It has {listing(self.ranks, 8)}."
            raise UsageError(printable(f"The model has no {self.units.index} `{label}`. {advice}"))
        return self.ranks[label]

    def spelt_out(self, given: Mapping[str, Any] | None) -> dict[str, float]:
        """One finite number for each name. What is given for one unit overrules what is given for all."""
        if given is None or not hasattr(given, "items"):
            return settings.spelt_out(self.model, given)
        derived = {let.family for let in self.model.derived} if self.parameters.keys() <= set(given) else ()
        entries = [
            (name, self.members(name), value)
            for name, value in self._by_label(given)
            if str(name).partition("[")[0] not in derived
        ]
        flat: dict[str, float] = {}
        for name, members, value in sorted(entries, key=lambda entry: -len(entry[1])):
            numbers = settings.numbers_for(name, value, len(members), finite=members[0] in self.parameters)
            flat |= zip(members, numbers, strict=True)
        return flat

    def _by_label(self, given: Any) -> Iterator[tuple[str, Any]]:
        """A value may map labels to numbers, and `given` may be a DataFrame with a row for each unit."""
        index = self.units.index
        if is_table := hasattr(given, "columns"):
            given = given.set_index(index) if index in given.columns else given
            given = given[[name for name in given.columns if name in self._groups] or list(given.columns)]
        for name, value in given.items():
            if not hasattr(value, "items"):
                yield name, value
                continue
            if is_table and not value.index.is_unique:
                raise UsageError(f"The table of values has more than one row for some {index}.")
            is_shared = self.places[self.members(name)[0]][1] is None
            numbers = {self.units.labels[self.rank(label)]: x for label, x in value.items() if x == x}
            if is_shared and len(set(numbers.values())) > 1:
                raise UsageError(f"`{name}` is shared by every {index}, so it cannot differ between them.")
            yield from ((name if is_shared else with_unit(name, label), x) for label, x in numbers.items())

    def columns(self, flat: Mapping[str, float]) -> dict[str, Any]:
        """By the names of one unit's model: a number if it is shared, and else an array with NaN for gaps."""
        columns: dict[str, Any] = {}
        for outward, value in flat.items():
            name, rank = self.places[outward]
            if rank is None:
                columns[name] = value
            else:
                if name not in columns:
                    columns[name] = np.full(len(self.ranks), np.nan)
                columns[name][rank] = value
        return columns

    def complete(self, chosen: Mapping[str, float]) -> dict[str, float]:
        """Every constant and parameter, as `settings.complete` would give them unit by unit."""
        model, given = self.model, self.columns(chosen)
        values = UnitValues(model, given)
        found = {
            each.name: values.column(each.symbol).tolist() for each in (*model.constants, *model.parameters)
        }
        for each in model.parameters:
            own, low, high = (values.column(part) for part in (each.symbol, each.low, each.high))
            for rank in np.flatnonzero(~((low <= own) & (own <= (np.inf if each.simplex else high))))[:1]:
                name = self.units.outward(each.name, self.units.labels[rank])
                raise settings.outside_domain(name, own[rank], low[rank], high[rank], bool(each.simplex))
        for simplex in {each.simplex for each in model.parameters if set(each.simplex) & given.keys()}:
            for rank, label in enumerate(self.units.labels):
                names = {self.units.outward(name, label): name for name in simplex}
                fractions = {outward: found[name][rank] for outward, name in names.items()}
                for outward, value in settings.on_simplex(
                    fractions, [n for n in names if n in chosen]
                ).items():
                    found[names[outward]][rank] = value
        return {outward: found[name][rank or 0] for outward, (name, rank) in self.places.items()}

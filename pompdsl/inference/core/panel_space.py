"""The parameters of a model with units, as one vector in which each unit has its own part."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from pompdsl.export.arviz_export import Variable
from pompdsl.inference.core.space import Space, for_scenarios
from pompdsl.language.model import ResolvedModel
from pompdsl.language.panels.units import with_unit
from pompdsl.model.model import Model, behind
from pompdsl.model.panel import Panel
from pompdsl.model.system import System


def hyperparameters(model: ResolvedModel) -> list[str]:
    """Those that priors use, and the likelihood does not."""
    unfelt = model.prior_inputs - model.run_inputs
    return [p.name for p in model.parameters if p.symbol in unfelt and not p.simplex]


class PanelSpace(Space):
    """Names and values are outward. The first `shared_count` coordinates are those that all units share.

    `units` has each unit's ordinary space, of the shared parameters and its own, and `places` says where the
    coordinates of that space are in this one.
    """

    system: Panel  # type: ignore[assignment]

    def __init__(
        self, panel: Panel, values: dict[str, float], fixed: Iterable[str] = (), *, reduced: bool = False
    ) -> None:
        self.system, self.values, self.fixed = panel, values, sorted(fixed)
        held, inner = set(self.fixed), (*panel.shared_names, *panel.own_names)
        self.units = {
            label: Space(
                panel.unit(label),
                own,
                [name for name in inner if panel.outward(name, label) in held],
                reduced=reduced,
            )
            for label, own in panel.by_unit(values).items()
        }
        first = next(iter(self.units.values()))
        self.shared = Space(first.system, first.values, {*first.fixed, *panel.own_names}, reduced=reduced)
        self.shared_count, self.series = len(self.shared.names), len(self.units)
        order = {name: k for k, name in enumerate(self.shared.names)}
        self.places = {
            label: np.array(
                [order.setdefault(panel.outward(name, label), len(order)) for name in unit.names], int
            )
            for label, unit in self.units.items()
        }
        self.names = tuple(order)
        moving = {panel.outward(name, label) for label, unit in self.units.items() for name in unit.estimated}
        self.estimated = tuple(name for name in panel.parameter_names if name in moving)
        counts, common = (
            [unit.degrees_of_freedom for unit in self.units.values()],
            self.shared.degrees_of_freedom,
        )
        self.degrees_of_freedom = common + sum(count - common for count in counts)
        self.series_freedom = max(counts)
        self.kinds = self.gathered(lambda unit: unit.kinds)
        self.lows, self.highs = self.gathered(lambda unit: unit.lows), self.gathered(lambda unit: unit.highs)

    def _joined(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        present = [pair for pair in zip(self.places.values(), parts, strict=True) if len(pair[0])]
        if not present:
            return np.empty(0)
        shape = np.broadcast_shapes(*(part.shape[:-1] for _, part in present))
        whole = np.empty((*shape, len(self.names)), present[0][1].dtype)
        for places, part in present:
            whole[..., places] = part
        return whole

    def gathered(self, of: Callable[[Space], np.ndarray]) -> np.ndarray:
        """One array, from one for each unit's space."""
        return self._joined(map(of, self.units.values()))

    def outward(self, label: str, inner: Mapping[str, Any]) -> dict[str, Any]:
        """The estimated parameters among one unit's values."""
        return {self.system.outward(name, label): inner[name] for name in self.units[label].estimated}

    def own(self, label: str) -> np.ndarray:
        """True for the coordinates of a unit's space that it does not share."""
        return self.places[label] >= self.shared_count

    def alone(self, label: str) -> list[str]:
        """What to fix in a unit so that only its own parameters move."""
        return sorted({*self.units[label].fixed, *self.system.shared_names})

    def to_estimation(self, values: Mapping[str, Any]) -> np.ndarray:
        outward = self.system.outward
        return self._joined(
            unit.to_estimation({name: values[outward(name, label)] for name in unit.estimated})
            for label, unit in self.units.items()
        )

    def to_natural(self, points: Any) -> dict[str, np.ndarray]:
        points = np.asarray(points, float)
        natural: dict[str, np.ndarray] = {}
        for label, unit in self.units.items():
            natural |= self.outward(label, unit.to_natural(points[..., self.places[label]]))
        return {name: natural[name] for name in self.estimated}

    def declared(self) -> np.ndarray:
        return self.gathered(Space.declared)

    def spans(self) -> np.ndarray:
        return self.gathered(Space.spans)

    def starts(self, count: int, seed: int) -> list[dict[str, float]]:
        """In each, the units stand at the same place in their boxes."""
        points = [dict(self.values) for _ in range(count)]
        for label, unit in self.units.items():
            for point, own in zip(points, unit.starts(count, seed) if unit.names else (), strict=False):
                point |= self.outward(label, own)
        return points


def simplexes(system: System | Panel) -> list[tuple[str, ...]]:
    """The names of each one's members."""
    inner = sorted({each.simplex for each in system.resolved.parameters if each.simplex})
    if not isinstance(system, Panel):
        return inner
    outward = (
        tuple(system.outward(name, label) for name in each) for each in inner for label in system.labels
    )
    return list(dict.fromkeys(outward))


def observed(model: Model) -> System | Panel:
    """What stands behind a model that has a likelihood, with units or without."""
    system = behind(model)
    system.require_data()
    return system


def space_of(
    system: System | Panel, values: dict[str, float], fixed: Iterable[str] = (), *, reduced: bool = False
) -> Space:
    """What a search of the likelihood may move. The hyperparameters of units are held, as are those of scenarios."""
    fixed = {*fixed, *for_scenarios(system)}
    if isinstance(system, Panel):
        unfelt = {member for name in hyperparameters(system.resolved) for member in system.members(name)}
        return PanelSpace(system, values, {*fixed, *unfelt}, reduced=reduced)
    return Space(system, values, fixed, reduced=reduced)


def inner_names(panel: Panel) -> dict[str, str]:
    """What one unit calls each of its constants, parameters and derived quantities."""
    model = panel.resolved
    names = [each.name for each in (*model.constants, *model.parameters, *model.derived)]
    return {with_unit(name, label): name for name in names for label in panel.labels}


def unit_columns(panel: Panel, outward: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """By inner name, with the units along a last axis. What is shared is repeated."""
    columns, inner = {}, inner_names(panel)
    for name in dict.fromkeys(inner.get(name, name) for name in outward):
        each = (outward[name if name in outward else with_unit(name, label)] for label in panel.labels)
        columns[name] = np.stack(np.broadcast_arrays(*each), axis=-1)
    return columns


def along_units(
    panel: Panel, draws: Mapping[str, np.ndarray], held: Mapping[str, float]
) -> dict[str, Variable]:
    """Chains by draws, for ArviZ: each unit parameter is one variable. `held` fills in units that had it fixed."""
    inner = inner_names(panel)
    shared = {name: (["chain", "draw"], values) for name, values in draws.items() if name not in inner}
    moving = {inner[name] for name in draws if name in inner}
    own = {name: values for name, values in {**held, **draws}.items() if inner.get(name) in moving}
    dims = ["chain", "draw", panel.index]
    return {**shared, **{name: (dims, values) for name, values in unit_columns(panel, own).items()}}

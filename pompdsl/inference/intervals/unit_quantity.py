"""What a profile holds in a model with units: something that they share, or something of one unit's."""

from __future__ import annotations

import re

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.inference.core.panel_space import PanelSpace, hyperparameters, space_of
from pompdsl.inference.fitting.panels.searches import searcher_for
from pompdsl.inference.intervals.quantity import Point, Quantity, quantity_named
from pompdsl.inference.intervals.reparameterise import read_expression
from pompdsl.language.panels.units import with_unit
from pompdsl.model.panel import Panel

_DEFINED = re.compile(r"^\s*[^\W\d]\w*\s*=(?!=)")


class PanelQuantity(Quantity):
    """`inner` is the same quantity in the model of the unit `label`. If it is `shared`, that is any unit."""

    def __init__(
        self, space: PanelSpace, inner: Quantity, label: str, shared: bool, block_size: int | None
    ) -> None:
        panel = self._panel = space.system
        self.inner, self.label, self.shared = inner, label, shared
        self.is_derived = inner.searched is not inner.space.system
        held = [] if self.is_derived else [panel.outward(inner.name, label)]
        name = inner.name if shared else with_unit(inner.name, label)
        super().__init__(
            name, space_of(panel, space.values, {*space.fixed, *held} & {*panel.parameter_names})
        )
        self.scale, self.unit, self.fitted, self.whole = inner.scale, inner.unit, inner.fitted, inner.whole
        self.searcher = searcher_for(panel, block_size)
        if self.is_derived and shared:
            rewrite, arguments = inner.searched.recipe.rewrites[-1]
            self.searched = panel.rewritten(rewrite, *arguments)  # type: ignore[assignment]

    def lifted(self, point: Point, before: Point, after: Point) -> Point:
        """With the changes between two points of the unit's."""
        outward, label = self._panel.outward, self.label
        gone = {outward(name, label) for name in before.keys() - after.keys()}
        changed = {outward(name, label): value for name, value in after.items() if before.get(name) != value}
        return {name: value for name, value in point.items() if name not in gone} | changed

    def of(self, point: Point) -> float:
        return self.inner.of(self._panel.unit_values(point, self.label))

    def start_at(self, value: float, near: np.ndarray) -> Point:
        panel, point = self._panel, self.space.point(near)
        own = panel.unit_values(point, self.label)
        moved = self.inner.start_at(value, self.inner.space.to_estimation(own))
        if self.name in panel.constants:  # those that are defined from it follow, in every unit
            return point | panel.constants_of(panel.values({self.name: value}))
        still = {name: own[name] for name in self.inner.held if name != self.inner.name}
        return self.lifted(point, own, moved | still)

    def restored(self, end: Point) -> Point:
        if not self.is_derived:
            return end
        own = self.searched.unit_values(end, self.label)  # type: ignore[attr-defined]
        known = self.lifted(end, own, self.inner.restored(own))
        return {name: known[name] for name in self.space.values}


def _located(panel: Panel, text: str) -> tuple[str, str | None]:
    """The text in one unit's terms, and that unit's label, or None if it is shared."""
    model = panel.resolved
    for let in model.derived:
        for label in panel.labels if text.startswith(f"{let.family}[") else ():
            if text.replace(", ", ",") == with_unit(let.name, label).replace(", ", ","):
                return let.name, label
    family = text.partition("[")[0]
    if any(family == each.family for each in (*model.parameters, *model.constants)) and (
        family == text or text.index("]" if "]" in text else "[") == len(text) - 1
    ):
        first, *others = panel.members(text)
        if others:
            raise UsageError(f"`{text}` has several members. Profile one at a time, such as `{first}`.")
        return panel.inward(first)
    if not text.isidentifier() or any(text == let.name for let in model.derived):
        used = model.inputs(read_expression(model, _DEFINED.sub("", text).strip()))
        if own := sorted(symbol.name for symbol in used if symbol.name in panel.units.own):
            example = with_unit(text if text.isidentifier() else "NAME", panel.labels[0])
            raise UsageError(
                f"`{text}` uses `{own[0]}`, so each {panel.index} has its own. Profile a `let` of one "
                f"{panel.index}, such as `{example}`."
            )
    return text, None


def panel_quantity(space: PanelSpace, text: str, block_size: int | None) -> PanelQuantity:
    panel = space.system
    inner, label = _located(panel, text.strip()) if isinstance(text, str) else (text, None)
    if inner in hyperparameters(panel.resolved):
        raise UsageError(f"Only priors use `{inner}`, so the likelihood has no profile in it. Use `pmcmc`.")
    unit = space.units[label or panel.labels[0]]
    quantity = quantity_named(unit.system, inner, unit.values, unit.fixed if label else space.shared.fixed)
    found = PanelQuantity(space, quantity, label or panel.labels[0], label is None, block_size)
    if found.is_derived and label and (space.shared_count or panel.is_coupled):
        raise UsageError(
            f"A `let` of one {panel.index} can be profiled only if the units are uncoupled and share nothing that is "
            f"estimated. Declare `{inner}` as a param, or hold the shared parameters with --fix."
        )
    return found

"""The values at which each parameter's slider can stop, evenly spaced on the scale of its estimation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pompdsl.inference.core.boxes import Range, domains, search_boxes
from pompdsl.model.panel import Panel
from pompdsl.model.system import System

_STOPS = 201
_MARGIN = 0.25  # of a search box, on either side of it


@dataclass(frozen=True)
class Scale:
    low: float
    high: float

    @property
    def name(self) -> str:
        return ("linear", "log", "logit")[math.isfinite(self.low) + math.isfinite(self.high)]

    def place(self, value: float) -> float:
        """Infinite at an end of the domain."""
        if self.name == "linear":
            return value
        with np.errstate(divide="ignore"):
            above = np.log(max(value - self.low, 0)) if math.isfinite(self.low) else 0
            below = np.log(max(self.high - value, 0)) if math.isfinite(self.high) else 0
        return float(above - below)

    def stops(self, first: float, last: float) -> list[float]:
        """Each has just the digits that tell it from its neighbours, and from the ends of the domain."""
        places = np.linspace(first, last, _STOPS)
        if self.name == "linear":
            values = places
        elif self.name == "logit":
            values = self.low + (self.high - self.low) / (1 + np.exp(-places))
        else:
            values = self.low + np.exp(places) if math.isfinite(self.low) else self.high - np.exp(-places)
        room = np.min([np.gradient(values) / 2, values - self.low, self.high - values], axis=0)
        digits = np.ceil(-np.log10(np.maximum(room, 1e-300))).astype(int)
        return [
            round(value, count) + 0.0 for value, count in zip(values.tolist(), digits.tolist(), strict=True)
        ]


@dataclass(frozen=True)
class Slider:
    name: str
    label: str  # without its unit
    is_own: bool  # a unit's
    simplex: tuple[str, ...]
    scale: Scale
    stops: list[float]

    def reaching(self, value: float) -> Slider:
        """A slider only grows, so that it does not shift under the pointer."""
        first, last, place = map(self.scale.place, (self.stops[0], self.stops[-1], value))
        if first <= place <= last or not all(map(math.isfinite, (first, last, place))) or abs(value) > 1e300:
            return self
        margin = min(
            (max(last, place) - min(first, place)) / 10, 1.0 if self.scale.name != "linear" else math.inf
        )
        ends = (place - margin, last) if place < first else (first, place + margin)
        return replace(self, stops=self.scale.stops(*ends))


def _span(scale: Scale, value: float, box: Range | None) -> Range:
    middle = scale.place(value)
    middle = middle if math.isfinite(middle) else 0.0
    reach = {"linear": abs(value) or 1.0, "log": math.log(10), "logit": 3.0}[scale.name]
    first, last = map(scale.place, box) if box else (-math.inf, math.inf)
    margin = _MARGIN * (last - first) if math.isfinite(last - first) else 0.0
    return (
        min(first, middle) - margin if math.isfinite(first) else middle - reach,
        max(last, middle) + margin if math.isfinite(last) else middle + reach,
    )


def sliders_of(subject: System | Panel, unit: str) -> list[Slider]:
    """With units, those that they share and then one unit's own."""
    system = subject.unit(unit) if isinstance(subject, Panel) else subject
    limits, boxes, values = domains(system), search_boxes(system), system.params
    simplexes = {each.name: each.simplex for each in system.resolved.parameters}

    def outward(name: str) -> str:
        return subject.outward(name, unit) if isinstance(subject, Panel) else name

    def slider(name: str) -> Slider:
        scale = Scale(0.0, 1.0) if simplexes[name] else Scale(*limits[name])
        stops = scale.stops(*_span(scale, values[name], boxes.get(name)))
        simplex = tuple(map(outward, simplexes[name]))
        return Slider(outward(name), name, outward(name) != name, simplex, scale, stops)

    return sorted(map(slider, system.parameter_names), key=lambda each: each.is_own)

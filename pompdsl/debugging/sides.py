"""One form of the compiled model beside the interpreter: how to run both, and name their numbers alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from pompdsl.debugging.evidence import Evidence
from pompdsl.debugging.preparation import interpreter_for
from pompdsl.debugging.scope import ALIVE, Fault, Row, Rows, rows_of
from pompdsl.engine.faults import ModelFault
from pompdsl.inference.core.likelihood import first_line
from pompdsl.language.diagnostics import ModelError
from pompdsl.model.model import model_of
from pompdsl.model.system import System

Named = dict[str, np.ndarray]
First = TypeVar("First")
Second = TypeVar("Second")

GROUPS = 4  # the states from which each transition is repeated
ROUNDING = 1e-9
_SOLVER_ERROR = 1e-5
_FAULT_RETRIES = 4


class Abandoned(Exception):
    """One side met a fault that the other did not, so they cannot be compared further."""


class Sides:
    """With `varying`, the model runs the code that IF2 uses."""

    def __init__(
        self, system: System, particles: int, rng: np.random.Generator, evidence: Evidence, *, varying: bool
    ) -> None:
        self.system, self.resolved, self.rng, self.evidence = system, system.resolved, rng, evidence
        self.model, self.varying, self.times = model_of(system), varying, system.dataset.times
        self.interpreter = interpreter_for(system, rng)
        self.clock = self.interpreter.clock
        self.particles = particles - particles % (2 * GROUPS)
        self.skeleton = self.resolved.process.kind == "ode"
        self.precision = _SOLVER_ERROR if self.skeleton and not self.clock.is_map else ROUNDING

    def named(self, rows: Rows) -> Named:
        """As the compiled model names them, with the total of each staged state."""
        totals = {
            state.name: np.sum([rows[row] for row in rows_of(state)], axis=0)
            for state in self.resolved.states
        }
        return totals | {compiled_name(row, rows): values for row, values in rows.items() if row != ALIVE}

    def both(
        self, part: str, compiled: Callable[[], First], interpreted: Callable[[], Second]
    ) -> tuple[First, Second]:
        try:
            first = compiled()
        except ModelFault as fault:
            raise self.one_sided(part, fault, interpreted) from None
        try:
            return first, interpreted()
        except Fault as fault:
            raise self.one_sided(part, fault, compiled) from None

    def one_sided(self, part: str, fault: ModelError, other: Callable[[], object]) -> Exception:
        """If the other side meets a fault too, it is the model's own, and is raised as any run raises it."""
        try:
            for _ in range(_FAULT_RETRIES):
                other()
        except (Fault, ModelFault) as second:
            return fault if isinstance(fault, ModelFault) else second
        side = "compiled code" if isinstance(fault, ModelFault) else "interpreter"
        self.evidence.part(part).problems["fault"] = (
            f"Only the {side} met a fault, which may also be a rare one of the model's: {first_line(fault)}."
        )
        return Abandoned()

    def part(self, name: str) -> str:
        return f"{name}, per particle" if self.varying else name

    def seed(self) -> int:
        return int(self.rng.integers(2**62))


def compiled_name(row: Row, rows: Rows) -> str:
    if row.kind == "past" and Row(row.name, "lag", 1) in rows:
        return f"lag({row.name}, {row.place} intervals)"
    return f"{row.name} stage {row.place}" if row.kind == "stage" else str(row)


def with_rejections(named: Mapping[str, np.ndarray]) -> Named:
    """The first of them must be a state, if there is any."""
    return (
        {**named, "the share that met `reject`": 1.0 * np.isnan(next(iter(named.values())))} if named else {}
    )

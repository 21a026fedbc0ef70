"""The checks in generated code, and the names that it knows them by."""

from __future__ import annotations

from dataclasses import dataclass

from pompdsl.codegen.names import FAULT_PREFIX, Identifiers
from pompdsl.codegen.rolling import hole
from pompdsl.codegen.storage import Pool
from pompdsl.kernels.layout import FIRST_MODEL_CHECK
from pompdsl.language.model import Formula


@dataclass(frozen=True)
class Check:
    """What a check in the generated code demands, for explaining its failure."""

    title: str  # "rate S to I", shared by all strata
    subject: str  # "the rate of S[child] -> I[child]"
    formula: Formula
    requirement: str
    is_rate: bool = False
    shows_value: bool = True
    earlier_states: Pool | None = None  # where they were kept, if it runs after the step's changes
    after_tick: bool = False


class Faults:
    """Checks with one title share a name, and are numbered from it on."""

    def __init__(self) -> None:
        self._identifiers = Identifiers()
        self._names: dict[tuple[str, str], str] = {}
        self._checks: dict[str, list[Check]] = {}
        self._used: dict[str, int] = {}

    def begin_function(self) -> None:
        """A function that repeats the checks of another takes their numbers."""
        self._used = {}

    def code(self, check: Check) -> str:
        key = check.title, check.requirement
        if key not in self._names:
            self._names[key] = FAULT_PREFIX + self._identifiers.claim(check.title, capitals=True)
        name = self._names[key]
        checks, index = self._checks.setdefault(name, []), self._used.get(name, 0)
        if checks[index : index + 1] != [check]:
            index = len(checks)
            checks.append(check)
        self._used[name] = index + 1
        return f"{name} + {hole(index)}"

    @property
    def checks(self) -> tuple[Check, ...]:
        return tuple(check for checks in self._checks.values() for check in checks)

    def definitions(self) -> dict[str, str]:
        lines, number = {}, FIRST_MODEL_CHECK
        for name, checks in self._checks.items():
            lines[name] = f"{name} = {number}"
            number += len(checks)
        return lines

"""Scenarios that change nothing, or give an impossible value."""

from __future__ import annotations

from collections.abc import Iterator

from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.checks.arguments import check_arguments
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Parameter
from pompdsl.language.scenarios import Scenario
from pompdsl.language.values import Values


def check_scenarios(subject: Subject) -> Iterator[Diagnostic]:
    if not (scenarios := subject.model.scenarios):
        return
    model = scenarios.model
    later = model.inputs_of(
        [*model.process_formulas(), *model.observation_formulas(), *model.timing_formulas()]
    )
    changes = [c for each in scenarios.by_name.values() for phase in each.phases for c in phase.changes]
    effective = {change.span for change in changes if change.value in later}
    for change in changes:
        if change.span not in effective:
            message = f"this changes nothing: after the start, nothing depends on `{change.target.name}`"
            hint = (
                "A scenario leaves the initial values as they are. To set a state, write `at` and that state."
            )
            yield warning("idle-scenario", change.span, message, hint)
    if model.is_coupled:
        return
    whole = Subject(model, subject.dataset)
    for scenario in scenarios.by_name.values():
        yield from _outside_domains(whole, scenario)
    events = {move.probability.span for move in model.moves} - {
        m.probability.span for m in subject.model.moves
    }
    yield from (found for found in check_arguments(whole) if found.span in events) if events else ()


def _outside_domains(whole: Subject, scenario: Scenario) -> Iterator[Diagnostic]:
    switches: dict[str, float] = {}
    for phase in scenario.phases:
        switches[phase.switch] = 1.0
        for change in phase.changes:
            target = whole.model.variables[change.target]
            if not (isinstance(target, Parameter) and whole.is_fixed(change.value)):
                continue
            value = float(Values(whole.model, switches).of(change.value))
            low, high = whole.default(target.low), whole.default(target.high)
            if not low <= value <= high:
                message = (
                    f"at the defaults this makes `{target.name}` {shown(value)}, outside its domain, "
                    f"{shown(low)} to {shown(high)}"
                )
                hint = "If that is not meant, keep it inside with `min` or `max`."
                yield warning("scenario-outside-domain", change.span, message, hint)

"""Parameters that no observation depends on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from pompdsl.checks.analysis.influence import influence_on_observations
from pompdsl.checks.analysis.subject import Subject
from pompdsl.language.diagnostics import Diagnostic, Span, warning
from pompdsl.language.problems import listing


def check_unobserved(subject: Subject) -> Iterator[Diagnostic]:
    if not subject.model.observations:
        return
    reaching = influence_on_observations(subject).names
    idle: dict[Span, list[str]] = defaultdict(list)
    for parameter in subject.model.parameters:
        if parameter.name not in reaching and parameter not in subject.model.scenario_parameters:
            idle[parameter.span].append(parameter.name)
    for span, names in idle.items():
        pronoun = "it" if len(names) == 1 else "they"
        message = f"no observation depends on {listing(names, 4)}, so {pronoun} cannot be estimated"
        hint = "Use `const` for a value that is not to be estimated, or look for a missing arrow or term."
        yield warning("unobserved-parameter", span, message, hint)

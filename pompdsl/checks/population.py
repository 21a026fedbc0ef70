"""A closed population whose compartments start with more individuals than it has."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import sympy

from pompdsl.checks.analysis.factors import prevalence
from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.checks.conservation import conserved_totals
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Constant, Formula, Parameter, Variable
from pompdsl.language.problems import listing

_SLACK = 1.1  # seed cases are often added on top of the population


def check_population(subject: Subject) -> Iterator[Diagnostic]:
    model = subject.model
    susceptibles: dict[Variable, set[str]] = defaultdict(set)
    for arrow in model.arrows:
        found = prevalence(subject, arrow.rate.expr) if arrow.source and arrow.target else None
        if arrow.source and found and found[0] != arrow.source:
            for size in map(model.variables.get, found[1]):
                if isinstance(size, Constant | Parameter) and not size.labels:
                    susceptibles[size].add(arrow.source)
    for size, sources in susceptibles.items():
        # With several, the size may be that of each patch.
        if len(sources) > 1:
            continue
        sharing = [name for name in subject.compartments if _starts_from(subject, name, size.symbol)]
        total = sum(subject.at_start(subject.compartments[name].symbol) for name in sharing)
        expected = subject.default(size.symbol)
        if len(sharing) > 1 and sources <= set(sharing) and total > _SLACK * expected > 0:
            subject.budget.spend(len(model.states) + len(subject.flows))
            if any(set(sharing) <= set(conserved) for conserved in conserved_totals(model)):
                message = (
                    f"{listing(sharing)} start with {shown(total)} individuals in a closed population, "
                    f"but the rates take its size to be `{size.name}`, {shown(expected)}"
                )
                hint = f"Start one with what the others leave of `{size.name}`, or divide by their sum."
                span = subject.compartments[min(sources)].span
                yield warning("population-mismatch", span, message, hint, [size.span])


def _starts_from(subject: Subject, name: str, size: sympy.Symbol) -> bool:
    initial = subject.compartments[name].initial
    return isinstance(initial, Formula) and size in subject.leaves(initial.expr)

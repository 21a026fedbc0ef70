"""The list of checks, and the one call that runs them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from pompdsl.checks.analysis.budget import Exhausted
from pompdsl.checks.analysis.subject import Subject
from pompdsl.checks.arguments import check_arguments
from pompdsl.checks.confounded import check_confounded
from pompdsl.checks.count_periods import check_count_periods
from pompdsl.checks.declarations import check_declarations
from pompdsl.checks.delays import check_delays
from pompdsl.checks.duplicate_arrows import check_duplicate_arrows
from pompdsl.checks.empty_compartments import check_empty_compartments
from pompdsl.checks.initial_values import check_initial_values
from pompdsl.checks.population import check_population
from pompdsl.checks.rate_kinds import check_rate_kinds
from pompdsl.checks.rates import check_rates
from pompdsl.checks.scenarios import check_scenarios
from pompdsl.checks.sharing import check_shared_totals
from pompdsl.checks.silencing import without_silenced
from pompdsl.checks.timing import check_timing
from pompdsl.checks.unobserved import check_unobserved
from pompdsl.data.dataset import Dataset
from pompdsl.language.diagnostics import Diagnostic, Span
from pompdsl.language.model import ResolvedModel

Check = Callable[[Subject], Iterator[Diagnostic]]
CHECKS: tuple[Check, ...] = (
    check_declarations,
    check_timing,
    check_delays,
    check_shared_totals,
    check_initial_values,
    check_rates,
    check_arguments,
    check_rate_kinds,
    check_duplicate_arrows,
    check_empty_compartments,
    check_population,
    check_count_periods,
    check_unobserved,
    check_confounded,
    check_scenarios,
)


def run_checks(model: ResolvedModel, dataset: Dataset) -> list[Diagnostic]:
    """Every error, and every warning that no comment silences, in the order of the file."""
    return in_order(model, [*dataset.warnings, *findings(model, dataset, CHECKS)])


def findings(model: ResolvedModel, dataset: Dataset, checks: Iterable[Check]) -> list[Diagnostic]:
    subject = Subject(model, dataset)
    # The members of a stratified statement share a span, so its problem is reported once.
    found: dict[tuple[Span, str], Diagnostic] = {}
    for check in checks:
        subject.budget.renew()
        with np.errstate(all="ignore"), suppress(Exhausted, RecursionError):
            for diagnostic in check(subject):
                found.setdefault((diagnostic.span, diagnostic.code), diagnostic)
    return list(found.values())


def in_order(model: ResolvedModel, found: Iterable[Diagnostic]) -> list[Diagnostic]:
    """With the model's own warnings, and without those that are silenced."""
    everything = dict.fromkeys([*model.warnings, *found])
    return sorted(without_silenced(model.source, list(everything)), key=lambda each: (each.span, each.code))

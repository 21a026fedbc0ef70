"""One observed series, with what the checks of its shape need to know and to say."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.data.problems import as_name
from pompdsl.data.roles import tallies_in
from pompdsl.data.shapes.series import indexes_in_order
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Count, Observation, State, formulas_in


class Observed:
    """The arrays have an entry for each time of its own table."""

    def __init__(self, subject: Subject, observation: Observation) -> None:
        self.subject, self.observation, self.name = subject, observation, observation.name
        dataset = subject.dataset
        self.provenance = provenance = dataset.provenance[self.name]
        self.source, self.calendar = provenance.source, dataset.calendar
        self.times = dataset.times[provenance.in_table]
        self.has_row = provenance.has_row[provenance.in_table]
        self.values = dataset.observations[self.name][provenance.in_table]
        if self.name in dataset.censored:
            high = dataset.censored[self.name][provenance.in_table]
            self.values = np.where(np.isnan(high), self.values, (self.values + high) / 2)
        self.tallies = [each for each in tallies_in(subject.model, observation) if self._adds_up(each)]
        # Those that start again at every time of the data, whether or not this series has a value there.
        self.restarting = [
            each
            for each in self.tallies
            if not (isinstance(each, Count) and (each.window or each.since_last))
        ]

    def _adds_up(self, tally: Count | State) -> bool:
        return (
            isinstance(tally, Count)
            or tally.rule == "derivative"
            or tally.symbol in self.subject.model.inputs_of(formulas_in(tally.update))
        )

    @cached_property
    def dates(self) -> np.ndarray | None:
        time = self.source.time
        return self.calendar.dates_at(self.times) if self.calendar and (time.unit or time.period) else None

    def when(self, time: float) -> str:
        return self.calendar.texts_at(time)[0] if self.calendar else f"time {shown(time)}"

    @cached_property
    def _strata(self) -> tuple[str, str]:
        indexes = dict(indexes_in_order(self.subject.model, self.observation))
        loops = {}
        for letter, label in zip("ijklmn", self.observation.labels, strict=False):
            loops[letter] = next((name for name, labels in indexes.items() if label in labels), "")
            indexes.pop(loops[letter], None)
        if not loops:
            return "", ""
        return f"[{', '.join(loops)}]", " for " + ", ".join(
            f"{one} in {index}" for one, index in loops.items()
        )

    def column_statement(self, formula: str) -> str:
        """What to paste so that the series becomes `formula`, in which `{x}` is the series as it is."""
        subscripts, loops = self._strata
        old = as_name(self.observation.family) + subscripts
        if not self.provenance.derived:
            return f"`column {old} = {formula.format(x=old)}{loops}`"
        return f"`column revised{subscripts} = {formula.format(x=old)}{loops}` (and observe `revised`)"

    @property
    def since_last(self) -> str:
        """How to make its count run on through the times at which it has no value."""
        labels, tally = self.observation.labels, self.tallies[0]
        subscripts = f"[{', '.join(labels)}]" if labels else ""
        if (
            labels and tally.labels == labels
        ):  # one count for each stratum: use its statement's own subscripts
            subscripts = (
                "[" + self.subject.model.source.quote(tally.span).partition("[")[2].partition("]")[0] + "]"
            )
        clause = f"`since last {as_name(self.observation.family)}{subscripts}`"
        if all(isinstance(each, Count) for each in self.tallies):
            return f"end the count with {clause}"
        return f"use a `count` that ends with {clause}"

    def warning(self, code: str, message: str, hint: str) -> Diagnostic:
        related = [self.source.span] if self.subject.model.tables else []
        return warning(code, self.observation.span, message, hint, related)

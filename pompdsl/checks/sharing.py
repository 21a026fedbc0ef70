"""Rows of the data that a multinomial observation cannot give."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pompdsl.checks.analysis.subject import Subject, shown
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Diagnostic, error
from pompdsl.language.model import Constant, Covariate
from pompdsl.language.problems import listing


def check_shared_totals(subject: Subject) -> Iterator[Diagnostic]:
    model, dataset = subject.model, subject.dataset
    for joint in model.joints if len(dataset.times) else ():
        leaves = (model.variables.get(symbol) for symbol in subject.leaves(joint.n.expr) if symbol != f.TIME)
        if not all(isinstance(leaf, Constant | Covariate) for leaf in leaves):
            continue
        values = subject.defaults.at_time(dataset.times, read=subject.covariate)
        n = np.broadcast_to(values.of(joint.n.expr), dataset.times.shape)
        columns = np.array([dataset.observations[name] for name in joint.members])
        total, is_whole_row = np.nansum(columns, axis=0), ~np.isnan(columns).any(axis=0)
        wrong = np.flatnonzero((total > n + 0.5) | (is_whole_row & (total < n - 0.5)))
        if len(wrong):
            first = wrong[0]
            message = (
                f"{listing(joint.members, 6)} add up to {shown(total[first])} at time "
                f"{dataset.times[first]:.10g}, but share out {shown(n[first])}"
                + (f" (likewise at {len(wrong) - 1} more times)" if len(wrong) > 1 else "")
            )
            hint = "List every class, or take their sum as the total: `column n = a + b` and `covariate n`."
            yield error("wrong-total", joint.n.span, message, hint)

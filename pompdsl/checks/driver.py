"""The list of checks, and the one call that runs them."""

from __future__ import annotations

from pompdsl.data.dataset import Dataset
from pompdsl.language.diagnostics import Diagnostic
from pompdsl.language.model import ResolvedModel


def run_checks(model: ResolvedModel, dataset: Dataset) -> list[Diagnostic]:
    """Every error and warning, in the order of the file."""
    return sorted([*model.warnings, *dataset.warnings], key=lambda found: found.span)

"""The likelihood-ratio test of a model against a larger one that contains it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from pompdsl.errors import UsageError
from pompdsl.export.tables import brief, listing
from pompdsl.inference.core.boxes import domains
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.point_estimate import PointEstimate
from pompdsl.model.model import behind
from pompdsl.model.panel import Panel

_SHORTFALL = 0.02  # of the statistic below 0, which an optimiser's tolerance explains


def most_left(fit: PointEstimate) -> float:
    """How much higher its maximum may be, where that is enough to matter."""
    left = fit._most_left if isinstance(fit, FitResult) else 0.0
    return left if left > _SHORTFALL / 2 else 0.0


def joint_se(*errors: float | None) -> float | None:
    """Of a sum or a difference of independent estimates."""
    known = [error for error in errors if error is not None]
    return math.hypot(*known) if len(known) == len(errors) else None


def nested_pairs(nested: Any, sizes: Mapping[str, int]) -> list[tuple[str, str]]:
    """(smaller, larger), by name. `sizes` has each model's number of free parameters."""
    names = list(sizes)

    def name_of(entry: Any) -> str:
        if isinstance(entry, int) and not isinstance(entry, bool) and 0 <= entry < len(names):
            return names[entry]
        if not isinstance(entry, str) or entry not in names:
            raise UsageError(f"nested names {entry!r}, but the models are {listing(names, 12)}.")
        return entry

    if not nested:
        return []
    if nested is True:
        if len(names) < 2:
            raise UsageError("A likelihood-ratio test needs two models.")
        pairs = list(pairwise(sorted(names, key=sizes.__getitem__)))
    else:
        try:
            given = [nested] if all(isinstance(entry, str | int) for entry in nested) else nested
            unchecked = [(smaller, larger) for smaller, larger in given]
        except (TypeError, ValueError):
            raise UsageError(
                f"nested is True, or pairs of (smaller, larger) models, not {nested!r}."
            ) from None
        pairs = [(name_of(smaller), name_of(larger)) for smaller, larger in unchecked]
    for smaller, larger in pairs:
        if sizes[smaller] >= sizes[larger]:
            raise UsageError(
                f"{smaller} cannot be nested in {larger}: it has {sizes[smaller]} free parameters and the "
                f"other {sizes[larger]}. Compare them by AIC."
            )
    return pairs


def _boundary(smaller: PointEstimate, larger: PointEstimate) -> tuple[list[str], list[str]]:
    """The extra parameters that the smaller model holds at the end of their domain, and those that it may."""
    held = smaller.params | smaller.constants | smaller.derived
    system = behind(larger.model).with_params(larger.params | larger.constants)
    extra = [name for name in larger.estimated if name not in smaller.estimated]
    if isinstance(system, Panel):
        each = {label: domains(system.unit(label)) for label in system.labels}
        limits = {
            system.outward(name, label): ends for label, own in each.items() for name, ends in own.items()
        }
        # Where the smaller model shares what the larger gives each unit, the units are merely equal.
        inner = {name: system.inward(name)[0] for name in extra}
        extra = [name for name in extra if inner[name] not in smaller.estimated]
        held = {name: held[inner[name]] for name in extra if inner[name] in held} | held
    else:
        limits = domains(system)
    certain = [name for name in extra if name in held and held[name] in limits[name]]
    return certain, [name for name in extra if name not in held and any(map(math.isfinite, limits[name]))]


def ratio_test(
    names: tuple[str, str], smaller: PointEstimate, larger: PointEstimate
) -> tuple[dict[str, Any], list[str]]:
    """The test's JSON, and its warnings."""
    from scipy.special import chdtrc

    df, statistic = larger.n_params - smaller.n_params, 2 * (larger.loglik - smaller.loglik)
    se = joint_se(smaller.se, larger.se)
    se = None if se is None else 2 * se

    def p_value(value: float) -> float:
        return math.nan if math.isnan(value) else float(chdtrc(df, max(value, 0.0)))

    certain, possible = _boundary(smaller, larger)
    lowest, highest = statistic - 2 * most_left(smaller), statistic + 2 * most_left(larger)
    settled = not p_value(highest) < 0.05 < p_value(lowest)
    test = {
        "smaller": names[0],
        "larger": names[1],
        "statistic": statistic,
        "se": se,
        "df": df,
        "p_value": p_value(statistic),
        "p_range": None if se is None else (p_value(statistic + 2 * se), p_value(statistic - 2 * se)),
        "settled": settled,
        "boundary": True if certain else None if possible else False,
    }
    warnings = []
    if certain or possible:
        extra = listing(f"`{name}`" for name in certain or possible)
        claim = f"{names[0]} is {names[1]} with {extra} on the boundary of its domain"
        remedy = (
            f"half of it, {brief(p_value(statistic) / 2)}, is nearer the truth"
            if df == 1
            else "the true one is smaller"
        )
        reason = f"{claim}, so" if certain else f"If {claim} (such as 0 or infinity), then"
        warnings.append(f"{reason} the chi-squared p-value is too cautious: {remedy}.")
    if not settled:
        warnings.append(
            f"The test of {names[0]} against {names[1]} has no verdict: the shortfalls of their fits could put it "
            "on either side of 0.05. Use more --effort, or a smaller --tolerance."
        )
    elif statistic < -_SHORTFALL - 2 * (se or 0.0):
        warnings.append(
            f"{names[1]} fits worse than {names[0]}, which it is said to contain. Either they are not "
            "nested, or its search fell short: use more starts."
        )
    elif se and p_value(statistic + 2 * se) < 0.05 < p_value(statistic - 2 * se):
        warnings.append(
            f"Monte Carlo error could put the test of {names[0]} against {names[1]} on either side of 0.05. "
            "Use more particles or replicates."
        )
    return test, warnings

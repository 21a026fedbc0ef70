"""Why a weighted mean should not be trusted, and what to try next."""

from __future__ import annotations

import math

import numpy as np

from pompdsl.export.tables import brief, listing
from pompdsl.inference.core.boxes import Box, as_flags
from pompdsl.inference.surfaces.weighted_samples import FEWEST_EFFECTIVE, WeightedSamples

_SIDES = ("lower", "upper")
_NOISY = 0.5  # the standard error of a log likelihood, which is as large as the step of fmin + 1/2
_UNEVEN = 2.3  # Kolmogorov's statistic, which uniform samples pass 1 time in 20,000


def surface_warnings(weighted: WeightedSamples, proposed: Box) -> list[str]:
    warnings = []
    for name, sides in weighted.narrow.items():
        edges = " and ".join(f"its {_SIDES[side]} edge, {brief(weighted.box[name][side])}," for side in sides)
        warnings.append(
            f"The box is too narrow for `{name}`: the spread of the weight reaches {edges} so the "
            f"uncertainty is understated. Try {as_flags({name: proposed[name]})}"
        )
    for name, side in weighted.lopsided.items():
        warnings.append(
            f"The surface is lopsided in `{name}`: it falls away more slowly on the {_SIDES[side]} side, so "
            "the mean is not the maximum and the standard deviation misleads. Take its interval from "
            f"`profile`, fix it, or look further with {as_flags({name: proposed[name]})}"
        )
    if weighted.sparse:
        count, names = len(weighted.kept), listing(f"`{name}`" for name in weighted.names)
        needed = float(f"{2 * FEWEST_EFFECTIVE * count / weighted.ess:.1e}")
        warnings.append(
            "The samples are too sparse: the weight sits on too few of them, effectively "
            f"{weighted.ess:.1f} of {count:,}. The estimates of {names} are noisy, and the fmin + 1/2 "
            f"intervals too short. This box needs {needed:,.0f} samples or more. The best guess at a good "
            f"box is {as_flags(proposed)}"
        )
    return warnings


def noise_warnings(weighted: WeightedSamples, se: np.ndarray) -> list[str]:
    """For filtered likelihoods. The weights are unbiased, but fmin is the luckiest of many."""
    errors = se[weighted.kept]
    known = np.isfinite(errors)
    share = weighted.weights[known].sum()
    typical = math.sqrt(np.sum(weighted.weights[known] * errors[known] ** 2) / share) if share else 0.0
    return [
        f"Where the weight lies, each log likelihood is uncertain by about {typical:.1f}. That only makes "
        "the weighted mean noisier, but it distorts the intervals from fmin. Use more particles."
    ] * (typical > _NOISY)


def evenness_warnings(samples: dict[str, np.ndarray]) -> list[str]:
    """For a user's own samples. An evenly spaced grid passes."""

    def uneven(column: np.ndarray) -> bool:
        values, counts = np.unique(column, return_counts=True)
        gap = np.ptp(values) / (len(values) - 1)
        expected = (values - values[0] + gap / 2) / (np.ptp(values) + gap)
        seen = (np.cumsum(counts) - counts / 2) / len(column)
        return np.abs(seen - expected).max() * math.sqrt(len(column)) > _UNEVEN

    names = [f"`{name}`" for name, column in samples.items() if uneven(column)]
    return [
        f"The samples of {listing(names)} are not uniform, so the weighted mean is not valid. "
        "If that column is not a sampled parameter, name those that are with --names (names= in Python)."
    ] * bool(names)

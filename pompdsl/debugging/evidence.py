"""Comparisons of two sets of numbers, exact and statistical, and the verdict on all of them together."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pompdsl.debugging.laws import Array, Law

FALSE_ALARMS = 1e-4  # the chance that any statistical test fails when nothing is wrong
_CORRELATED_NEIGHBOURS = 8
_ROUNDING = 1e-14


@dataclass
class Part:
    """One line of the verdict."""

    comparisons: int = 0
    tests: int = 0
    least_p: float = 1.0
    problems: dict[str, str] = field(default_factory=dict)  # by the quantity at issue


@dataclass
class _Contrast:
    """Differences between paired draws, one from each side.

    If both sides have one law, each difference is as likely to have either sign. Hoeffding's inequality then
    bounds the p-value of their sum, whatever the law, so heavy tails and rare events raise no false alarm.
    """

    total: float = 0.0
    squares: float = 0.0

    def add(self, differences: np.ndarray) -> None:
        self.total += float(differences.sum())
        self.squares += float(np.square(differences).sum())

    @property
    def p(self) -> float:
        return min(1.0, 2 * math.exp(-(self.total**2) / (2 * self.squares))) if self.squares else 1.0


class Evidence:
    def __init__(self) -> None:
        self.parts: dict[str, Part] = {}
        self._contrasts: dict[tuple[str, str, str, str], _Contrast] = {}
        self._examples: dict[tuple[str, str, str], str] = {}
        self._scores: dict[tuple[str, str, str], list[np.ndarray]] = {}

    def part(self, name: str) -> Part:
        return self.parts.setdefault(name, Part())

    def exactly(
        self, part: str, what: str, where: str, compiled: Array, interpreted: Array, allowed: Array
    ) -> None:
        """`allowed` is the largest difference that rounding explains."""
        compiled, interpreted = np.broadcast_arrays(compiled, interpreted)
        with np.errstate(invalid="ignore"):
            same = (compiled == interpreted) | (np.isnan(compiled) & np.isnan(interpreted))
            same |= np.isfinite(compiled - interpreted) & (np.abs(compiled - interpreted) <= allowed)
        self.part(part).comparisons += same.size
        if not same.all():
            first = np.argmin(same)
            one, other = compiled.flat[first], interpreted.flat[first]
            text = f"{what} {where} is {one:.12g} when compiled and {other:.12g} when interpreted."
            self.part(part).problems.setdefault(what, text)

    def in_law(
        self,
        part: str,
        where: str,
        compiled: Mapping[str, np.ndarray],
        interpreted: Mapping[str, np.ndarray],
        precision: float,
        *,
        groups: int = 1,
        pooled: bool = False,
    ) -> None:
        """Compare each quantity's level and spread, and how it varies with its neighbours.

        The particles are `groups` equal runs, each from one state. `pooled` also adds to tests over all
        such calls, which must then be independent of each other.
        """
        scores = {}
        for name in compiled:
            both = np.stack([compiled[name], interpreted[name]]).reshape(2, groups, -1)
            self.part(part).comparisons += both[0].size
            if (score := _standardised(both, precision)) is not None:
                scores[name] = score
                with np.errstate(all="ignore"):
                    one, other = (
                        side[np.isfinite(side)] if np.isfinite(side).any() else side for side in both
                    )
                    self._examples[part, name, where] = (
                        f" (compiled: mean {one.mean():.6g}, sd {one.std():.4g};"
                        f" interpreted: mean {other.mean():.6g}, sd {other.std():.4g})"
                    )
        features = {(name, "level"): score for name, score in scores.items()}
        features |= {(name, "spread"): np.abs(score) for name, score in scores.items()}
        names = list(scores)
        for k, name in enumerate(names):
            for partner in names[k + 1 : k + 1 + _CORRELATED_NEIGHBOURS]:
                features[f"{name} and {partner}", "correlation"] = scores[name] * scores[partner]
        for (name, feature), sides in features.items():
            for place in (where, "over all the intervals")[: 1 + pooled]:
                self._contrasts.setdefault((part, name, feature, place), _Contrast()).add(sides[0] - sides[1])

    def against_law(
        self,
        part: str,
        what: str,
        where: str,
        drawn: np.ndarray,
        law: Law,
        whole: bool,
        rng: np.random.Generator,
    ) -> None:
        """Draws become standard normal through their own distribution function, if it is really theirs."""
        from scipy.special import ndtri

        gap = np.maximum(1e-13 * np.abs(drawn), 1e-300)
        with np.errstate(all="ignore"):
            low, high = law.cdf(drawn - (1 if whole else gap)), law.cdf(drawn + (0 if whole else gap))
            impossible = ~np.isfinite(low + high) | (whole & (drawn % 1 != 0))
        self.part(part).comparisons += len(drawn)
        if impossible.any():
            self.part(part).problems.setdefault(
                what, f"{what} {where} was drawn as {drawn[impossible][0]:.12g}."
            )
            return
        uniform = np.clip(low + rng.random(len(drawn)) * (high - low), 1e-16, 1 - 1e-16)
        self._scores.setdefault((part, what, where), []).append(ndtri(uniform))

    def conclude(self) -> float:
        """Judge the tests together, by Bonferroni's bound. Gives the p-value below which one fails."""
        tests = [
            (
                contrast.p,
                part,
                name,
                f"The {feature} of {name} {where} differs" + self._examples.get((part, name, where), ""),
            )
            for (part, name, feature, where), contrast in self._contrasts.items()
        ]
        for (part, what, where), scores in self._scores.items():
            tests += [
                (
                    p,
                    part,
                    what,
                    f"The draws of {what} {where} do not follow its density: their {feature} differs",
                )
                for feature, p in _normality(np.concatenate(scores)).items()
            ]
        threshold = FALSE_ALARMS / max(len(tests), 1)
        # A joint or pooled test is quoted only if no plainer one failed, and the earliest failure leads.
        for p, name, what, text in sorted(tests, key=lambda test: "(compiled" not in test[3]):
            found = self.parts[name]
            found.tests, found.least_p = found.tests + 1, min(found.least_p, p)
            if p < threshold:
                found.problems.setdefault(what, f"{text}; p < {max(p, 1e-300):.1g}.")
        return threshold


def _standardised(both: np.ndarray, precision: float) -> np.ndarray | None:
    """Centred, scaled and with the tails drawn in, treating the sides alike. None if the sides are equal."""
    finite = np.isfinite(both)
    if np.array_equal(both[0], both[1], equal_nan=True):
        return None
    middles = [
        np.median(group[kept]) if kept.any() else 0
        for group, kept in zip(both.swapaxes(0, 1), finite.swapaxes(0, 1), strict=True)
    ]

    def mean(values: Array) -> Array:
        return (
            np.abs(values).sum(axis=(0, 2), where=finite)[:, None]
            / np.maximum(finite.sum(axis=(0, 2)), 1)[:, None]
        )

    with np.errstate(all="ignore"):
        offsets = both - np.array(middles)[:, None]
        # Scaling would blow up the rounding of a constant, which shows where the other side is missing.
        offsets = np.where(np.abs(offsets) <= _ROUNDING * np.abs(middles)[:, None], 0.0, offsets)
        scores = np.arcsinh(np.nan_to_num(offsets / mean(offsets), posinf=0, neginf=0))
        close = np.abs(both[0] - both[1]) <= precision * (np.abs(both).max(axis=0) + mean(both) + 1e-2)
    scores = np.where(close, scores.mean(axis=0), scores)
    return scores if (scores[0] != scores[1]).any() else None


def _normality(scores: np.ndarray) -> dict[str, float]:
    """Exact p-values, or bounds on them, for independent standard normal scores."""
    from scipy.special import chdtr, chdtrc, ndtr

    count, squares = len(scores), float(np.square(scores).sum())
    below = ndtr(np.sort(scores))
    distance = np.max(np.abs(below - (np.arange(count) + 0.5) / count)) + 0.5 / count
    found = {
        "level": 2 * ndtr(-abs(scores.sum()) / math.sqrt(count)),
        "spread": 2 * min(chdtr(count, squares), chdtrc(count, squares)),
        "shape": 2 * math.exp(-2 * count * distance**2),  # Dvoretzky, Kiefer and Wolfowitz
        "tail": 2 * count * ndtr(-np.abs(scores).max()),
    }
    return {feature: min(float(p), 1.0) for feature, p in found.items()}

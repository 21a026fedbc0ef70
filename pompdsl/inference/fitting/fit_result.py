"""The result of `fit`, and its verdict in words."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from pompdsl.export.tables import brief, listing
from pompdsl.inference.core.result import frame_of
from pompdsl.inference.fitting.point_estimate import PointEstimate, Traces
from pompdsl.inference.fitting.search import Search

if TYPE_CHECKING:
    import pandas as pd

_REMEDIES = {
    "limit": "It reached its limit on work. Use more --effort, with --params to go on from this estimate.",
    "noise": "The filter is too noisy for its limit on work. Use more --effort, or give the observations more "
    "dispersion: `diagnose` names those that the filter finds hard.",
    "shape": "The likelihood is far from quadratic here, as on a sharp ridge or at a step. Fit again from this "
    "estimate with --params, use more --starts, or hold a poorly known parameter with --fix.",
    "wall": "The data become impossible right beside the estimate. Give the parameter that causes this a "
    "domain that ends there, or give the observations a `tolerance`.",
    "peak": "It could not tell which of two peaks is the higher. Use more --effort.",
    "size": "Coupled units have too many parameters for what is left to be measured, so this is where the "
    "searches ended. Use more --iterations, or hold some with --fix.",
    "starts": "Only one search found this peak, so there may be a higher one. Use more starts.",
    "interrupted": "It was interrupted, and is unfinished: this is the best point so far. With --store, the same "
    "command goes on from here.",
    "impossible": "No search found parameters at which the data are possible. `pfilter` names the observation "
    "that fails; a wider `search` box or an overdispersed observation may help.",
}


class Peak(TypedDict):
    below: float  # log units under the estimate
    params: dict[str, float]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(PointEstimate):
    """`shortfall` is the log likelihood thought to be left, or None if that is unknown.

    `converged` says that it was measured and is within `tolerance`; if not, `stopped` says why. `ridges` has
    groups of parameters that the data cannot tell apart, `edges` maps a parameter to the end of its domain at
    which it lies, and `peaks` has the other maxima found. `work` is in particle-steps.
    `agreeing` of the `starts` searches ended as high as the best did, before it was finished.
    """

    starts: int
    agreeing: int
    shortfall: float | None
    tolerance: float
    stopped: str | None
    ridges: tuple[tuple[str, ...], ...]
    edges: dict[str, float]
    peaks: tuple[Peak, ...]
    work: int
    _histories: list[Search]
    _refined: frozenset[int]
    _best: int
    _spread: float  # the variance of one filter at the estimate, times its particles

    @property
    def converged(self) -> bool:
        return self.stopped is None

    @property
    def finished(self) -> bool:
        """False if it was interrupted."""
        return self.stopped != "interrupted"

    def to_frame(self) -> pd.DataFrame:
        """One row for each search, best first. The first row is the estimate, with the reported likelihood."""
        histories = self._histories
        order = sorted(range(len(histories)), key=lambda k: (k != self._best, -histories[k].end.loglik))
        searches = [histories[k] for k in order]
        ends = {
            name: np.array([search.end.values[name] for search in searches]) for name in searches[0].start
        }
        scores = [
            ("search", [k + 1 for k in order]),
            ("loglik", [search.end.loglik for search in searches]),
            ("se", np.array([search.end.se for search in searches], float)),
            ("refined", [k in self._refined for k in order]),
        ]
        beginnings = [
            (f"start_{name}", [search.start[name] for search in searches]) for name in self.estimated
        ]
        named = (
            self._system.parameters_of(ends)
            | self._system.derived_of(ends)
            | {name: ends[name] for name in self.constants}
        )
        return frame_of(scores, named, beginnings)

    def _searches(self) -> tuple[list[Traces], list[np.ndarray], int]:
        return [s.traces for s in self._histories], [s.trace_loglik for s in self._histories], self._best

    @property
    def _height(self) -> str:
        if self.finished or self.reliable:
            return super()._height
        return f"{self.loglik:.1f} (rough: the filters that chose this point may have been lucky)"

    @property
    def _verdict(self) -> str:
        state = "Converged" if self.converged else "Not converged" if self.finished else "Unfinished"
        if self.shortfall is None:
            return f"{state}: what is left to gain is unknown"
        left = "under 0.01" if self.shortfall < 0.01 else f"about {self.shortfall:.2g}"
        return f"{state}: {left} is left to gain" + " on this peak" * (self.stopped == "starts")

    def _describe(self) -> str:
        method = "an optimiser" if self.model.is_deterministic else "IF2 and Newton steps"
        return "\n".join(
            [
                f"Fit of {self.model.name} by {method}, seed {self.seed}",
                f"Log likelihood: {self._height}    AIC: {self.aic:.2f}",
                "",
                self._estimates_table(),
                "",
                f"{self._verdict} (tolerance {self.tolerance:g}).",
            ]
        )

    def _fields(self) -> dict[str, Any]:
        keys = "starts agreeing converged shortfall tolerance finished stopped ridges edges peaks work"
        return super()._fields() | {key: getattr(self, key) for key in keys.split()}

    @property
    def _most_left(self) -> float:
        """How much higher the maximum may well be. An estimate that did not settle is a rough one."""
        if self.shortfall is None:
            return math.inf
        return self.shortfall if self.stopped in (None, "starts") else 2 * self.shortfall + 0.5

    def _findings(self) -> list[str]:
        """As warnings."""
        found = []
        if self.stopped:
            found.append(
                "The fit has not converged. " * (self.stopped != "impossible") + _REMEDIES[self.stopped]
            )
        for names in self.ridges:
            quoted = listing((f"`{name}`" for name in names), 8)
            found.append(
                f"The likelihood has a ridge along {quoted}: they can change a long way together with little "
                "loss, so these data do not determine them separately. Hold one with --fix, or use `profile`."
                if len(names) > 1
                else f"The likelihood is flat along {quoted}, a ridge on which its estimate means little. "
                "Hold it with --fix."
            )
        found += [
            f"`{name}` is at the edge of its domain: the likelihood is as high towards {brief(end)}. "
            "Use `profile` for its interval."
            for name, end in self.edges.items()
        ]
        for peak in self.peaks:
            height = f"about {peak['below']:.1f} lower" if peak["below"] >= 0.1 else "about as high"
            place = self._differences(peak["params"])
            found.append(f"There is a second peak (or the far part of a curved ridge), {height}, at {place}.")
        return found

    def _differences(self, other: dict[str, float]) -> str:
        def apart(name: str) -> float:
            return abs(other[name] - self.params[name]) / (math.hypot(other[name], self.params[name]) or 1)

        chosen = sorted(self.estimated, key=apart)[-6:]
        return ", ".join(f"{name} = {brief(other[name])}" for name in self.estimated if name in chosen)

"""A report's table of estimates and intervals."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pompdsl.export.tables import brief
from pompdsl.inference.intervals.profile import ProfileResult
from pompdsl.model.panel import Panel
from pompdsl.model.system import System


@dataclass(frozen=True)
class Row:
    """`kind` is "estimated", "fixed", "derived" or "constant"."""

    name: str
    kind: str
    estimate: float
    profile: ProfileResult | None

    @property
    def interval(self) -> str:
        """In words, or empty if there is no profile."""
        if self.profile is None:
            return ""
        found, words = self.profile, []
        ends = zip(
            (found.lower, found.upper),
            (found.lower_at_bound, found.upper_at_bound),
            found.domain,
            strict=True,
        )
        for end, at_bound, bound in ends:
            words.append(f"{brief(bound)} (its bound)" if at_bound else "open" if end is None else brief(end))
        return " to ".join(words)

    def to_dict(self) -> dict[str, Any]:
        ends = {key: getattr(self.profile, key, None) for key in ("lower", "upper", "level")}
        return {"name": self.name, "kind": self.kind, "estimate": self.estimate} | ends


def estimate_rows(
    system: System | Panel,
    values: dict[str, float],
    estimated: Collection[str],
    profiles: Mapping[str, ProfileResult],
) -> list[Row]:
    """The parameters, the derived quantities, and whatever else has a profile."""
    known = {
        name: ("estimated" if name in estimated else "fixed", values[name]) for name in system.parameter_names
    }
    known |= {name: ("derived", value) for name, value in system.derived_of(values).items()}
    for name, found in profiles.items():
        known.setdefault(name, ("constant", values[name]) if name in values else ("derived", found.mle))
    return [Row(name, kind, value, profiles.get(name)) for name, (kind, value) in known.items()]

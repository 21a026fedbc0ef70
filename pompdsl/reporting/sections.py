"""The parts of a report that come after the fit. Each is one method, run at the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from pompdsl.errors import UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.bayes.abc import abc
from pompdsl.inference.core.result import Result
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.criticism.diagnose import diagnose
from pompdsl.inference.criticism.probe import probe
from pompdsl.inference.filtering.hidden_paths import hidden_names, path_names
from pompdsl.inference.prediction.backtest import backtest
from pompdsl.inference.prediction.scenarios import scenarios
from pompdsl.inference.prediction.smooth import smooth
from pompdsl.model.model import Model, behind
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import System

_PATHS, _FEWEST_PATHS, _MOST_VALUES = 500, 50, 2e7
_HORIZON, _PARTICLES, _FILTERS = 4, 10_000, 4


def affordable_paths(subject: System | Panel) -> int:
    """Fewer for long data or many units, so that they fit in memory."""
    cells = len(path_names(subject)) * sum(len(data.times) for data in datasets_of(subject))
    return int(np.clip(_MOST_VALUES / cells, _FEWEST_PATHS, _PATHS))


@dataclass(frozen=True)
class Setting:
    """`model` has the estimates. `particles` is None unless the user chose it."""

    model: Model
    fixed: Fixed
    particles: int | None
    effort: float
    level: float
    horizon: int | None
    until: float | str | date | None
    block_size: int | None

    @property
    def smoothing(self) -> dict[str, Any]:
        own = {key: getattr(self, key) for key in ("particles", "effort", "block_size")}
        return own | {"paths": affordable_paths(behind(self.model))}


def _times_seen(subject: System | Panel) -> int:
    """In the longest series."""
    return max(
        int((~np.isnan([*data.observations.values()])).any(axis=0).sum()) for data in datasets_of(subject)
    )


def _has_a_path(subject: System | Panel) -> bool:
    return bool(set(hidden_names(subject)) - {let.name for let in subject.resolved.derived})


def _backtest(at: Setting, **shared: Any) -> Result:
    horizon = at.horizon or int(np.clip(_times_seen(behind(at.model)) // 4, 1, _HORIZON))
    return backtest(at.model, horizon, particles=at.particles, block_size=at.block_size, **shared)


def _residuals(at: Setting, **shared: Any) -> Result:
    """The report's own filters are more, and have had their say on the standard error."""
    found = diagnose(at.model, at.particles or _PARTICLES, _FILTERS, **shared)
    return replace(found, warnings=tuple(text for text in found.warnings if "standard error" not in text))


@dataclass(frozen=True)
class Section:
    """`make` takes a Setting, and `draws` and the run's options. With `has_text`, the page prints the result too."""

    title: str
    topic: str  # of its warnings
    caption: str
    make: Callable[..., Result]
    applies: Callable[[System | Panel], bool]
    has_text: bool = True


SECTIONS = {
    "smooth": Section(
        "Hidden paths",
        "The hidden paths",
        "What happened, given all the data: the median and bands that hold 50% and 95% of the paths.",
        lambda at, **shared: smooth(at.model, **at.smoothing, **shared),
        _has_a_path,
        has_text=False,
    ),
    "scenarios": Section(
        "Scenarios",
        "The scenarios",
        "What would have happened otherwise. Every scenario is simulated from the dashed line on.",
        lambda at, **shared: scenarios(at.model, at.until, level=at.level, **at.smoothing, **shared),
        lambda subject: bool(subject.resolved.scenarios),
    ),
    "backtest": Section(
        "Backtest",
        "The backtest",
        "Forecasts from past times against what came, beside a baseline that repeats the last value.",
        _backtest,
        lambda subject: _times_seen(subject) > 1,
    ),
    "diagnose": Section(
        "Residuals",
        "The residuals",
        "A residual says where an observation fell in its forecast from the data before it. Under the right model "
        "they are uniform and independent.",
        _residuals,
        lambda _: True,
    ),
    "probe": Section(
        "Probes",
        "The probes",
        "Summaries of the data, among those of simulations. One that lies far out is a feature that the model misses.",
        lambda at, **shared: probe(at.model, **shared),
        lambda subject: _times_seen(subject) > 1,
    ),
    "abc": Section(
        "Approximate posterior",
        "The approximate posterior",
        "The parameters whose simulations have probes nearest to the data's, under the priors.",
        lambda at, draws, **run: abc(at.model, fixed=at.fixed, particles=at.particles, **run),
        lambda _: False,  # it is another estimate, so it is made only when named
    ),
}


def wanted_sections(subject: System | Panel, sections: bool | str | Iterable[str]) -> list[str]:
    """True gives those that the model allows."""
    if isinstance(sections, bool):
        return [name for name, section in SECTIONS.items() if sections and section.applies(subject)]
    names = list(sections) if isinstance(sections, Iterable) and not isinstance(sections, str) else [sections]
    for name in (name for name in names if name not in list(SECTIONS)):
        raise UsageError(f"A report has no section {name!r}. It has {listing(SECTIONS, 12)}.")
    return [name for name in SECTIONS if name in names]

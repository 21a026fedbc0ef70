"""Probes: numbers that sum up the observed series, and are worked out alike for data and simulations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import sympy

from pompdsl.language.diagnostics import Span


@dataclass(frozen=True)
class Probe:
    """Its value uses observations and `t` only within a `Summary`."""

    name: str
    value: sympy.Expr
    span: Span


class Summary(sympy.Function):
    """One number from whole series. Its arguments are the series, and then plain numbers.

    One that has `several` results takes first among those numbers which result it is, from 0.
    """

    word: ClassVar[str]
    series: ClassVar[int]
    settings: ClassVar[tuple[str, ...]]
    several: ClassVar[bool]

    @classmethod
    def signature(cls) -> tuple[str, ...]:
        return ("x", "y")[: cls.series] + cls.settings


def _summary(word: str, *settings: str, series: int = 1, several: bool = False) -> type[Summary]:
    members = {
        "word": word,
        "series": series,
        "settings": settings,
        "several": several,
        "__module__": __name__,
    }
    return type(Summary)(f"Summary_{word}", (Summary,), members)  # type: ignore[misc]


MARGINAL_POWERS = 3
_PLAIN = "mean variance sd median sum min max peak_time zeros growth"
SUMMARIES = {
    kind.word: kind
    for kind in (
        *map(_summary, _PLAIN.split()),
        _summary("quantile", "level"),
        _summary("acf", "lag"),
        _summary("ccf", "lag", series=2),
        _summary("spectrum", "period"),
        _summary("autoregression", "lags", "powers", several=True),
        _summary("marginal", several=True),
    )
}

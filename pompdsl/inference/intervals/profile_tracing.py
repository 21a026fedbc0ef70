"""From a first point to a curve: by root finding where the likelihood is exact, else by smoothing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pompdsl.inference.intervals.local_regression import FEWEST_VALUES
from pompdsl.inference.intervals.mcap import SPAN
from pompdsl.inference.intervals.profile_curve import Curve, adjusted_curve, wilks_cutoff
from pompdsl.inference.intervals.profile_points import Points
from pompdsl.inference.intervals.profile_range import Edge, Range

_MARGIN = 1.3  # how far beyond the cutoff the range should reach
_MOST_ROUNDS = 4
_FEWEST_SMOOTHED = 10
_PLATEAU = 3.0  # how many times the width of its one slope is shown of a profile that levels off
_PRECISION = 1e-6  # of the range


@dataclass(frozen=True)
class Traced:
    """`values` are the points to report. Each edge says why the curve stops on that side."""

    curve: Curve
    values: list[float]
    edges: tuple[Edge, Edge]
    at_bound: tuple[bool, bool]


def trace(
    points: Points, centre: float, level: float, given: tuple[float, float] | None, count: int
) -> Traced:
    extent = Range(points, centre, wilks_cutoff(level) + _MARGIN, given)
    if given:
        extent.walk(centre, count)
    else:
        points.visit([centre], "Profiling")
    asked = sorted(points.found) if given else []
    if points.quantity.searched.is_deterministic:
        return _trace_exactly(points, extent, level, asked, count)
    return _trace_smoothly(
        points, extent, level, asked, max(count // 2 if given else count, _FEWEST_SMOOTHED)
    )


def _at_bound(extent: Range, edges: tuple[Edge, Edge]) -> tuple[bool, bool]:
    lower, upper = (edges[side].value == extent.limits[side] and extent.at_bound(side) for side in (0, 1))
    return lower, upper


def _joined(points: Points, level: float) -> Curve:
    values = np.array(sorted(points.found))
    return Curve(values, np.array([points.found[value].loglik for value in values]), wilks_cutoff(level))


def _trace_exactly(points: Points, extent: Range, level: float, asked: list[float], count: int) -> Traced:
    shown, edges = asked, None
    for _ in range(_MOST_ROUNDS):
        points.finish(asked)
        before, edges = edges, extent.edges()
        if edges == before:
            break
        if not asked:
            shown = extent.fill(edges[0].value, edges[1].value, count, _at_bound(extent, edges))
        points.finish(shown)
    assert edges
    _find_top(points)
    for side in (0, 1):
        _find_end(points, level, side)
    return Traced(replace(_joined(points, level), se_mc=0.0), shown, edges, _at_bound(extent, edges))


def _loglik_at(points: Points, place: float) -> float:
    value = points.snapped(points.axis.back(place))
    if value not in points.found:
        points.visit([value], "Finding the ends")
        points.finish([value] if points.finishing_helps else [])
    return max(points.found[value].loglik, -1e12)


def _find_top(points: Points) -> None:
    from scipy.optimize import minimize_scalar

    values, heights = points.heights()
    top, places = int(heights.argmax()), points.axis.forward(values)
    if 0 < top < len(values) - 1 and heights[top] > max(heights[top - 1], heights[top + 1]) + 1e-7:
        origin, width = places[top - 1], places[top + 1] - places[top - 1]
        minimize_scalar(
            lambda share: -_loglik_at(points, origin + share * width),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-4, "maxiter": 25},
        )


def _find_end(points: Points, level: float, side: int) -> None:
    """Add points until two that straddle the cutoff are very close."""
    from scipy.optimize import brentq

    (values, heights), cutoff = points.heights(), wilks_cutoff(level)
    top, places = heights.max(), points.axis.forward(values)
    inner = int(np.flatnonzero(heights >= top - cutoff)[-side])
    outer = inner + 2 * side - 1
    if 0 <= outer < len(values):
        known = {places[k]: heights[k] for k in (inner, outer)}

        def excess(place: float) -> float:
            loglik = known[place] if place in known else _loglik_at(points, place)
            return math.sqrt(min(max(top - loglik, 0.0), 100 * cutoff)) - math.sqrt(cutoff)

        tolerance = 10 * _PRECISION * abs(places[outer] - places[inner])
        if excess(places[inner]) < 0 < excess(places[outer]):
            brentq(excess, places[inner], places[outer], xtol=tolerance, maxiter=40, disp=False)


def _window(points: Points, edges: tuple[Edge, Edge], at_bound: tuple[bool, bool]) -> list[float]:
    """A plateau that runs on to infinity is cut short, or the smooth would blur the slope up to it."""
    window, scale = [edge.value for edge in edges], points.quantity.scale
    for side, sign in enumerate((-1, 1)):
        if edges[side].kind == "limit" and edges[1 - side].kind != "limit" and not at_bound[side]:
            values, heights = (column[::sign] for column in points.heights())
            foot, shoulder = (
                scale.forward(window[1 - side]),
                scale.forward(values[heights > heights.max() - 0.5][0]),
            )
            if shoulder != foot:
                window[side] = float(
                    np.clip(scale.back(foot + _PLATEAU * (shoulder - foot)), window[0], window[1])
                )
    return window


def _trace_smoothly(points: Points, extent: Range, level: float, asked: list[float], count: int) -> Traced:
    for _ in range(_MOST_ROUNDS):
        edges = extent.edges()
        at_bound = _at_bound(extent, edges)
        low, high = _window(points, edges, at_bound)
        shown = extent.fill(low, high, count, at_bound) if low < high else [low]
        points.finish(sorted({*shown, *asked}))
        values = np.array([value for value in shown if math.isfinite(points.found[value].loglik)])
        if len(values) < FEWEST_VALUES:
            edges = extent.edges()
            return Traced(_joined(points, level), sorted(points.found), edges, _at_bound(extent, edges))
        logliks = np.array([points.found[value].loglik for value in values])
        curve = adjusted_curve(values, logliks, level, SPAN, points.axis, confined=True)
        short = [
            side
            for side in (0, 1)
            if edges[side].kind == "fallen" and curve.top - curve.heights[-side] < curve.cutoff + _MARGIN / 4
        ]
        for side in short:
            extent.depths[side] = (
                max(extent.depths[side], min(curve.cutoff, 4 * extent.depths[side])) + _MARGIN
            )
        inside = np.interp(values, curve.values, curve.heights) >= curve.top - curve.cutoff
        if not short and inside.sum() >= count // 3:
            break
    return Traced(curve, sorted({*shown, *asked}), edges, at_bound)

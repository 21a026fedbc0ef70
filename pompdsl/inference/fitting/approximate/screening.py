"""Which probes are fit for use, and the normal distribution that their simulated values are given."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pompdsl.errors import PompError, UsageError
from pompdsl.export.tables import listing
from pompdsl.inference.fitting.approximate.simulator import Simulator
from pompdsl.language.diagnostics import ModelError, error

_NOTHING_NEW = 1e-8  # of a probe's variance, left once the earlier probes are known
FEWEST_FOR_A_PROBE = 3  # simulations


def complete(table: np.ndarray) -> np.ndarray:
    """The data sets whose probes are all finite."""
    return table if np.isfinite(table).all() else table[np.isfinite(table).all(axis=1)]


def require_enough(simulations: int, probes: int) -> None:
    if simulations < (needed := FEWEST_FOR_A_PROBE * (probes + 1)):
        raise UsageError(
            f"{simulations:,} simulations are too few for the covariance of {probes:,} probes. "
            f"Use at least {needed:,}, or fewer probes."
        )


def _flaws(simulator: Simulator, tables: Sequence[np.ndarray], fault: str) -> dict[str, tuple[str, str]]:
    flaws, lived = {}, np.isfinite(np.concatenate(tables)).any(axis=1)
    if not lived.any() and (fault or simulator.system.resolved.rejections):
        cause = fault or "they all met `reject`"
        raise PompError(f"No simulation lasted until the last observation ({cause}). Try other parameters.")
    for k, name in enumerate(simulator.probes):
        columns = [table[np.isfinite(table[:, k]), k] for table in tables]
        hint = "Look for the logarithm of 0, a division by 0, or a lag that is longer than the series."
        if not np.isfinite(simulator.observed[k]):
            flaws[name] = f"is {simulator.observed[k]} for the data", hint
        elif sum(map(len, columns)) <= lived.sum() / 2:
            flaws[name] = "is not a finite number in most simulations", hint
        elif not any(len(each) and np.ptp(each) > 1e-12 * np.abs(each).max() for each in columns):
            said = f"is constant: it is {np.concatenate(columns)[0]:g} in every simulation"
            if len(tables) > 1:
                said = "is constant: no two simulations at the same parameters differ in it"
            flaws[name] = said, "It has no spread to weigh the data by. Remove it, or change what it sums up."
    return flaws


def usable(
    simulator: Simulator, tables: Sequence[np.ndarray], fault: str, *, by_rank: bool = False
) -> tuple[list[int], list[int]]:
    """The places of the probes that vary, and of those among them that do not follow from earlier ones.

    Each table has the simulations at one point. A flaw in one of the user's own probes is an error. Go `by_rank`
    where a few values may be so wild that all the probes would seem to be one.
    """
    flaws, model = _flaws(simulator, tables, fault), simulator.system.resolved
    if problems := [
        error(
            "bad-probe", probe.span, f"the probe `{probe.name}` {flaws[probe.name][0]}", flaws[probe.name][1]
        )
        for probe in model.probes
        if probe.name in flaws
    ]:
        raise ModelError(model.source, problems)
    varying = [k for k, name in enumerate(simulator.probes) if name not in flaws]
    groups = [each for table in tables if len(each := complete(table[:, varying])) > 1]
    if not varying or not groups:
        raise PompError(
            "No probe varies between the simulations: the series is too short, or nothing happens."
        )
    groups = [each.argsort(axis=0, kind="stable").argsort(axis=0) for each in groups] if by_rank else groups
    scaled = np.concatenate([each - each.mean(axis=0) for each in groups])
    scaled /= np.maximum(np.sqrt((scaled**2).sum(axis=0)), 1e-300)
    left, independent = scaled.T @ scaled, []
    for k, place in enumerate(varying):
        if left[k, k] > _NOTHING_NEW:
            independent.append(place)
            left = left - np.outer(left[k], left[k]) / left[k, k]
    return varying, independent


def covariance_of(table: np.ndarray, grains: np.ndarray) -> np.ndarray:
    centred = table - table.mean(axis=0)
    return centred.T @ centred / (len(table) - 1) + np.diag(grains)


def distances(covariance: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, float]:
    """The squared Mahalanobis length of each row, and the log determinant. Infinite if a probe has no spread."""
    scales = np.sqrt(covariance.diagonal())
    if not (np.isfinite(covariance).all() and scales.all()):
        return np.full(gaps.shape[:-1], np.inf), math.inf
    root = np.linalg.cholesky(covariance / scales / scales[:, None] + 1e-10 * np.eye(len(scales)))
    whitened = gaps @ (np.linalg.inv(root) / scales).T
    return np.einsum("...k,...k", whitened, whitened), 2 * float(np.log(root.diagonal() * scales).sum())


def synthetic_loglik(table: np.ndarray, observed: np.ndarray, grains: np.ndarray) -> float:
    """Wood (2010). As in the likelihood, a simulation that was lost counts as one that missed the data."""
    if len(kept := complete(table)) < FEWEST_FOR_A_PROBE * len(observed):
        return -math.inf
    with np.errstate(all="ignore"):
        distance, log_determinant = distances(covariance_of(kept, grains), observed - kept.mean(axis=0))
    normal = -0.5 * (float(distance) + log_determinant + len(observed) * math.log(2 * math.pi))
    return normal + math.log(len(kept) / len(table))


def joint_p(table: np.ndarray, observed: np.ndarray, grains: np.ndarray) -> float:
    """The data's rank by distance from the middle. They count as one more simulation, so the test is exact."""
    pooled = np.vstack([observed, complete(table)])
    far = distances(covariance_of(pooled, grains), pooled - pooled.mean(axis=0))[0]
    return float(np.mean(far >= far[0]))


def redundant_warning(simulator: Simulator, independent: Sequence[int]) -> list[str]:
    """Only the user's own probes are missed."""
    own = simulator.system.resolved.probes
    names = [f"`{probe.name}`" for k, probe in enumerate(own) if k not in independent]
    return [f"These probes follow from earlier ones, and are given no weight: {listing(names)}."] * bool(
        names
    )

"""The curvature of the log likelihood at its top: by differences if it is exact, else by regression."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pompdsl.errors import PompError
from pompdsl.inference.fitting.finishing.newton import Surface, axis_steps

_EXACT_DROP = 0.01  # of a difference step: far above the ODE solver's error, and well within one sd
_SINGULAR = 2e-5  # an eigenvalue, of a Hessian scaled to a unit diagonal
_NOISY_DROPS = (0.4, 2.5)  # the least and the most that the regression's points lie below the top
_DROP_PER_NOISE = 4.0
_PILOTS = 3
_RESAMPLES = 200


@dataclass(frozen=True)
class Curvature:
    """Along each column of `directions` the log likelihood falls as `strengths` s²/2, if that one is `firm`.

    `loading` is the share of a quantity's variation along the other directions that leaves it undetermined.
    `variants` are covariances that the Monte Carlo noise could as well have given. `misfit` is the relative
    disagreement between two step sizes, or the regression's residual sd over the noise.
    """

    centre: np.ndarray
    loglik: float
    directions: np.ndarray
    strengths: np.ndarray
    firm: np.ndarray
    loading: float
    misfit: float
    variants: tuple[np.ndarray, ...] = ()

    @property
    def covariance(self) -> np.ndarray:
        directions = self.directions[:, self.firm]
        return (directions / self.strengths[self.firm]) @ directions.T


def _differences(surface: Surface, centre: np.ndarray, top: float, moves: np.ndarray) -> np.ndarray:
    """The negative Hessian in units of the moves."""
    first, second = np.triu_indices(len(moves), 1)
    offsets = np.vstack([moves, moves[first] + moves[second]])
    bends = 2 * top - surface(centre + np.vstack([offsets, -offsets])).reshape(2, -1).sum(axis=0)
    own = bends[: len(moves)]
    information = np.diag(own)
    information[first, second] = information[second, first] = (
        bends[len(moves) :] - own[first] - own[second]
    ) / 2
    return information


def by_differences(surface: Surface, centre: np.ndarray, axes: np.ndarray, longest: np.ndarray) -> Curvature:
    """Central differences at two step sizes, with Richardson's extrapolation."""
    top = float(surface(centre[None])[0])
    moves = axes * axis_steps(surface, centre, top, axes, longest, _EXACT_DROP)[:, None]
    with np.errstate(invalid="ignore"):
        coarse, fine = (_differences(surface, centre, top, moves / k) * k**2 for k in (1, 2))
        information = (4 * fine - coarse) / 3
    if not np.isfinite(information).all():
        raise PompError(
            "The data become impossible right beside the estimate, so the likelihood has no curvature there. "
            "Use `profile`."
        )
    sizes = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-7))
    scaled = np.outer(sizes, sizes)
    strengths, vectors = np.linalg.eigh(information / scaled)
    firm = strengths > _SINGULAR
    disagreement = np.abs(np.diag(vectors.T @ ((fine - coarse) / scaled) @ vectors)[firm] / strengths[firm])
    directions = (moves / sizes[:, None]).T @ vectors
    return Curvature(centre, top, directions, strengths, firm, 0.01, float(disagreement.max(initial=0)))


def term_count(size: int) -> int:
    """Of a quadratic in this many variables."""
    return (size + 1) * (size + 2) // 2


def sphere_design(size: int, count: int, random: np.random.Generator) -> np.ndarray:
    """The centre, repeated, and points on the unit sphere in opposite pairs, which cancel cubic terms."""
    frames = math.ceil(0.4 * count / size)
    rays = np.vstack([np.linalg.qr(random.standard_normal((size, size)))[0] for _ in range(frames)])
    return np.vstack([np.zeros((max(count // 5, 3), size)), rays, -rays])


@dataclass(frozen=True)
class Regression:
    """top + slope x - x' information x / 2. `resampled` has draws from the information's distribution."""

    top: float
    slope: np.ndarray
    information: np.ndarray
    resampled: np.ndarray
    noise: float
    residual: float


def regression(x: np.ndarray, y: np.ndarray, random: np.random.Generator) -> Regression | None:
    """None if too many points are impossible."""
    size, (first, second), possible = x.shape[1], np.triu_indices(x.shape[1]), np.isfinite(y)
    x, y = x[possible], y[possible]
    central = ~x.any(axis=1)
    if possible.mean() < 0.9 or central.sum() < 2 or len(y) <= term_count(size) + 2:
        return None
    design = np.column_stack(
        [np.ones(len(x)), x, -x[:, first] * x[:, second] / np.where(first == second, 2, 1)]
    )
    solver = np.linalg.pinv(design)
    coefficients = solver @ (y - y.max())
    residuals = (y - y.max() - design @ coefficients) * math.sqrt(len(y) / (len(y) - design.shape[1]))
    # Each point keeps its own residual, since a filter is noisier where the likelihood is lower.
    others = coefficients + (residuals * random.standard_normal((_RESAMPLES, len(y)))) @ solver.T
    matrices = np.zeros((_RESAMPLES + 1, size, size))
    matrices[:, first, second] = matrices[:, second, first] = np.vstack([coefficients, others])[:, 1 + size :]
    noise, residual = float(y[central].std(ddof=1)), float(np.sqrt(np.mean(residuals**2)))
    return Regression(
        coefficients[0] + y.max(), coefficients[1 : 1 + size], matrices[0], matrices[1:], noise, residual
    )


def drop_for(noise: float) -> float:
    """How far below the top a regression's points should lie."""
    return float(np.clip(_DROP_PER_NOISE * noise, *_NOISY_DROPS))


def by_regression(
    surface: Surface,
    centre: np.ndarray,
    axes: np.ndarray,
    longest: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> Curvature:
    """A quadratic through `count` noisy points. Pilots move it to the top, and shape it to the contours."""
    repeats = surface(np.tile(centre, (6, 1)))
    if not np.isfinite(repeats).all():
        raise PompError("Some filters fail at the estimate, so its curvature is unknown. Use more particles.")
    noise, size = float(repeats.std(ddof=1)), len(axes)

    steps = axis_steps(surface, centre, float(repeats.mean()), axes, longest, 2 * drop_for(noise))
    basis, reach = (axes * steps[:, None]).T, np.linalg.pinv((axes * longest[:, None]).T)
    for attempt in range(_PILOTS + 6):
        last = attempt >= _PILOTS
        x = sphere_design(size, count if last else max(count // 4, 3 * term_count(size)), random)
        found = regression(x, surface(centre + x @ basis.T), random)
        if found is None:
            basis = basis / 2
            continue
        strengths, vectors = np.linalg.eigh(found.information)
        if last:
            return conclusion(found, centre, basis)
        noise, usable = found.noise, np.maximum(strengths, drop_for(noise) / 3)
        move = vectors @ (vectors.T @ found.slope / usable)
        centre = centre + basis @ move / max(1.0, float(np.linalg.norm(move)))
        basis = basis @ vectors * np.sqrt(2 * drop_for(noise) / usable)
        basis = basis / np.maximum(1, np.linalg.norm(reach @ basis, axis=0))
    raise PompError(
        "The filters fail all around the estimate, so its curvature is unknown. Use more particles."
    )


def conclusion(found: Regression, centre: np.ndarray, basis: np.ndarray) -> Curvature:
    strengths, vectors = np.linalg.eigh(found.information)
    turned = vectors.T @ found.resampled @ vectors
    firm = strengths > 2 * np.diagonal(turned, axis1=1, axis2=2).std(axis=0)
    directions = basis @ vectors
    variants = tuple(
        directions[:, firm] @ np.linalg.pinv(matrix[np.ix_(firm, firm)]) @ directions[:, firm].T
        for matrix in turned
    )
    misfit = found.residual / max(found.noise, 0.05)
    return Curvature(centre, float(found.top), directions, strengths, firm, 0.3, misfit, variants)

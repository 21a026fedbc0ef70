"""Mixtures of multivariate t distributions, fitted to draws, from which chains propose whole new points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_MOST_COMPONENTS = 8
_EM_STEPS = 30


@dataclass(frozen=True)
class Mixture:
    """Each array has a row for each component. The covariances are those of normals of about the same width."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def single(cls, mean: np.ndarray, covariance: np.ndarray) -> Mixture:
        return cls(np.ones(1), mean[None], covariance[None])

    @classmethod
    def of(cls, parts: Sequence[tuple[float, Mixture]]) -> Mixture:
        weights = np.concatenate([weight * part.weights for weight, part in parts])
        means = np.concatenate([part.means for _, part in parts])
        return cls(weights / weights.sum(), means, np.concatenate([part.covariances for _, part in parts]))

    @property
    def _freedom(self) -> int:
        """Tails heavy enough to cover a posterior's. In many dimensions, heavier ones would seldom be accepted."""
        return 7 + self.means.shape[1]

    @cached_property
    def factors(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariances)

    @property
    def local_covariance(self) -> np.ndarray:
        return np.tensordot(self.weights, self.covariances, 1)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        chosen = random.choice(len(self.weights), count, p=self.weights)
        shocks = random.standard_normal((count, self.means.shape[1]))
        shocks /= np.sqrt(random.chisquare(self._freedom, (count, 1)) / self._freedom)
        return self.means[chosen] + np.einsum("nij,nj->ni", self.factors[chosen], shocks)

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Components by points, up to a constant that they share."""
        gaps = np.linalg.solve(self.factors, points.T - self.means[:, :, None])
        heights = np.log(self.weights) - np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        power = (self._freedom + points.shape[1]) / 2
        return heights[:, None] - power * np.log1p((gaps**2).sum(axis=1) / self._freedom)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_terms(points))

    def log_shares(self, points: np.ndarray) -> np.ndarray:
        """Components by points: how much each point belongs to each."""
        terms = self.log_terms(points)
        return terms - np.logaddexp.reduce(terms)


def covariance_of(points: np.ndarray) -> np.ndarray:
    """Positive definite, even if the points are all the same."""
    covariance = np.atleast_2d(np.cov(points.T, ddof=0))
    return covariance + np.diag(1e-9 * covariance.diagonal() + 1e-24 * (1 + points[0] ** 2))


def corrected(earlier: np.ndarray, points: np.ndarray, effective: float) -> np.ndarray:
    """The earlier covariance, moved towards that of the points by as much as so many effective draws justify."""
    frame = np.linalg.cholesky(earlier)
    ratios, axes = np.linalg.eigh(covariance_of(np.linalg.solve(frame, points.T).T))
    changes, scarcity = np.log(np.maximum(ratios, 1e-6)), len(earlier) / max(effective, 1e-9)
    # Chance alone spreads the ratios between (1 - root)^2 and (1 + root)^2 (Marchenko and Pastur).
    root = math.sqrt(scarcity)
    by_chance = np.where(changes > 0, 2 * math.log1p(root), -2 * math.log(max(1 - root, 1e-9)))
    sizes = np.maximum(np.abs(changes) / (1 + 3 * min(scarcity, 3.0)), np.abs(changes) - by_chance)
    factor = frame @ axes * np.exp(np.sign(changes) * sizes / 2)
    return factor @ factor.T


def _fitted(points: np.ndarray, members: np.ndarray, effective: float) -> Mixture:
    """By EM, from each component's share of each point. Each covariance leans on the others'."""
    leaning = points.shape[1] + 2
    for _ in range(_EM_STEPS):
        members = members + 1e-9
        weights, shares = members.mean(axis=1), members / members.sum(axis=1, keepdims=True)
        means = shares @ points
        gaps = points - means[:, None]
        own = (gaps * shares[:, :, None]).transpose(0, 2, 1) @ gaps
        usual = np.tensordot(weights, own, 1) + 1e-6 * covariance_of(points)
        counts = effective * weights[:, None, None]
        mixture = Mixture(
            weights / weights.sum(), means, (counts * own + leaning * usual) / (counts + leaning)
        )
        members = np.exp(mixture.log_shares(points))
    return mixture


def fit_mixture(points: np.ndarray, covariance: np.ndarray, effective: float) -> Mixture:
    """One component of this covariance, split for as long as that raises the AIC's penalised fit."""
    size = points.shape[1]
    cost = (size + 1) * (size + 2) / 2  # the parameters of a component

    def score(mixture: Mixture) -> float:
        return effective * float(mixture.log_density(points).mean()) - cost * len(mixture.weights)

    best = Mixture.single(points.mean(axis=0), covariance)
    while len(best.weights) < min(_MOST_COMPONENTS, effective / (2 * cost)):
        members, trials = np.exp(best.log_shares(points)), []
        for k in np.argsort(-best.weights, kind="stable")[:2]:
            spreads = np.sqrt(best.covariances[k].diagonal())
            longest = np.linalg.eigh(best.covariances[k] / np.outer(spreads, spreads))[1][:, -1]
            gaps = (points - best.means[k]) / spreads
            lopsided = np.argmax(np.abs(members[k] @ gaps**3))
            for side in (gaps @ longest > 0, gaps[:, lopsided] > 0):
                halves = [members[k] * side, members[k] * ~side]
                trials.append(_fitted(points, np.vstack([np.delete(members, k, axis=0), halves]), effective))
        if score(better := max(trials, key=score)) <= score(best):
            break
        best = better
    return best

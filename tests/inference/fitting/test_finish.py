"""The finish alone, on surfaces in closed form with synthetic noise."""

import numpy as np
import pytest

from pompdsl.inference.fitting.finishing.finish import Finish
from pompdsl.inference.fitting.finishing.gauge import Terrain


class Regression:
    """Normal observations whose means are `design @ link(point)`, read with noise of variance spread/size."""

    exact = False

    def __init__(self, size, link, top, seed, spread=1000, work=4e6, rows=150):
        self.random, self.link, self.spread, self.left = np.random.default_rng(seed), link, spread, work
        self.design = self.random.standard_normal((rows, size)) @ (np.eye(size) + 0.5)
        errors = self.random.standard_normal(rows)
        errors -= self.design @ np.linalg.lstsq(self.design, errors)[0]
        self.data, self.highest = self.design @ top + errors, -errors @ errors / 2

    def terms(self, points):
        return -((self.data - self.link(points) @ self.design.T) ** 2) / 2

    def __call__(self, points, size):
        self.left -= len(points) * size
        terms = self.terms(points)
        return self.random.normal(terms, np.sqrt(self.spread / size / terms.shape[1]))

    def gap(self, point):
        return self.highest - self.terms(point[None]).sum()


def summit_of(objective, start, bounded=()):
    size = len(start)
    ends = np.isin(np.arange(size), bounded) * np.array([[12.0], [3.0]])
    terrain = Terrain(np.ones(size), np.ones(size), np.zeros(size), ends, np.zeros(size, bool))
    finish = Finish(objective, terrain, np.array(start, float), (500, 100), 0.3, objective.random)
    finish.settle()
    return finish.summit


@pytest.mark.parametrize("size", [1, 4, 15])
def test_the_shortfall_is_the_expected_gap(size):
    gaps, shortfalls = [], []
    for seed in range(8):
        objective = Regression(size, np.positive, np.zeros(size), seed)
        summit = summit_of(objective, 0.1 * objective.random.standard_normal(size))
        assert not summit.stopped and not summit.ridges
        gaps.append(objective.gap(summit.point))
        shortfalls.append(summit.shortfall)
    # Each gap is a scaled chi-squared on `size` degrees of freedom.
    assert np.mean(gaps) < np.mean(shortfalls) * (1 + 4 * np.sqrt(2 / size / 8))


def test_the_curvature_is_within_a_factor_of_three():
    objective = Regression(6, np.positive, np.zeros(6), 1)
    ratios = np.linalg.eigvals(
        summit_of(objective, np.zeros(6)).covariance @ objective.design.T @ objective.design
    )
    assert ratios.real.min() > 1 / 3 and ratios.real.max() < 3


@pytest.mark.parametrize("work", [1e3, 2e4, 1e5])
def test_too_little_work_is_kept_to_and_admitted(work):
    objective = Regression(10, np.positive, np.zeros(10), 1, spread=5000, work=work)
    assert summit_of(objective, np.full(10, 0.1)).stopped in ("limit", "noise") and objective.left >= 0


def with_log_scale(points):
    return np.column_stack([np.exp(points[:, 0]), points[:, 1:]])


def test_a_maximum_at_the_end_of_a_domain_is_reached_and_marked():
    summit = summit_of(Regression(3, with_log_scale, np.array([-0.3, 0, 0]), 1), [-1, 0, 0], bounded=[0])
    assert not summit.stopped and summit.edges.tolist() == [-1, 0, 0] and summit.point[0] < -4


def test_a_start_on_the_plateau_before_an_end_is_not_taken_for_the_top():
    objective = Regression(3, with_log_scale, np.array([0.4, 0, 0]), 1)
    summit = summit_of(objective, [-14, 0.2, 0.2], bounded=[0])
    assert objective.gap(summit.point) < 0.5 and not summit.edges.any()


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_ridge_is_named_by_the_coordinates_that_trade_off(seed):
    def summed(points):
        return np.column_stack([points[:, 0], points[:, 1] + points[:, 2], points[:, 3]])

    objective = Regression(3, summed, np.zeros(3), seed, spread=200)
    summit = summit_of(objective, [0.1, 0.2, 0, 0])
    assert summit.ridges == [(1, 2)] and not summit.stopped and objective.gap(summit.point) < 0.5


def test_a_curved_ridge_is_followed():
    def banana(points):
        return np.column_stack([0.2 * points[:, 0], points[:, 1] - points[:, 0] ** 2])

    for seed in range(4):
        objective = Regression(2, banana, np.array([0.2, 0]), seed, spread=200)
        assert objective.gap(np.array([-1.0, 1])) > 5
        assert objective.gap(summit_of(objective, [-1, 1]).point) < 1


class Hump(Regression):
    """The first coordinate is the log of an initial value: one term rises by 1.1 from its end, and then falls."""

    def __init__(self, size, seed):
        super().__init__(size - 1, np.positive, np.zeros(size - 1), seed, spread=1500)
        self.highest += np.log(1 / 0.14) - 0.86

    def terms(self, points):
        value = np.exp(points[:, :1])
        return np.hstack([np.log1p(value / 0.2) - 0.7 * value, super().terms(points[:, 1:])])


def test_a_low_hump_beside_an_end_is_not_lost_in_the_noise():
    for seed in range(6):
        objective = Hump(13, seed)
        summit = summit_of(objective, [-5] + [0.05] * 12, bounded=[0])
        assert objective.gap(summit.point) < 0.6 and not summit.edges.any()

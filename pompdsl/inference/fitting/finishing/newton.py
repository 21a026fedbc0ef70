"""Newton steps on a noisy surface, each confirmed by fresh readings."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pompdsl.inference.fitting.finishing.gauge import Gauge, coarse
from pompdsl.inference.fitting.finishing.quadratic import Quadratic, design, regress

Surface = Callable[[np.ndarray], np.ndarray]  # the height at each row

_WIDENING = 3.0  # the most that a frame grows in one round
_LONGEST_STEP = 12.0


def axis_steps(
    surface: Surface, centre: np.ndarray, top: float, axes: np.ndarray, longest: np.ndarray, drop: float
) -> np.ndarray:
    """For each row of `axes`, the multiple of it at which the surface has fallen by about `drop`."""
    steps, open_ = np.minimum(0.1, longest), np.arange(len(axes))
    near = np.zeros(len(axes), bool)
    for _ in range(12):
        moves = axes[open_] * steps[open_, None]
        fallen = top - surface(centre + np.vstack([moves, -moves])).reshape(2, -1).mean(axis=0)
        factors = np.clip(np.sqrt(drop / np.maximum(fallen, 1e-300)), 0.1, 4)
        wanted = np.minimum(steps[open_] * factors, longest[open_])
        far = np.abs(np.log(wanted / steps[open_])) > 0.4
        # Twice in a row, since noise alone can look like the fall.
        done, near[open_] = ~far & (near[open_] | (wanted == longest[open_])), ~far
        steps[open_[far]], open_ = wanted[far], open_[~done]
        if not len(open_):
            break
    return steps


@dataclass(frozen=True)
class Round:
    """`gain` is what the slope promised, less what noise alone would. `lost` is what noise costs the step.

    `steady` says that the frame hardly changed, and `confirmed` that the step went as expected.
    """

    gain: float
    lost: float
    steady: bool
    confirmed: bool
    quadratic: Quadratic | None = None


class Newton:
    """A point, and a frame in whose columns the curvature is about the identity. It moves within their span."""

    def __init__(
        self, gauge: Gauge, centre: np.ndarray, frame: np.ndarray, random: np.random.Generator
    ) -> None:
        self.gauge, self.centre, self.frame, self._random = gauge, centre, frame, random
        self.height = -math.inf
        self.doubt = math.inf  # the variance of the top's place along each column, from earlier rounds
        self.outer: np.ndarray | None = None  # as in `Quadratic`, in the present frame

    def at(self, moves: np.ndarray) -> np.ndarray:
        return self.centre + coarse(moves @ self.frame.T)

    def move(self, step: np.ndarray, height: float) -> None:
        self.centre, self.height = self.at(step), height

    def round(self, radius: float, pairs: int, openness: float) -> Round:
        """Measure at this distance along each column, in the mean square, and then step."""
        gauge, size = self.gauge, self.frame.shape[1]
        reps = 1 if gauge.objective.exact else max(2, pairs // 3)
        x = design(size, pairs, self._random) * radius * math.sqrt(size)
        terms = gauge.terms(self.at(np.vstack([np.zeros((reps, size)), x, -x])))
        central, sides = terms[:reps].sum(axis=1), terms[reps:].reshape(2, pairs, -1)
        gauge.learn(central)
        found, se = None, gauge.noise / math.sqrt(reps)
        if (possible := np.isfinite(central)).any():
            self.height = float(central[possible].mean())
            found = regress(x, sides, terms[:reps][possible], gauge.noise, self.frame, openness)
        if found is None:
            self.frame, self.outer = self.frame / 3, None
            return Round(math.inf, math.inf, steady=False, confirmed=False)

        turn = self._reframe(found.information, 1.3 + (_WIDENING - 1.3) * openness)
        variances, basis = np.linalg.eigh(turn.T @ found.slope_covariance @ turn)
        slope, variances = basis.T @ turn.T @ found.slope, np.maximum(variances, 1e-300)
        # As in a Kalman filter, earlier rounds count unless this one contradicts them. With none, the top is
        # taken to be no further off than the noise could hide, so that a noisy slope cannot lead far astray.
        typical = float(variances.mean())
        hidden = max(min(10 * typical, 3 / size), typical * math.sqrt(2 / size))
        doubt = max(min(self.doubt, hidden), float(np.mean(slope**2 - variances)))
        doubts = np.maximum(np.where(slope**2 > 9 * variances, slope**2, 0.0), doubt)
        shares = np.maximum(doubts / (doubts + variances), 0.4 if size * typical < 2 else 0.0)
        step, self.doubt = (
            basis @ (shares * slope),
            float(np.mean(shares**2 * variances + (1 - shares) ** 2 * doubts)),
        )
        gain, lost = max(0.0, float(np.sum(slope**2 - variances))) / 2, size * self.doubt / 2
        self.outer = None if found.outer is None else turn.T @ found.outer @ turn

        confirmed, changes = self._step(step, se), np.linalg.svd(turn, compute_uv=False)
        return Round(gain, lost, changes.min() > 0.5 and changes.max() < 2, confirmed, found)

    def _reframe(self, information: np.ndarray, widening: float) -> np.ndarray:
        strengths, vectors = np.linalg.eigh(information)
        return self.turn(vectors / np.sqrt(np.maximum(strengths, widening**-2)))

    def turn(self, turn: np.ndarray) -> np.ndarray:
        """Gives the new columns in terms of the old. Along a flat direction they stop at `longest`."""
        _, reaches, rows = np.linalg.svd(self.frame @ turn / self.gauge.longest[:, None], full_matrices=False)
        turn = turn @ rows.T / np.maximum(reaches, 1)
        # The symmetric root does not depend on how the eigenvectors happen to come out.
        squares, vectors = np.linalg.eigh(turn @ turn.T)
        turn = (vectors * np.sqrt(np.maximum(squares, 1e-24))) @ vectors.T
        self.frame = coarse(self.frame @ turn)
        return turn

    def _step(self, step: np.ndarray, se: float) -> bool:
        """Whether it went as expected. One that fails is shortened, and a long one that gains is lengthened."""
        gauge, length = self.gauge, float(np.linalg.norm(step))
        step = step / max(1.0, length / _LONGEST_STEP, np.abs(self.frame @ step / gauge.longest).max() / 2)
        reps = 2 if length**2 > 10 * gauge.noise else 3
        error = math.hypot(se, gauge.noise / math.sqrt(reps))
        stretch, height = 1.0, gauge.height(self.at(step), reps)
        if length < 1.2 and height >= self.height - 2.5 * error:
            self.move(step, max(height, self.height))
            return True
        gained, promised = height - self.height, min(length, _LONGEST_STEP) ** 2 / 2
        factor = 2.0 if gained > 1.2 * promised else 0.4 if gained < 0.5 * promised - error else 1.0
        for _ in range(4 if factor < 1 else 2 if factor > 1 else 0):
            other = gauge.height(self.at(factor * stretch * step), reps)
            if other < height and height > self.height:
                break
            stretch, height = factor * stretch, other
        self.doubt = math.inf
        if height < self.height - error:
            return False
        self.move(stretch * step, height)
        return stretch == 1

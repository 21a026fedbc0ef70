"""How much a fit may do: the user's settings, and the limit on work that follows from them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pompdsl.arguments import finite_number, whole_number
from pompdsl.errors import UsageError

STARTS, TOLERANCE, PRECISION = 20, 0.3, 0.2
PARTICLES, ITERATIONS, REPS = 2000, 60, 10  # with these the limit on work is the default one
LEAST_PARTICLES = 192  # with fewer, setting a filter up costs more than running it
_LIMIT = 6e6  # particles taken through the data
_LARGE = 15  # parameters, beyond which the limit grows


@dataclass(frozen=True)
class Plan:
    """A count that is None is chosen by the search. With no `starts`, the given point is only finished.

    A `rough` fit stops once it knows the shape of the top, and does not evaluate it.
    """

    starts: int = STARTS
    particles: int | None = None
    iterations: int | None = None
    reps: int | None = None
    tolerance: float = TOLERANCE
    effort: float = 1.0
    rough: bool = False
    block_size: int | None = None  # of the filter of coupled units
    precision: float = PRECISION  # of the reported log likelihood

    @classmethod
    def checked(cls, **given: float | None) -> Plan:
        """From users' arguments. None leaves the default."""
        counts = {
            name: whole_number(value, name)
            for name in ("starts", "particles", "iterations", "reps", "block_size")
            if (value := given.get(name)) is not None
        }
        scales = {}
        for name, default in (("tolerance", TOLERANCE), ("effort", 1.0)):
            value = given.get(name)
            scales[name] = default if value is None else finite_number(value, name)
            if scales[name] <= 0:
                raise UsageError(f"{name} must be above 0, not {value!r}.")
        return cls(
            counts.get("starts", STARTS),
            counts.get("particles"),
            counts.get("iterations"),
            counts.get("reps"),
            scales["tolerance"],
            scales["effort"],
            block_size=counts.get("block_size"),
        )

    def limit(self, parameters: int) -> float:
        """In particles taken through the data. Small settings ask for a small job, and large for a large."""
        return min(_LIMIT * self.effort * self._asked * max(1.0, parameters / _LARGE) ** 1.5, 1e15)

    def refit_limit(self, parameters: int) -> float:
        """For the finish of each of many refits. Small settings leave them to IF2 alone."""
        return self.limit(parameters) / 4 * min(1.0, self._asked)

    def particles_for(self, spread: float) -> int:
        """For IF2, where the variance of one filter times its particles is `spread`."""
        most = 2 * PARTICLES * math.sqrt(self.effort)
        return self.particles or max(self.least_particles, int(min(max(spread / 3, 320), most)) // 32 * 32)

    @property
    def _asked(self) -> float:
        return (self.particles or PARTICLES) / PARTICLES * (self.iterations or ITERATIONS) / ITERATIONS

    @property
    def thrift(self) -> float:
        """What multiplies both the particles and the iterations that the search chooses."""
        return math.sqrt(min(1.0, 4 * self.effort))

    @property
    def least_particles(self) -> int:
        return min(self.particles or LEAST_PARTICLES, max(32, int(LEAST_PARTICLES * self.thrift)))

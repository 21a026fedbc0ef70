"""The log likelihood as a plain function of a vector, for other people's optimisers and samplers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pompdsl.arguments import one_of, whole_number
from pompdsl.errors import UsageError
from pompdsl.inference.core.boxes import UNBOUNDED, domains, plausible_range
from pompdsl.inference.core.likelihood import estimate_here
from pompdsl.inference.core.panel_space import observed, simplexes, space_of
from pompdsl.inference.core.space import Fixed, settle
from pompdsl.inference.surfaces.batches import batch_task
from pompdsl.inference.surfaces.table_likelihood import filter_effort
from pompdsl.model.model import Model
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params, System
from pompdsl.runs.runner import Control
from pompdsl.runs.seeds import choose_seed


class LoglikFunction:
    """Call it with a vector in the order of `names`.

    `start` is the current values, `bounds` the domains, and `box` finite ranges for global optimisers.
    """

    def __init__(
        self,
        system: System | Panel,
        fixed: list[str],
        scale: str,
        negative: bool,
        effort: tuple[int, int],
        seed: int,
        threads: int,
    ) -> None:
        self._arguments = (system, fixed, scale, negative, effort, seed, threads)
        self._space = space = space_of(system, system.values(), fixed, reduced=True)
        space.require_some()
        self._sign, self._effort, self._threads = -1 if negative else 1, effort, threads
        self._domains = domains(system)
        self.names = tuple(name for name in system.parameter_names if name in space.names)
        left_out = set(space.estimated) - set(self.names)
        self._remainders = {name: each for each in simplexes(system) for name in left_out.intersection(each)}
        self.scale, self.seed = scale, seed
        self._to_space = [self.names.index(name) for name in space.names]
        if scale == "natural":
            self.start = np.array([space.values[name] for name in self.names])
            self.bounds = [self._domains[name] for name in self.names]
            self.box = [plausible_range(system, name) for name in self.names]
        else:
            places = [space.names.index(name) for name in self.names]
            self.start, reach = space.to_estimation(space.values)[places], space.spans()[places]
            self.bounds = [UNBOUNDED] * len(places)
            self.box = list(zip((self.start - reach).tolist(), (self.start + reach).tolist(), strict=True))

    def _values(self, vector: ArrayLike) -> dict[str, float]:
        try:
            numbers = np.asarray(vector, float).reshape(len(self.names))
        except (TypeError, ValueError):
            raise UsageError(
                f"Give one number for each of {', '.join(self.names)}, not {vector!r}."
            ) from None
        space = self._space
        if self.scale == "estimation":
            with np.errstate(invalid="ignore"):
                return space.point(numbers[self._to_space])
        values = space.values | dict(zip(self.names, numbers.tolist(), strict=True))
        for name, simplex in self._remainders.items():
            values[name] += 1 - sum(values[member] for member in simplex)
        return values

    def params(self, vector: ArrayLike) -> dict[str, float]:
        """Every parameter at this vector, on the natural scale."""
        return self._space.system.parameters_of(self._values(vector))

    def __call__(self, vector: ArrayLike) -> float:
        values, loglik = self._values(vector), -math.inf
        if all(
            math.isfinite(values[n]) and low <= values[n] <= high for n, (low, high) in self._domains.items()
        ):
            loglik = self._loglik(self._arguments[0], values, Control(threads=self._threads))
        return self._sign * (-math.inf if math.isnan(loglik) else loglik)

    def _loglik(self, system: System | Panel, values: dict[str, float], control: Control) -> float:
        particles, reps = self._effort
        if isinstance(system, System):
            return estimate_here(system, values, particles, reps, self.seed, control).loglik
        task = {"values": values, "rows": [0], "particles": particles, "reps": reps, "seed": self.seed}
        return float(batch_task(system, task, control)["loglik"][0])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def __repr__(self) -> str:
        what = "negative log likelihood" if self._sign < 0 else "log likelihood"
        return f"<{what} of {self._space.system.name} in ({', '.join(self.names)}), {self.scale} scale>"


def loglik_function(
    model: Model,
    *,
    scale: str = "natural",
    negative: bool = False,
    particles: int = 10_000,
    reps: int = 1,
    params: Params = None,
    fixed: Fixed = None,
    seed: int | None = None,
    threads: int = 1,
) -> LoglikFunction:
    """A picklable function from a vector of parameters to the log likelihood; `negative` suits minimisers.

    It is -inf outside the domain, or where the model meets an impossible value. On the "estimation" `scale`
    every vector is inside. Each call filters with the same seed, so one vector always gives one value.
    """
    system = observed(model)
    values, held = settle(system, params, fixed)
    return LoglikFunction(
        system.with_params(values),
        held,
        one_of(scale, "scale", ("natural", "estimation")),
        bool(negative),
        filter_effort(system, particles, reps),
        choose_seed(seed),
        whole_number(threads, "threads"),
    )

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
from pompdsl.inference.core.space import Fixed, Space, settle
from pompdsl.inference.core.table_likelihood import filter_effort
from pompdsl.model.model import Model, with_data
from pompdsl.model.system import Params, System
from pompdsl.runs.runner import Control
from pompdsl.runs.seeds import choose_seed


class LoglikFunction:
    """Call it with a vector in the order of `names`.

    `start` is the current values, `bounds` the domains, and `box` finite ranges for global optimisers.
    """

    def __init__(
        self,
        system: System,
        fixed: list[str],
        scale: str,
        negative: bool,
        effort: tuple[int, int],
        seed: int,
        threads: int,
    ) -> None:
        self._arguments = (system, fixed, scale, negative, effort, seed, threads)
        self._space = space = Space(system, system.values(), fixed, reduced=True)
        space.require_some()
        self._sign, self._effort, self._threads = -1 if negative else 1, effort, threads
        self._domains = domains(system)
        self.names = tuple(name for name in system.parameter_names if name in space.names)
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
        for parameter in space.system.resolved.parameters:
            if parameter.name in space.estimated and parameter.name not in self.names:
                values[parameter.name] += 1 - sum(values[name] for name in parameter.simplex)
        return values

    def params(self, vector: ArrayLike) -> dict[str, float]:
        """Every parameter at this vector, on the natural scale."""
        return self._space.system.parameters_of(self._values(vector))

    def __call__(self, vector: ArrayLike) -> float:
        values, loglik = self._values(vector), -math.inf
        if all(
            math.isfinite(values[n]) and low <= values[n] <= high for n, (low, high) in self._domains.items()
        ):
            control = Control(threads=self._threads)
            loglik = estimate_here(self._space.system, values, *self._effort, self.seed, control).loglik
        return self._sign * (-math.inf if math.isnan(loglik) else loglik)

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
    system = with_data(model)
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

"""The interpreter's differential equations, solved by scipy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pompdsl.debugging import arrows
from pompdsl.debugging.clock import Clock
from pompdsl.debugging.laws import Array
from pompdsl.debugging.scope import Fault, Row, Rows, Scope, Setting, size_of, take
from pompdsl.errors import PompError
from pompdsl.language.distributions import REAL
from pompdsl.language.model import Formula

if TYPE_CHECKING:
    from scipy import sparse

_CROWD = 16
_STEPS_BETWEEN_LOOKS = 25  # for stiffness
_STABLE = 2.0  # an explicit step stays stable for about this many of the fastest decay's lifetimes


class _Equations:
    """Of all the particles as one vector, over a piece of time in which no rate jumps."""

    def __init__(self, solver: Solver, rows: Rows, start: float, end: float) -> None:
        self._paths, self._dt, self._quiet = solver.paths, solver.clock.step, solver.quiet
        self._solver, self._piece, self._rows, self.size = solver, (start, end), rows, size_of(rows)
        self.moving = [row for row in rows if row.kind in ("value", "stage")]
        self.first = np.ravel([rows[row] for row in self.moving])
        ends = (row for path in self._paths for row in (path.source, path.target, *dict(path.changes)))
        self._compartments = set(filter(None, ends))
        # At an end of the piece, a jump must be seen from inside.
        self._earliest, self._latest = start + 1e-7 * (end - start), end - 1e-7 * (end - start)
        self.fault: Fault | None = None

    def unpacked(self, vector: Array) -> Rows:
        found = dict(zip(self.moving, vector.reshape(len(self.moving), self.size), strict=True))
        # The solver may overshoot an empty compartment by its tolerance.
        return self._rows | found | {row: np.maximum(found[row], 0) for row in self._compartments}

    def rejected(self, time: float, vector: Array) -> Array:
        return Scope(self._quiet, time, self._dt, self.unpacked(vector), self.size).rejected()

    def slopes(self, time: float, vector: Array, setting: Setting | None = None) -> Array:
        inside = min(max(time, self._earliest), self._latest)
        scope = Scope(setting or self._quiet, inside, self._dt, self.unpacked(vector), self.size)
        found = dict.fromkeys(self.moving, np.zeros(self.size))
        arrows.shift(found, self._paths, arrows.flows(scope, self._paths))
        for state in scope.setting.model.states:
            if isinstance(state.update, Formula):
                found[Row(state.name)] = scope.within(state.update, REAL, f"d/dt {state.name}")
                scope.tell("d/dt", state.name, found[Row(state.name)], state.update.span)
        return np.concatenate(list(found.values()))

    def attempt(self, time: float, vector: Array) -> Array:
        """A step that is too long may stray where the equations fail; NaN makes the solver shorten it."""
        if np.isfinite(vector).all():
            try:
                return self.slopes(time, vector)
            except Fault as fault:
                # Particles that have crossed the edge which `reject` guards stand still.
                if (crossed := np.tile(self.rejected(time, vector), len(self.moving))).any():
                    with suppress(Fault):
                        return np.where(
                            crossed, 0.0, self.slopes(time, np.where(crossed, self.first, vector))
                        )
                self.fault = fault
        return np.full(len(vector), np.nan)

    def jacobians(self, time: float, vector: Array) -> Array:
        """One for each particle, by differences. A nudged copy of the particles for each row runs in one go."""
        count = len(self.moving)
        states = vector.reshape(count, 1, self.size)
        nudges = 1e-7 * (np.abs(states) + 1e-3)
        nudged = states + nudges * np.eye(count, count + 1)[:, :, None]
        crowd = take(self._rows, np.tile(np.arange(self.size), count + 1))
        slopes = (
            _Equations(self._solver, crowd, *self._piece).attempt(time, nudged.ravel()).reshape(nudged.shape)
        )
        return np.nan_to_num((slopes[:, :-1] - slopes[:, -1:]) / nudges[:, 0]).transpose(2, 0, 1)

    def jacobian(self, time: float, vector: Array) -> sparse.csc_matrix:
        from scipy import sparse

        order = np.arange(len(vector)).reshape(self.size, -1).T.ravel()
        return sparse.block_diag(list(self.jacobians(time, vector)), "csr")[order][:, order].tocsc()


class Solver:
    """Explicit, until the equations prove stiff, and Radau's implicit method from then on."""

    def __init__(self, setting: Setting, clock: Clock, paths: Sequence[arrows.Path]) -> None:
        self.setting, self.quiet = setting, replace(setting, listener=None)
        self.clock, self.paths, self.stiff = clock, paths, False

    def solve(self, rows: Rows, start: float, end: float) -> tuple[Rows, Array]:
        """The particles at the end, and which of them met `reject` on the way."""
        equations, model = _Equations(self, rows, start, end), self.setting.model
        vector, rejected = equations.first, np.zeros(equations.size, bool)
        if equations.moving:
            Scope(self.setting, start).tell("step", "dt", end - start, model.process.span)
            equations.slopes(start, vector, self.setting)
            with np.errstate(all="ignore"):
                for time, vector in self._steps(equations, start, end, equations.first):
                    rejected |= equations.rejected(time, vector) if model.rejections else False
        return equations.unpacked(vector), rejected

    def _steps(
        self, equations: _Equations, start: float, end: float, first: Array
    ) -> Iterator[tuple[float, Array]]:
        from scipy import integrate

        # Particles share their steps, so each one's kinks slow them all. A crowd is only compared in law.
        method, tolerance = (integrate.DOP853, 1e-9) if equations.size < _CROWD else (integrate.RK45, 3e-7)
        options = {"jac": equations.jacobian} if self.stiff else {}
        if self.stiff:  # its estimate of the error is very cautious
            method, tolerance = integrate.Radau, 30 * tolerance
        longest = self.clock.step if self.clock.rates_vary else np.inf
        accuracy = {"rtol": tolerance, "atol": 0.1 * tolerance, "max_step": longest}
        opening, taken = min(self.clock.step, end - start), 0
        solver = method(equations.attempt, start, first, end, first_step=opening, **accuracy, **options)
        while solver.status == "running":
            message, taken = solver.step(), taken + 1
            if solver.status == "failed":
                raise equations.fault or PompError(
                    f"scipy cannot solve the equations past time {solver.t:.10g}: {message}"
                )
            yield solver.t, solver.y
            if (
                not self.stiff
                and taken % _STEPS_BETWEEN_LOOKS == 0
                and end - solver.t > 100 * solver.step_size
            ):
                fastest = np.abs(np.linalg.eigvals(equations.jacobians(solver.t, solver.y))).max()
                self.stiff = solver.step_size * fastest > _STABLE
                if self.stiff:
                    yield from self._steps(equations, solver.t, end, solver.y)
                    return

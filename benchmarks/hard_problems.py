"""Models that are hard to fit, with likelihoods by Kalman filter or forward algorithm. Nothing here uses pompdsl."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

Values = dict[str, np.ndarray]  # a column for each parameter


@dataclass(frozen=True)
class Parameter:
    """`domain` is "", "positive", "in (0, 1)", or the name of a simplex. A search begins at `default`."""

    truth: float
    default: float
    domain: str = ""
    search: tuple[float, float] | None = None


@dataclass(frozen=True)
class Linear:
    """x = A x + sd e, y = x + offset + tau e. Every entry is an expression that both Python and pompdsl read."""

    transition: list[list[str]]
    sd: list[str]
    offset: list[str]
    tau: list[str]
    initial: list[str] | None = None

    def equations(self) -> list[str]:
        lines = []
        for k, row in enumerate(self.transition):
            mean = " + ".join(f"{entry}*x{j}" for j, entry in enumerate(row))
            lines += [
                f"state x{k} = {self.initial[k] if self.initial else 0}",
                f"next x{k} ~ Normal({mean}, {self.sd[k]})",
            ]
        states = [f"x{k} + " for k in range(len(self.sd))] + [""] * len(self.tau)
        return lines + [
            f"y{k} ~ Normal({states[k]}{offset}, {self.tau[k]})" for k, offset in enumerate(self.offset)
        ]

    def _arrays(self, values: Values, times: np.ndarray) -> list[np.ndarray]:
        names = {name: column[:, None] for name, column in values.items()}
        names |= {"t": times, "sin": np.sin, "cos": np.cos}
        zero = np.zeros((len(next(iter(values.values()))), len(times)))

        def vector(entries: list[str]) -> np.ndarray:
            return np.stack([eval(entry, {}, names) + zero for entry in entries], axis=-1)

        fixed = (
            vector(entries)[:, 0] for entries in (self.sd, self.tau, self.initial or ["0"] * len(self.sd))
        )
        return [np.stack([vector(row)[:, 0] for row in self.transition], axis=1), vector(self.offset), *fixed]

    def simulate(self, values: Values, times: np.ndarray, random: np.random.Generator) -> np.ndarray:
        transition, offsets, sd, tau, x = (array[0] for array in self._arrays(values, times))
        seen, rows = np.eye(len(tau), len(sd)), []
        for offset in offsets:
            x = random.normal(transition @ x, sd)
            rows.append(random.normal(seen @ x + offset, tau))
        return np.array(rows)

    def terms(self, values: Values, times: np.ndarray, data: np.ndarray) -> np.ndarray:
        transition, offsets, sd, tau, mean = self._arrays(values, times)
        size = sd.shape[1]
        spread, terms = np.zeros_like(transition), np.zeros(offsets.shape[:2])
        for n, surprises in enumerate((data - offsets).swapaxes(0, 1)):
            mean = np.einsum("pij,pj->pi", transition, mean)
            spread = transition @ spread @ transition.swapaxes(1, 2) + sd[:, None] ** 2 * np.eye(size)
            for k in range(tau.shape[1]):
                surprise, variance = surprises[:, k], tau[:, k] ** 2
                if k < size:
                    surprise, variance = surprise - mean[:, k], variance + spread[:, k, k]
                    gain = spread[:, k] / variance[:, None]
                    mean, spread = (
                        mean + gain * surprise[:, None],
                        spread - gain[..., None] * spread[:, None, k],
                    )
                terms[:, n] -= (np.log(2 * math.pi * variance) + surprise**2 / variance) / 2
        return terms


@dataclass(frozen=True)
class Chain:
    """A Markov chain that begins in state 0, with a Poisson count whose mean depends on the state."""

    moves: list[list[str]]
    means: list[str]

    def equations(self) -> list[str]:
        def by_state(entries: list[str]) -> str:
            return " ".join([*(f"({e}) if x == {k} else" for k, e in enumerate(entries[:-1])), entries[-1]])

        passed = [by_state([" + ".join(row[:k]) for row in self.moves]) for k in range(1, len(self.means))]
        return [
            "state x = 0",
            "noise u ~ Uniform(0, 1)",
            "next x = " + " + ".join(f"(1 if u > ({edge}) else 0)" for edge in passed),
            f"y0 ~ Poisson({by_state(self.means)})",
        ]

    def _arrays(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        zero = 0 * next(iter(values.values()))
        *rows, means = (
            np.stack([eval(entry, {}, values) + zero for entry in row], axis=1)
            for row in (*self.moves, self.means)
        )
        return np.stack(rows, axis=1), means

    def simulate(self, values: Values, times: np.ndarray, random: np.random.Generator) -> np.ndarray:
        (moves,), (means,) = self._arrays(values)
        state = 0
        return np.array(
            [[random.poisson(means[state := random.choice(len(means), p=moves[state])])] for _ in times]
        )

    def terms(self, values: Values, times: np.ndarray, data: np.ndarray) -> np.ndarray:
        moves, means = self._arrays(values)
        shares, terms = np.eye(means.shape[1])[[0] * len(means)], []
        for chances in stats.poisson.pmf(data[:, :, None], means):
            shares = np.einsum("pi,pij->pj", shares, moves) * chances
            terms.append(np.log(shares.sum(axis=1)))
            shares /= shares.sum(axis=1, keepdims=True)
        return np.array(terms).T


@dataclass(frozen=True)
class Problem:
    """`names` is what the fit should warn of: "ridge", "edge" or "peak"."""

    parameters: dict[str, Parameter]
    process: Linear | Chain
    length: int
    seed: int = 1
    names: str = ""

    @cached_property
    def simplexes(self) -> list[list[str]]:
        groups = {p.domain for p in self.parameters.values()} - {"", "positive", "in (0, 1)"}
        return [
            [name for name, p in self.parameters.items() if p.domain == group] for group in sorted(groups)
        ]

    @property
    def size(self) -> int:
        return len(self.parameters) - len(self.simplexes)

    @property
    def text(self) -> str:
        grouped = {name for group in self.simplexes for name in group}
        lines = [
            f"param {name} = {p.default} {p.domain}"
            + (" search {} to {}".format(*p.search) if p.search else "")
            for name, p in self.parameters.items()
            if name not in grouped
        ]
        lines += [
            f"param ({', '.join(group)}) = {tuple(self.parameters[name].default for name in group)} in simplex"
            for group in self.simplexes
        ]
        return "\n".join(["start 0", "process discrete step 1", *lines, *self.process.equations()])

    @cached_property
    def data(self) -> pd.DataFrame:
        times, truth = (
            np.arange(1.0, self.length + 1),
            {k: np.array([p.truth]) for k, p in self.parameters.items()},
        )
        rows = self.process.simulate(truth, times, np.random.default_rng(self.seed))
        return pd.DataFrame({"time": times} | {f"y{k}": column for k, column in enumerate(rows.T)})

    def terms(self, values: Values) -> np.ndarray:
        """The conditional log likelihoods: a row for each point."""
        table = self.data.to_numpy()
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.process.terms(values, table[:, 0], table[:, 1:]), nan=-1e9, neginf=-1e9)

    def loglik(self, point: dict[str, float]) -> float:
        return float(self.terms({name: np.array([point[name]]) for name in self.parameters}).sum())

    def natural(self, free: np.ndarray) -> Values:
        opened: dict[str, Callable] = {"": np.positive, "in (0, 1)": special.expit}
        values = {
            name: opened.get(p.domain, np.exp)(column)
            for (name, p), column in zip(self.parameters.items(), free.T, strict=True)
        }
        for group in self.simplexes:
            values |= {name: values[name] / sum(values[other] for other in group) for name in group}
        return values

    def free(self, which: str) -> np.ndarray:
        closed: dict[str, Callable] = {"": float, "in (0, 1)": lambda p: special.logit(min(p, 0.99))}
        return np.array([closed.get(p.domain, np.log)(getattr(p, which)) for p in self.parameters.values()])

    @cached_property
    def maximum(self) -> tuple[float, np.ndarray]:
        """By BFGS from the truth, the defaults, and points scattered about them."""
        size, random = len(self.parameters), np.random.default_rng(0)
        nudges = 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

        def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
            costs = -self.terms(self.natural(np.clip(point + nudges, -200, 200))).sum(axis=1)
            return costs[0], (costs[1 : size + 1] - costs[size + 1 :]) / 2e-5

        starts = [
            self.free(which) + spread * random.standard_normal(size)
            for spread in (0, 0.15, 0.3)
            for which in ("truth", "default")
        ]
        best = min(
            (optimize.minimize(cost, start, jac=True, tol=1e-4) for start in starts), key=lambda r: r.fun
        )
        return -best.fun, best.x


def _persistence(truth: float, default: float = 0.4) -> Parameter:
    return Parameter(truth, default, search=(default - 0.5, default + 0.5))


def _sd(truth: float) -> Parameter:
    return Parameter(truth, 1.5, "positive", (0.5, 3))


def _coupled(transition: list[list[float]], sd: float, tau: float) -> tuple[dict[str, Parameter], Linear]:
    rows = range(len(transition))
    parameters = {f"a{i}{j}": _persistence(transition[i][j], 0.4 * (i == j)) for i in rows for j in rows}
    parameters |= {f"s{k}": _sd(sd) for k in rows} | {f"tau{k}": _sd(tau) for k in rows}
    named = [[f"a{i}{j}" for j in rows] for i in rows]
    return parameters, Linear(named, [f"s{k}" for k in rows], ["0"] * len(rows), [f"tau{k}" for k in rows])


_TURNING = [[0.7, 0.4, 0.0], [-0.4, 0.7, 0.3], [0.1, -0.3, 0.8]]


def _seasonal() -> Problem:
    parameters, process = _coupled(_TURNING, 0.8, 1.2)
    waves = ["1", "sin(1.3*t)", "cos(1.3*t)", "sin(2.3*t)", "cos(2.3*t)"]
    for k in range(3):
        parameters |= {f"b{k}{j}": Parameter(math.cos(3 * k + j), 0, search=(-2, 2)) for j in range(5)}
        process.offset[k] = " + ".join(f"b{k}{j}*{wave}" for j, wave in enumerate(waves))
    return Problem(parameters, process, 100)


def _long() -> Problem:
    """Observations that are sharper than the process's noise make the filter noisy."""
    parameters, process = _coupled(_TURNING, 1.0, 0.7)
    del parameters["tau2"]
    process.tau[2] = "tau1"
    return Problem(parameters, process, 300)


def _initial_values() -> Problem:
    parameters = {f"a{k}": _persistence(0.9, 0.5) for k in range(2)} | {f"s{k}": _sd(0.5) for k in range(2)}
    parameters |= {
        "first0": Parameter(12, 3, "positive", (1, 30)),
        "first1": Parameter(-8, 0, search=(-15, 15)),
    }
    parameters |= {f"m{k}": Parameter(2 - 3 * k, 0, search=(-3, 3)) for k in range(2)}
    process = Linear([["a0", "0"], ["0", "a1"]], ["s0", "s1"], ["m0", "m1"], ["1", "1"], ["first0", "first1"])
    return Problem(parameters, process, 60)


def _three_states() -> Problem:
    truth = [[0.8, 0.12, 0.08], [0.15, 0.7, 0.15], [0.15, 0.15, 0.7]]
    parameters = {f"p{i}{j}": Parameter(truth[i][j], 1 / 3, f"row {i}") for i in range(3) for j in range(3)}
    parameters |= {
        "rise1": Parameter(5, 3, "positive", (1, 12)),
        "rise2": Parameter(9, 3, "positive", (1, 12)),
    }
    moves = [[f"p{i}{j}" for j in range(3)] for i in range(3)]
    return Problem(parameters, Chain(moves, ["1", "1 + rise1", "1 + rise1 + rise2"]), 120)


def _one_state(extra: dict[str, Parameter], offsets: list[str], taus: list[str], names: str) -> Problem:
    parameters = {"a": _persistence(0.6), "s": _sd(0.8)} | extra
    return Problem(parameters, Linear([["a"]], ["s"], offsets, taus), 50, seed=2, names=names)


def _chance(truth: float) -> Parameter:
    return Parameter(truth, 0.5, "in (0, 1)", (0.05, 0.95))


PROBLEMS = {
    "linear 3": Problem(*_coupled([[0.8]], 1, 1), 60, seed=3),
    "chain 3": Problem(
        {"p": _chance(0.15), "q": _chance(0.3), "rise": Parameter(4, 2, "positive", (1, 10))},
        Chain([["1 - p", "p"], ["q", "1 - q"]], ["1", "1 + rise"]),
        60,
    ),
    "linear 8": Problem(*_coupled([[0.7, 0.5], [-0.4, 0.8]], 0.8, 1.2), 80, seed=4),
    "chain 8": _three_states(),
    "linear 15": Problem(*_coupled(_TURNING, 0.8, 1.2), 100, seed=3),
    "linear 14, long": _long(),
    "linear 30": _seasonal(),
    "curved ridge": _one_state(
        {"u": Parameter(2, -1, search=(-2, 0)), "v": Parameter(4, 1, search=(0, 4))},
        ["5*(v - u*u)", "0.2*u"],
        ["1", "1"],
        "",
    ),
    "boundary": Problem(
        {"a": _persistence(0.6), "s": _sd(0.8), "share": _chance(1.4), "m": Parameter(1, 0, search=(-2, 2))},
        Linear([["a"]], ["s"], ["m + 2*share*sin(t)"], ["1"]),
        50,
        seed=3,
        names="edge",
    ),
    "flat": _one_state(
        {"b": Parameter(2, 1, "positive", (0.5, 4)), "c": Parameter(1.5, 1, "positive", (0.5, 4))},
        ["b*c*sin(t)"],
        ["1"],
        "ridge",
    ),
    "initial values": _initial_values(),
    "two peaks": _one_state(
        {"m": Parameter(2, -2, search=(-3, 3))}, ["m*m*sin(t)", "0.08*m"], ["1", "1"], "peak"
    ),
}

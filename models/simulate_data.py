"""Write the simulated series in data/. Each follows its model at the defaults, in plain numpy."""

from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np

Rows = Iterator[tuple[float, ...]]


def ricker(rng: np.random.Generator) -> Rows:
    n = 7.0
    for time in range(1, 51):
        n = np.exp(3.8) * n * np.exp(-n + rng.normal(0, 0.3))
        yield time, rng.poisson(10 * n)


def gompertz(rng: np.random.Generator) -> Rows:
    log_x = 0.0
    for time in range(1, 101):
        log_x = rng.normal(np.exp(-0.1) * log_x, 0.1)
        yield time, rng.lognormal(log_x, 0.1)


def ou2(rng: np.random.Generator) -> Rows:
    drift, spread = np.array([[0.8, 0.3], [-0.5, 0.9]]), np.array([[3, 0], [-0.5, 2]])
    x = np.array([-3.0, 4.0])
    for time in range(1, 101):
        x = drift @ x + spread @ rng.normal(size=2)
        yield time, *rng.normal(x, 1)


def age_vaccination(rng: np.random.Generator) -> Rows:
    size, contacts = np.array([20000, 55000, 15000]), np.array([[9, 5, 1], [1.8, 8, 1.2], [1.3, 4.4, 3]])
    susceptibility, recovery, step = np.array([0.045, 0.03, 0.04]), 0.3, 0.5
    susceptible, infected = size - 10, np.full(3, 10)
    for week in range(1, 21):
        new = np.zeros(3, int)
        for day in np.arange(7 * (week - 1), 7 * week, step):
            if day == 28:
                susceptible[0] -= rng.binomial(susceptible[0], 0.3)
            force = susceptibility * (contacts @ (infected / size))
            caught = rng.binomial(susceptible, -np.expm1(-force * step))
            recovered = rng.binomial(infected, -np.expm1(-recovery * step))
            susceptible, infected, new = susceptible - caught, infected + caught - recovered, new + caught
        yield 7 * week, *rng.negative_binomial(20, 20 / (20 + 0.2 * new + 0.1))


def stochastic_volatility(rng: np.random.Generator) -> Rows:
    mu, phi, sigma, rho = -0.2, 0.95, 0.25, -0.6
    h, y = rng.normal(mu, sigma / np.sqrt(1 - phi**2)), 0.0
    for day in range(1, 501):
        h = rng.normal(mu + phi * (h - mu) + sigma * rho * y * np.exp(-h / 2), sigma * np.sqrt(1 - rho**2))
        y = rng.normal(0, np.exp(h / 2))
        yield day, y


def predator_prey(rng: np.random.Generator) -> Rows:
    changes = np.array([[1, 0], [-1, 0], [-1, 1], [0, -1], [0, 1]])
    state = np.array([120, 30])
    for year in range(1, 26):
        left = 1.0
        while True:
            prey, predators = state
            rates = np.array([prey, prey**2 / 1000, 0.015 * prey * predators, 0.7 * predators, 1.0])
            left -= rng.exponential(1 / rates.sum())
            if left < 0:
                break
            state = state + changes[rng.choice(5, p=rates / rates.sum())]
        yield year, *rng.poisson(0.5 * state + 0.1)


def daily_reports(rng: np.random.Generator) -> str:
    """Each case waits its own delay. The text is laid out as an agency might: titled, newest first, cumulative."""
    size, days, step, first = 500_000, 98, 0.25, date(2021, 2, 1)
    susceptible, exposed, infected, due = size - 120, 60, 60, np.zeros(days + 1)
    for time in np.arange(0, days, step):
        reproduction = 2.4 if time < 35 else 0.7 if time < 70 else 1.3
        caught = rng.binomial(susceptible, -np.expm1(-reproduction / 4 * infected / size * step))
        onsets = rng.binomial(exposed, -np.expm1(-step / 3))
        recovered = rng.binomial(infected, -np.expm1(-step / 4))
        susceptible -= caught
        exposed, infected = exposed + caught - onsets, infected + onsets - recovered
        reported = np.ceil(time + step * rng.random(onsets) + rng.lognormal(1.6, 0.5, onsets)).astype(int)
        np.add.at(due, reported[reported <= days], 1)
    weekday_effect = 7 * np.array([0.18, 0.17, 0.16, 0.15, 0.15, 0.11, 0.08])
    totals, rows = np.zeros(2, int), []
    for day in range(1, days + 1):
        when = first + timedelta(day)
        cases = rng.negative_binomial(50, 50 / (50 + 0.4 * weekday_effect[when.weekday()] * due[day] + 0.1))
        totals += rng.multinomial(cases, [0.4, 0.6])
        rows += [
            f"{when:%d/%m/%Y},{name},{total}" for name, total in zip(("South", "North"), totals, strict=True)
        ]
    return "\n".join(
        ["Confirmed cases by district (simulated)", "", "Date of report,District,Cases to date", *rows[::-1]]
    )


SERIES = (
    (ricker, "time,y"),
    (gompertz, "time,Y"),
    (ou2, "time,y1,y2"),
    (age_vaccination, "day,cases_child,cases_adult,cases_senior"),
    (stochastic_volatility, "day,y"),
    (predator_prey, "year,prey_seen,predators_seen"),
)

if __name__ == "__main__":
    for seed, (series, header) in enumerate(SERIES, 1):
        rows = [",".join(f"{value:.6g}" for value in row) for row in series(np.random.default_rng(seed))]
        path = Path(__file__).parent / "data" / f"{series.__name__}.csv"
        path.write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    text = daily_reports(np.random.default_rng(len(SERIES) + 1))
    (Path(__file__).parent / "data" / "daily_reports.csv").write_text(text + "\n", encoding="utf-8")

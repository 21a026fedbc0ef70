"""Small models and tables for the tests of how data are read."""

from datetime import date, timedelta

import numpy as np

FLOW = "process ode\nstate X = 0\nnone -> X at 5\ncount C = none -> X"
COUNTED = FLOW + "\ncases ~ Poisson(C)"
BY_AGE = FLOW + "\nindex age = child, adult\ncases[a] ~ Poisson(C) for a in age"
MONDAY = date(2020, 3, 2)


def table(header, *columns):
    rows = (
        ",".join(f'"{cell}"' if "," in str(cell) else str(cell) for cell in row)
        for row in zip(*columns, strict=True)
    )
    return "\n".join([header, *rows]) + "\n"


def labelled(header, *columns):
    """With a column of cases that is no running total."""
    return table(f"{header},cases", *columns, [3 + 4 * (row % 2) for row in range(len(columns[0]))])


def days(count, first=MONDAY, step=1):
    return [first + timedelta(step * day) for day in range(count)]


def daily(values, header="date,cases"):
    return table(header, days(len(values)), values)


def epidemic(length=70, height=150, seed=1):
    shape = np.exp(-(((np.arange(length) - length / 2) / (length / 5)) ** 2) / 2)
    return np.random.default_rng(seed).poisson(height * shape)


def same(values, expected):
    np.testing.assert_allclose(values, np.array(expected, float), rtol=1e-12, atol=1e-12)

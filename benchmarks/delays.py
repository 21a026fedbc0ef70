"""What a reporting delay of 28 lags adds to a filter, on one core: daily_reports with and without it."""

import re
from functools import partial

from common import machine, medians, pin, print_table

import pompdsl

if __name__ == "__main__":
    print(machine())
    pin(1)
    delayed = pompdsl.load("daily_reports")
    table = pompdsl.ready_models()["daily_reports"].parent / "data" / "daily_reports.csv"
    prompt = pompdsl.compile(re.sub(r"delayed\(onsets.*", "onsets", delayed.text), table)
    rows = []
    for particles in (2000, 10_000, 20_000):
        filters = (
            partial(pompdsl.pfilter, model, particles, 1, seed=1, threads=1) for model in (prompt, delayed)
        )
        without, within = medians(*filters, rounds=15)
        rows.append(
            (f"{particles:,}", f"{1e3 * without:.1f}", f"{1e3 * within:.1f}", f"{within / without - 1:.0%}")
        )
    print_table(["Particles", "With no delay, ms", "With 28 lags, ms", "Added"], rows)

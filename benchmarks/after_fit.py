"""Hidden paths and scenarios of the boarding school, beside its default `fit`. CPU seconds on one thread."""

import argparse
import time
import tracemalloc

from common import machine, print_table

import pompdsl


def timed(method, *arguments, **options):
    began = time.process_time()
    result = method(*arguments, threads=1, **options)
    return result, time.process_time() - began


def times(seeds):
    school, closure = pompdsl.load("boarding_school"), pompdsl.load("school_closure")
    # The first runs compile.
    pompdsl.fit(school, 1, particles=50, iterations=1, reps=2, effort=0.01, seed=0, threads=1)
    pompdsl.scenarios(closure, paths=4, particles=50, seed=0, threads=1)
    for seed in seeds:
        fit, fitting = timed(pompdsl.fit, school, seed=seed)
        paths, smoothing = timed(pompdsl.smooth, school, params=fit.params, seed=seed)
        _, comparing = timed(pompdsl.scenarios, closure, params=fit.params, seed=seed)
        figures = (f"{seconds:.2f}" for seconds in (fitting, smoothing, smoothing / fitting, comparing))
        yield seed, *figures, f"{paths.distinct[0]:,}", f"{paths.effective[0]:.0f}"


def memory(particles):
    model = pompdsl.load("stochastic_volatility")
    pompdsl.pfilter(model, 10, 1, seed=0)
    for count in particles:
        tracemalloc.start()
        paths = pompdsl.smooth(model, 4, particles=count, seed=1, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        everything = 8 * count * len(paths.times) * (len(model.state_names) + 1)
        yield f"{count:,}", len(paths.times), f"{peak / 1e6:.0f}", f"{everything / 1e6:.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2, 3])
    parser.add_argument("--particles", type=int, nargs="*", default=[10_000, 100_000])
    options = parser.parse_args()
    print(machine())
    header = ("Seed", "fit", "smooth", "smooth/fit", "scenarios", "Distinct at day 1", "Worth")
    print_table(header, times(options.seeds))
    print_table(("Particles", "Times", "Peak MB", "MB of every state and parent"), memory(options.particles))

"""How often the default `pfilter` holds the true log likelihood within two standard errors, or says that it may not.

The truth is the Kalman filter's or a reference value. Failing those, it is the log-mean-exp of every filter run
here. "Regrouped" draws 2,000 sets of ten from those filters, which is less noisy than a count of seeds.
"""

import argparse

import numpy as np
from common import print_table

import pompdsl
from pompdsl.inference.core.likelihood import Estimate, log_mean_exp

LINEAR = ("gompertz", "ou2")
# From 30 filters of a million particles, and for the other two from R pomp.
REFERENCES = {"boarding_school": -86.65, "london_measles": -3801.5, "dhaka_cholera": -3748.1}
OTHERS = (
    "consett",
    "ricker",
    "boarding_school_seir",
    "stochastic_volatility",
    "age_vaccination",
    "predator_prey",
    "daily_reports",
)


def tally(estimates, truth):
    held = np.array([abs(each.loglik - truth) <= 2 * each.se for each in estimates])
    doubted = np.array([not each.reliable for each in estimates])
    return [f"{share.mean():.0%}" for share in (held, doubted, held | doubted)]


def measure(name, options):
    model, seeds = pompdsl.load(name), options.seeds
    results = [pompdsl.pfilter(model, seed=seed, threads=options.threads) for seed in range(1, seeds + 1)]
    conditional = np.concatenate([result._conditional_by_replicate for result in results])
    ess = np.concatenate([result._ess_by_replicate for result in results])
    truth = REFERENCES.get(name, log_mean_exp(conditional.sum(axis=1)))
    truth = pompdsl.pfilter(model, method="kalman").loglik if name in LINEAR else truth
    groups = np.random.default_rng(1).integers(len(ess), size=(2000, 10))
    regrouped = [Estimate.of_filters({}, conditional[k], ess[k], results[0].particles, None) for k in groups]
    return (
        name,
        seeds,
        f"{conditional.sum(axis=1).std(ddof=1):.2f}",
        *tally(results, truth),
        *tally(regrouped, truth)[1:],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[*LINEAR, *OTHERS, *REFERENCES])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    header = "Model", "Seeds", "sd of one", "Held", "Doubted", "Either", "Regrouped: doubted", "Either"
    print_table(header, (measure(name, options) for name in options.models))

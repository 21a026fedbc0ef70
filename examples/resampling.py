"""Why a particle filter resamples: plain simulation against the filter, with the truth known."""

import numpy as np
from example_options import read_options
from matplotlib.figure import Figure

import pompdsl

options = read_options(__doc__)
particles = 2_000 if options.quick else 100_000

# This model is linear and Gaussian in the logarithms, so the Kalman filter gives its exact likelihood.
model = pompdsl.load("gompertz")
exact = pompdsl.pfilter(model, method="kalman")
estimates = {
    "With resampling": pompdsl.pfilter(model, particles, seed=1),
    "Without resampling": pompdsl.pfilter(model, particles, method="direct", seed=1),
}
print(exact)

figure = Figure(figsize=(7, 5), layout="constrained")
survivors, errors = figure.subplots(2, sharex=True)
for label, estimate in estimates.items():
    print(f"\n# {label}\n{estimate}\nError: {estimate.loglik - exact.loglik:+.2f}")
    survivors.semilogy(estimate.times, estimate.ess, label=label)
    errors.plot(estimate.times, np.cumsum(estimate.conditional_loglik - exact.conditional_loglik))
survivors.set(title=f"{model.name}: {particles:,} particles either way", ylabel="effective sample size")
survivors.legend()
errors.set(xlabel="time", ylabel="log likelihood error")
options.save(figure, "resampling")

"""The weighted mean of uniform samples: where it agrees with the Hessian, and the three ways it fails."""

from example_options import read_options

import pompdsl

options = read_options(__doc__)
samples = 20_000 if options.quick else 100_000

print("# Counts along a line: the likelihood is nearly Gaussian, so the method is at its best")
line = pompdsl.load("linear_counts")
sweep = pompdsl.weighted_mean(line, samples, seed=1)
print(sweep)
options.save(sweep.plot(), "sweep_line")
hessian = pompdsl.fisher(line, seed=1)
for name in sweep.sd:
    print(f"sd of {name}: {sweep.sd[name]:.4g} by the weighted mean, {hessian.sd[name]:.4g} by the Hessian")

print("\n# A narrow box cuts off the tails, and the sd comes out too small")
print(pompdsl.weighted_mean(line, samples, box={"a": (0.09, 0.11)}, seed=1))

print("\n# With too few samples, a handful carry all the weight")
print(pompdsl.weighted_mean(line, 100, seed=1))

print("\n# Influenza in the Midwest: an earlier start trades against a lower R0")
flu = pompdsl.load("midwest_flu")
held = pompdsl.weighted_mean(flu, samples, fixed={"k": 94}, seed=1)
print(held)
options.save(held.plot(), "sweep_flu")

print("\n# The likelihood is lopsided in the dispersion k, so its mean is not its maximum")
free = pompdsl.weighted_mean(flu, samples, seed=1)
print(free)
options.save(free.plot(), "sweep_flu_lopsided")

print("\n# A profile follows a lopsided likelihood")
starts, points = (3, 6) if options.quick else (20, 24)
print(pompdsl.profile(flu, "k", fit=pompdsl.fit(flu, starts, seed=1), points=points, starts=1, seed=1))

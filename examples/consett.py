"""Measles in Consett: slices through the likelihood, and the ridge that they hide."""

from example_options import read_options

import pompdsl

options = read_options(__doc__)
effort = {"particles": 300, "reps": 2} if options.quick else {}
ranges = {"Beta": (10, 40), "mu_IR": (0.4, 2.4)}

# A slice says most when it passes through a good point.
model = pompdsl.load("consett", params={"Beta": 22, "mu_IR": 1.1, "rho": 0.4, "eta": 0.07, "k": 4})

for name, ends in ranges.items():
    print(f"# Along {name}, with all else held")
    line = pompdsl.slice(model, name, range=ends, points=11 if options.quick else 41, seed=1, **effort)
    print(line)
    options.save(line.plot(), f"consett_slice_{name}")
    print()

print("# Both at once: faster transmission can be offset by faster recovery")
surface = pompdsl.slice(model, *ranges, range=ranges, points=11 if options.quick else 31, seed=1, **effort)
print(surface)
options.save(surface.plot(), "consett_surface")

table = surface.to_frame()
ridge = table[table.loglik > table.loglik.max() - 2]
print(f"\nWithin 2 log units of the top, Beta runs from {ridge.Beta.min():g} to {ridge.Beta.max():g}.")
print("A slice cuts across that ridge, so it gives no confidence interval. A profile follows the ridge.")

"""Influenza in a boarding school: simulate, filter, search, profile R0, and ask if a latent period helps."""

from example_options import read_options

import pompdsl

# The ready SIR model with a latent class and no other change. The ready boarding_school_seir will not do as
# its rival: that also observes the convalescents, so its likelihood is of other data.
SEIR = """
start 0
process euler step 1/12

const N = 763
const mu_R1 = 512/1540

param Beta = 6    positive   search 2 to 15
param mu_E = 3    positive   search 1 to 10
param mu_I = 1    positive   search 0.5 to 3
param rho  = 0.9  in (0, 1)  search 0.5 to 1
let R0 = Beta/mu_I

state S = N - 1, E = 0, I = 1, R1 = 0

S -> E at Beta*I/N
E -> I at mu_E
I -> R1 at mu_I
R1 -> none at mu_R1

B ~ Poisson(rho*R1 + 1e-6)
"""

options = read_options(__doc__)
effort = {"particles": 300, "iterations": 20, "reps": 3} if options.quick else {}
starts, points = (4, 10) if options.quick else (20, 24)
sir = pompdsl.load("boarding_school")

print("# Can the model, at our first guess, produce something like the data?")
simulations = pompdsl.simulate(sir, 200, seed=1)
print(simulations)
options.save(simulations.plot(), "school_simulations")

print("\n# How likely are the data at that guess, and which days fit worst?")
filtered = pompdsl.pfilter(sir, 10_000 if options.quick else 100_000, means=True, seed=1)
print(filtered)
options.save(filtered.plot(), "school_filter")

print("\n# A local search: one run of iterated filtering from the guess")
local = pompdsl.mif2(sir, seed=1, **effort)
print(local)
options.save(local.plot(), "school_local_search")

print("\n# A global search: do starts from all over the search box end in one place?")
fit = pompdsl.fit(sir, starts, seed=1, **effort)
print(fit)
options.save(fit.plot(), "school_global_search")

print("\n# Which values of R0 do the data allow?")
profile = pompdsl.profile(sir, "R0", fit=fit, points=points, seed=1, **effort)
print(profile)
options.save(profile.plot(), "school_profile")

print("\n# Does a latent period earn its extra parameter?")
seir = pompdsl.compile(SEIR, data=sir.data)
comparison = pompdsl.compare({"SIR": fit, "SEIR": seir}, starts=starts, seed=1, **effort)
print(comparison)
options.save(comparison.plot(), "school_comparison")

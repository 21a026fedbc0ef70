"""What every method stands on: results, the parameter space, and the likelihood at given points."""

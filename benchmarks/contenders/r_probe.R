# R pomp's `probe` on the Ricker map. Arguments: a script from `pompdsl show --r`, simulations.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(source(arguments[1]))
probes <- list(
  probe_mean("y", transform = sqrt),
  probe_acf("y", lags = 1:5, type = "correlation", transform = sqrt),
  probe_nlar("y", lags = c(1, 1, 2), powers = c(1, 2, 1), transform = sqrt),
  probe_marginal("y", ref = as.numeric(obs(model)), order = 3, diff = 1, transform = sqrt)
)
for (seed in 1:8) {
  taken <- system.time(result <- probe(model, probes = probes, nsim = as.integer(arguments[2]), seed = seed))
  cat(taken[["user.self"]] + taken[["sys.self"]], logLik(result), "\n")
}

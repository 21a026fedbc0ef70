# R pomp with C snippets. Arguments: a script from `pompdsl show --r`, "filter" or "if2", particles.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(source(arguments[1]))
particles <- as.integer(arguments[3])
input <- file("stdin", "r")
while (length(seed <- readLines(input, n = 1))) {
  set.seed(as.integer(seed))
  taken <- system.time(
    result <- if (arguments[2] == "if2") {
      mif2(model, Np = particles, Nmif = 50, cooling.fraction.50 = 0.5,
           rw.sd = rw_sd(Beta = 0.02, mu_I = 0.02, rho = 0.02))
    } else {
      pfilter(model, Np = particles)
    }
  )
  cat(taken[["elapsed"]], logLik(result), "\n")
  flush(stdout())
}

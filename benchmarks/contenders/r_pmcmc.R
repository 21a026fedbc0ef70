# R pomp's adaptive pmcmc on the boarding school, under the priors that pompdsl assumes there.
# Arguments: a script from `pompdsl show --r`, particles, iterations, a seed, and a file for the draws.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(source(arguments[1]))
set.seed(as.integer(arguments[4]))
prior <- Csnippet("
  lik = dunif(Beta, 1, 5, 1) + dunif(mu_I, 0.5, 3, 1) + dunif(rho, 0, 1, 1);
  if (!give_log) lik = exp(lik);
")
model <- pomp(model, dprior = prior, paramnames = c("Beta", "mu_I", "rho"))
proposal <- mvn_rw_adaptive(rw.sd = c(Beta = 0.3, mu_I = 0.2, rho = 0.03), scale.start = 50, shape.start = 50)
taken <- system.time(
  chain <- pmcmc(model, Np = as.integer(arguments[2]), Nmcmc = as.integer(arguments[3]), proposal = proposal)
)
write.csv(as.matrix(traces(chain))[-1, c("Beta", "mu_I", "rho")], arguments[5], row.names = FALSE)
cat(taken[["user.self"]] + taken[["sys.self"]], "\n")

# The twenty towns in spatPomp (coupled) or panelPomp (not), with C snippets.
# Arguments: the folder of tables that units.py wrote, "bpfilter", "ibpf" or "pfilter", particles.
# For each seed on standard input it runs once, and prints the processor's seconds and the log likelihood.
# Seed 0 only warms up, with few particles.
arguments <- commandArgs(trailingOnly = TRUE)
work <- arguments[2]
table <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")))
cases <- table("cases")
covariates <- table("covariates")
estimates <- table("estimates")
start <- table("start")$start
towns <- estimates$town
positive <- c("R0", "sigma", "gamma", "alpha", "iota", "sigmaSE", "psi", "g")
shares <- c("rho", "cohort", "amplitude")
initial <- c("S_0", "E_0", "I_0", "R_0")
parameters <- c(positive, shares, initial)
states <- c("S", "E", "I", "R", "C")

# In these, @ stands for the unit's subscript, which a panel does without.
begin <- "
  double people = pop@/(S_0@ + E_0@ + I_0@ + R_0@);
  S@ = nearbyint(people*S_0@); E@ = nearbyint(people*E_0@); I@ = nearbyint(people*I_0@); R@ = nearbyint(people*R_0@);
  C@ = 0;"
calendar <- "
  const double mu = 0.02, phase = t - floor(t), day = 365.25*phase;
  const int in_term = (7 <= day && day <= 100) || (115 <= day && day <= 199) || (252 <= day && day <= 300)
    || (308 <= day && day <= 356);
  const int school_entry = fabs(phase - 251.0/365) < dt/2;"
move <- "
  double season = in_term ? 1 + amplitude@*0.2411/0.7589 : 1 - amplitude@;
  double beta = R0@*season*(1 - exp(-(gamma@ + mu)*dt))/dt;
  double force = beta*fmax(0, pow(I@ + iota@, alpha@)/pop@ + travel)*rgammawn(sigmaSE@, dt)/dt;
  double rates[6] = {force, mu, sigma@, mu, gamma@, mu}, left[6] = {0};
  if (S@ > 0) reulermultinom(2, S@, rates, dt, left);
  if (E@ > 0) reulermultinom(2, E@, rates + 2, dt, left + 2);
  if (I@ > 0) reulermultinom(2, I@, rates + 4, dt, left + 4);
  S@ += rpois(births@*(1 - cohort@ + school_entry*cohort@/dt)*dt) - left[0] - left[1];
  E@ += left[0] - left[2] - left[3];
  I@ += left[2] - left[4] - left[5];
  R@ += left[4] - rbinom(R@, -expm1(-mu*dt));
  C@ += left[4];"
weigh <- "
  double m = rho@*C, sd = sqrt(m*(1 - rho@ + psi@*psi@*m));
  if (ISNAN(cases)) lik = 1;
  else if (cases > m) lik = pnorm(cases - 0.5, m, sd, 0, 0) - pnorm(cases + 0.5, m, sd, 0, 0) + 1e-18;
  else lik = pnorm(cases + 0.5, m, sd, 1, 0) - (cases > 0 ? pnorm(cases - 0.5, m, sd, 1, 0) : 0) + 1e-18;
  if (give_log) lik = log(lik);"

as_panel <- function() {
  suppressMessages(library(panelPomp))
  alone <- function(...) Csnippet(gsub("@", "", paste(...)))
  units <- lapply(setNames(towns, towns), function(town) {
    pomp(
      cases[cases$town == town, c("time", "cases")], times = "time", t0 = start,
      covar = covariate_table(covariates[covariates$town == town, c("time", "pop", "births")], times = "time"),
      rinit = alone(begin), dmeasure = alone(weigh),
      rprocess = euler(alone(calendar, "const double travel = 0;", move), delta.t = 1 / 365.25),
      accumvars = "C", statenames = states, paramnames = parameters
    )
  })
  specific <- t(as.matrix(estimates[, parameters]))
  colnames(specific) <- towns
  panelPomp(units, specific = specific)
}

numbered <- function(names) paste0(rep(names, each = length(towns)), seq_along(towns))

as_coupled <- function() {
  suppressMessages(library(spatPomp))
  subscripted <- function(...) gsub("@", "[u]", paste(...))
  snippet <- function(...) {
    spatPomp_Csnippet(
      subscripted(...), unit_statenames = states, unit_covarnames = c("pop", "births"), unit_paramnames = parameters
    )
  }
  gravity <- paste(apply(table("gravity"), 1, paste, collapse = ","), collapse = "},{")
  model <- spatPomp(
    cases, units = "town", times = "time", t0 = start, covar = covariates,
    globals = Csnippet(sprintf("static const double V[%d][%d] = {{%s}};", length(towns), length(towns), gravity)),
    rinit = snippet("for (int u = 0; u < U; u++) {", begin, "}"),
    rprocess = euler(snippet(calendar, "
      double prevalence[U];
      for (int u = 0; u < U; u++) prevalence@ = pow(I@/pop@, alpha@);
      for (int u = 0; u < U; u++) {
        double travel = 0;
        for (int v = 0; v < U; v++) travel += V[u][v]*(prevalence[v] - prevalence@);
        travel *= g@/pop@;", move, "}"), delta.t = 1 / 365.25),
    dunit_measure = Csnippet(subscripted("const double *rho = &rho1, *psi = &psi1;", weigh)),
    partrans = parameter_trans(log = numbered(c(positive, initial)), logit = numbered(shares)),
    unit_statenames = states, unit_accumvars = "C", paramnames = numbered(parameters)
  )
  coef(model) <- setNames(unlist(estimates[, parameters]), numbered(parameters))
  model
}

model <- if (work == "pfilter") as_panel() else as_coupled()
run <- function(particles) {
  if (work == "pfilter") return(pfilter(model, Np = particles))
  if (work == "bpfilter") return(bpfilter(model, Np = particles, block_size = 1))
  walk <- function(names, sd) setNames(rep(list(sd), length(numbered(names))), numbered(names))
  sds <- c(walk(c(positive, shares), 0.005), walk(initial, quote(ivp(0.005))))
  ibpf(
    model, Nbpf = 1, Np = particles, rw.sd = do.call(rw_sd, sds), sharedParNames = "g",
    unitParNames = setdiff(parameters, "g"), cooling.fraction.50 = 0.5, block_size = 1, spat_regression = 0.1
  )
}
input <- file("stdin", "r")
while (length(seed <- readLines(input, n = 1))) {
  set.seed(as.integer(seed))
  taken <- system.time(result <- run(if (seed == "0") 4 else as.integer(arguments[3])))
  cat(taken[["user.self"]] + taken[["sys.self"]], logLik(result), "\n")
  flush(stdout())
}

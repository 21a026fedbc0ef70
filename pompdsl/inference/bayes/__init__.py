"""The posterior: priors and particle MCMC."""

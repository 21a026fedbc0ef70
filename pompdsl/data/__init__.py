"""Tables as people save them, turned into times, observations and covariates."""

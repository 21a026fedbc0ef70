"""Compiled code driven from Python: filters, simulations and exact likelihoods on numpy arrays."""

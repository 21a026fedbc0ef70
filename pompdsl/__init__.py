"""Likelihood inference for partially observed Markov processes written as equations."""

__version__ = "0.1.0"

"""Confidence intervals: profiles, Fisher information and the bootstrap."""

"""Resolved model to numba source to cached machine code."""

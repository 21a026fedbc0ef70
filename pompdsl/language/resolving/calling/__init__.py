"""Calls of built-in functions and of the model's own."""

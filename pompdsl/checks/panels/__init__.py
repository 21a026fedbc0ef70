"""Checks of a model with units."""

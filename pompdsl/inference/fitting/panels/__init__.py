"""The search for the maximum of a model with units."""

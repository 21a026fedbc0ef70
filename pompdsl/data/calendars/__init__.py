"""Dates and periods to the model's time axis."""

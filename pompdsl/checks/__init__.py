"""Symbolic checks for models that would run but are not what the modeller meant."""

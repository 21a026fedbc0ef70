"""Data that do not mean what the model takes them to mean."""

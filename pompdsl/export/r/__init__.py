"""A model as a script for R pomp."""

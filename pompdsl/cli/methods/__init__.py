"""Commands that run a method on a model."""

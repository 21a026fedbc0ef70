"""Whether a model and its likelihood deserve trust: diagnosis and comparison."""

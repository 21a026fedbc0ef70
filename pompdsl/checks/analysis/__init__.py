"""Facts about a model that several checks need."""

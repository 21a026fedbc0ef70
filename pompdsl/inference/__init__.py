"""One method a file, each a function of a model that returns a result."""

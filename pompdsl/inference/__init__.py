"""The methods, by what a modeller wants to do. Each is a function of a model that returns a result."""

"""A syntax tree to a resolved model, pass by pass."""

"""A model for people: its summary, equations, diagram and R0."""

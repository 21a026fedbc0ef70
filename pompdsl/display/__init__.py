"""Plain tables and the resolved model as ArviZ objects, plots, equations and diagrams."""

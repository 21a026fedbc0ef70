"""A model and its data as a plain NumPy and SciPy script, to read and to step through."""

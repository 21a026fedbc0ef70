"""Models and results for other programs: files, tables, ArviZ, NumPy and R."""

"""Plain tables to figures."""

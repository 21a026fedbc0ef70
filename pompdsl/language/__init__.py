"""Text to syntax tree to resolved model, and the diagnostics found on the way."""

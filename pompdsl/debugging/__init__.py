"""A second opinion on the compiled model: a plain interpreter, and the tools built on it."""

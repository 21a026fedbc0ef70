"""Random models that combine features, judged by the interpreter and by rewrites. See docs/debugging.md."""

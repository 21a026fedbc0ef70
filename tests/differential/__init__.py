"""Random models that combine features, judged by the interpreter and by rewrites. See docs/debugging.md."""

# Importing these registers their features, rewrites and checks, in the order in which they run.
from . import features, flows, layouts, rewrites, units  # noqa: F401

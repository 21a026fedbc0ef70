"""The `Model` that users hold, how it is loaded, and the interface that methods use."""

"""Commands for writing a model and finding its mistakes."""

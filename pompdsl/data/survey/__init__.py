"""Looks at a table that no model describes, and works out the statements that read it."""

"""The `scenario` statements: read into events and changes, which are then written into the model."""

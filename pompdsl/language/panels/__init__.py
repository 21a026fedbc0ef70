"""What a model with units adds: its shape, its values by unit, and its units written out."""

"""Models with a `unit` statement: what each unit has for itself, and how it reads the others."""

"""Random numbers, vector maths, block samplers, densities and filters. They know no model."""

"""Random numbers, and exact samplers for a block of particles."""

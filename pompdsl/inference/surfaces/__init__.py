"""The likelihood at many points: designs, slices, and sweeps with their weighted mean."""

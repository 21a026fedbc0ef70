"""Seeds, threads and clusters, and the store of results."""

"""Running tasks: seeds, threads and clusters, and the store of results."""

"""Running units of work: seeds, threads and clusters, and the store of results."""

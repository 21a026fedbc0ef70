"""One file for each generated function, and the flows that several of them share."""

"""The maximum of the likelihood: IF2, optimisers, and the search that uses them."""

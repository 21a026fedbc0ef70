"""Vector types, and mathematical functions of them."""

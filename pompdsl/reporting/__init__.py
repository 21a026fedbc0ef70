"""A whole analysis as one HTML page."""

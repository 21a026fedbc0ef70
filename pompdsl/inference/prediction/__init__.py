"""What comes after the data."""

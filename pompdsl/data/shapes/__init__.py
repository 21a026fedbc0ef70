"""From the rows of a table to one series for each name."""

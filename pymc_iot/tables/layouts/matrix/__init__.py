"""A wide table: a row for each place at one end, and a column for each at the other."""

"""Step 3: entries to a table, without repeats, codes for gaps, totals or groups."""

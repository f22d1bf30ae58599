"""Step 2: a grid to entries, which say what cell holds the value of which pair."""

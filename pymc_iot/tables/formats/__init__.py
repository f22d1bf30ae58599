"""Step 1: bytes to a grid of cells."""

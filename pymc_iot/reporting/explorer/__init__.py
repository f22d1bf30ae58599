"""The part of the report to explore: its numbers, its outlines, and the scripts that draw them."""

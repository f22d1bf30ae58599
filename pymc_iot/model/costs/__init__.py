"""Costs: what every cost provides, those that ship, and their sums."""

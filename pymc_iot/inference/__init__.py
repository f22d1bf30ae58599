"""Draw from a posterior, or find its mode."""

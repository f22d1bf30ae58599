"""What a fit determined, whether it suits the data, and what would happen if."""

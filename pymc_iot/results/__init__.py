"""A fit: its draws joined to its model, its tables, its convergence, and its file."""

"""Costs, solvers, margins and noise, and the PyMC model that they make."""

"""Bayesian inverse optimal transport for PyMC."""

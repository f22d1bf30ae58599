"""Samplers and optimisers for any PyMC model, and the results that they give."""

"""Block random-walk Metropolis, compiled and as a PyMC step."""

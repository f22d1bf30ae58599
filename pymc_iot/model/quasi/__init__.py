"""The quasi-likelihood: PPML, with the spread that leaving out each pair shows."""

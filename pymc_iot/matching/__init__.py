"""Matching markets: continuous traits, and agents who stay unmatched."""

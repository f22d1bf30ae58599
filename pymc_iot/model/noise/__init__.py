"""Noise models: what every noise provides, and those that ship."""

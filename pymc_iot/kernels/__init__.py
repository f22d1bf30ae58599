"""Compiled numerics on plain arrays. A solve that fails returns NaN, never a rough answer."""

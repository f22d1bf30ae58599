"""The front doors to the samplers, which add what is special to transport models."""

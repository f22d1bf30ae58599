"""From a PyTensor graph to machine code that the samplers call without Python."""

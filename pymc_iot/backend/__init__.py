"""Run PyTensor graphs fast. All use of other libraries' private names is in this folder."""

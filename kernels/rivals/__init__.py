"""The kernels of the competing models."""

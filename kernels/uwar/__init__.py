"""The kernels of UWAR."""

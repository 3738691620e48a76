"""The kernels of Cholesky GARCH."""

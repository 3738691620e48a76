"""The kernels of the matrix DLM."""

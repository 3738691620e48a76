"""The blocks of the Cholesky GARCH sampler."""

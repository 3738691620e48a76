"""The kernels of factor stochastic volatility."""

"""The blocks of the factor stochastic volatility sampler."""

"""Factor stochastic volatility for real markets."""

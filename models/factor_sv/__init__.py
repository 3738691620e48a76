"""Factor stochastic volatility. model.py states it."""

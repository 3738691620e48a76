"""A pool of forecasts."""

"""Forecasts made out of sample, day by day, and the ways to score them."""

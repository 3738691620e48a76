"""GARCH with structured correlations. model.py states it."""

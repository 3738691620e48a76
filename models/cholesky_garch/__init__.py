"""Cholesky GARCH. model.py states it."""
